"""The building blocks agree with independent answers, and none runs as plain Python."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline

import pomp_models as pm

pytestmark = pytest.mark.filterwarnings("error")  # A slower path would warn.


def scipys_basis(t, size, period, degree):
    bump = BSpline.basis_element(np.arange(degree + 2) - (degree + 1) / 2, extrapolate=False)
    knots = (np.asarray(t)[:, None] / period * size - np.arange(size) + size / 2) % size - size / 2
    return np.nan_to_num(bump(knots))


def path(rinit, rprocess, states, params, times, nsim=1, **options):
    model = pm.Model(
        {"y": np.full(len(times), np.nan)},
        times=times,
        t0=0,
        states=states,
        params=params,
        rinit=rinit,
        rprocess=rprocess,
        rmeasure=lambda: 0.0,
        **options,
    )
    return pm.simulate(pickle.loads(pickle.dumps(model)), nsim=nsim, rng=1)


@pytest.mark.parametrize(("size", "degree"), [(6, 3), (4, 3), (5, 1), (3, 2), (9, 4), (7, 5)])
def test_splines_are_scipys(size, degree):
    t = np.linspace(-60, 110, 341)
    basis = pm.periodic_bspline_basis(t, size, 52, degree)
    np.testing.assert_allclose(basis, scipys_basis(t, size, 52, degree), atol=1e-13)
    np.testing.assert_allclose(basis.sum(axis=1), 1)


def test_splines_compile():
    def rprocess(t, a, b):
        return pm.periodic_bspline_basis(t, 5, period=12) @ np.array([a, b, 3.0, -1.0, 0.5])

    found = path(lambda: 0.0, rprocess, ["x"], {"a": 2.0, "b": -4.0}, np.arange(1, 30))
    expected = scipys_basis(np.arange(29), 5, 12, 3) @ [2, -4, 3, -1, 0.5]
    np.testing.assert_allclose(found.x, expected, atol=1e-12)


def flow(t, x, beta):
    S, I = x
    infections = beta * (1 + 0.5 * np.cos(t)) * S * I
    return [-infections, infections - I]


def test_runge_kutta_converges_to_solve_ivp_at_fourth_order():
    def rprocess(S, I, beta, t, dt):
        S, I = pm.runge_kutta(flow, t, (S, I), dt, beta)
        return {"S": S, "I": I}

    times = np.arange(1.0, 11)
    exact = solve_ivp(
        flow, (0, 10), [0.99, 0.01], t_eval=times, args=(2.5,), rtol=1e-12, atol=1e-14
    )
    errors = []
    for dt in 0.05, 0.025:
        found = path(
            lambda: {"S": 0.99, "I": 0.01}, rprocess, ["S", "I"], {"beta": 2.5}, times, dt=dt
        )
        errors.append(np.abs(found[["S", "I"]].to_numpy().T - exact.y).max())
    assert errors[0] < 0.05**4 and errors[0] / errors[1] == pytest.approx(16, rel=0.1)


def test_runge_kutta_takes_a_number_or_a_vector_state():
    def rprocess(x, v, k, t, dt):
        def decay(t, x):
            return -k * x

        return {"x": pm.runge_kutta(decay, t, x, dt), "v": pm.runge_kutta(decay, t, v, dt)}

    start = {"x": 1.0, "v": [2.0, 3.0]}
    found = path(lambda: start, rprocess, {"x": None, "v": 2}, {"k": 0.5}, [2.0], dt=0.01)
    np.testing.assert_allclose(found[["x", "v1", "v2"]], np.exp(-1) * np.array([[1, 2, 3]]))


BIRTH_AND_DEATH = {
    "birth": (lambda N, b: b * N, {"N": +1, "births": +1}),
    "death": (lambda N, d: d * N, {"N": -1}),
}


def population(events, nsim, **options):
    start, rates = {"N": 1.0, "births": 0.0}, {"b": 1.0, "d": 0.6}
    return path(lambda: start, pm.gillespie(events), list(start), rates, [2.0], nsim, **options)


@pytest.mark.parametrize("stepping", [{"stepping": "once"}, {"dt": 0.3}])
@pytest.mark.slow
def test_gillespie_gives_the_birth_and_death_processes_law(stepping):
    found = population(BIRTH_AND_DEATH, 20_000, **stepping)
    # From one individual, extinction or else a geometric number (Kendall, 1948).
    growth = np.exp(0.4 * 2)
    extinct, ratio = np.array([0.6, 1.0]) * (growth - 1) / (growth - 0.6)
    chances = np.r_[extinct, (1 - extinct) * (1 - ratio) * ratio ** np.arange(14)]
    counts = np.bincount(np.minimum(found.N, 15).astype(int))
    assert stats.chisquare(counts, len(found) * np.r_[chances, 1 - chances.sum()]).pvalue > 0.001
    assert abs(found.births.mean() - (growth - 1) / 0.4) < 4 * stats.sem(found.births)


@pytest.mark.slow
def test_gillespie_compiles_with_splines_and_names_a_bad_rate():
    def seasonal(t, b):
        return b * pm.periodic_bspline_basis(t, 4, 2.0)[0]

    found = population([(seasonal, {"births": 1, "N": 0})], 5000, dt=0.125)
    assert abs(found.births.mean() - 0.5) < 4 * np.sqrt(0.5 / 5000)
    with pytest.raises(pm.ModelError, match="rate of event loss must be finite"):
        population(
            BIRTH_AND_DEATH | {"loss": (lambda N: N * (1 - N), {"N": -1})}, 50, stepping="once"
        )


def test_a_faulty_table_is_refused():
    for events in [], [lambda N: N], [(1.0, {"N": 1})], [(abs, {"a b": 1})], [(abs, {"N": "1"})]:
        with pytest.raises(pm.ModelError, match=r"[Ee]vent"):
            pm.gillespie(events)


def test_a_rate_s_default_gives_way_to_the_model_s_parameter():
    events = [(lambda b=9.0, k=k: k * b, {"births": 1, "N": 0}) for k in (1, 2)]
    found = population(events, 2000, stepping="once")
    assert abs(found.births.mean() - 6) < 4 * np.sqrt(6 / 2000)


def solved(derivative, start, in_python=False, **params):
    """Twenty Runge-Kutta steps of 0.1."""

    def rprocess(x, t, dt, rate):
        x = pm.runge_kutta(derivative, t, x, dt, rate)
        return np.array([float(f"{entry}") for entry in x]) if in_python else x

    model = pm.Model(
        {"y": [0.0, 0.0]},
        states={"x": len(start)},
        params={"rate": 1.0},
        dt=0.1,
        rinit=lambda: np.array(start),
        rprocess=rprocess,
        rmeasure=lambda: 0.0,
    )
    pm.simulate(model)  # So that the check before first use sees only a mild rate
    return pm.simulate(model, params)


def decay(t, x, rate):
    return -rate * x


def spring(t, x, rate):
    return [1000 * rate * x[1], -rate * x[0] / 1000]


def stages(t, x, rate):
    return rate * (np.r_[0, x[:-1]] - x)


@pytest.mark.parametrize(
    ("derivative", "start", "in_python"),
    [
        (decay, [1.0], False),
        (decay, [1.0], True),
        (spring, [1.0, 0.0], False),
        (spring, [1.0, 0.002], False),
        (stages, np.eye(12)[0], False),
    ],
)
def test_runge_kutta_warns_of_a_step_just_if_it_is_too_long(derivative, start, in_python):
    if in_python:
        warnings.simplefilter("ignore", pm.SlowModelWarning)
    solved(derivative, start, in_python, rate=7)
    with pytest.warns(UserWarning, match="step is too long"):
        solved(derivative, start, in_python, rate=29)
