"""Models with vector parameters, vector covariates and coupled units."""

import io
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from linear_units import ring
from scipy import stats

import pomp_models as pm
import sbi_meta as sbi
from sbi_meta.cli import main

RNG = np.random.default_rng(3)
WEATHER = RNG.normal(size=(41, 2))
Y = WEATHER[1:] @ [1.0, -0.5] + RNG.normal(size=40)


def regression(**options):
    return pm.Model(
        {"y": Y},
        states=["x"],
        params={"b": [0.0, 0.0], "sd": 1.0},
        covariates=pm.Covariates(np.arange(41), {"weather": WEATHER}),
        rinit=lambda: 0.0,
        rprocess=lambda x: x,
        dmeasure=lambda y, b, weather, sd: pm.normal_logpdf(y, b @ weather, sd),
        rmeasure=lambda b, weather, sd, rng: rng.normal(b @ weather, sd),
        **options,
    )


def regression_loglik(b):
    return stats.norm.logpdf(Y, WEATHER[1:] @ b).sum()


@pytest.mark.parametrize(
    ("given", "b"),
    [
        ({"b": [1.0, -0.5]}, [1.0, -0.5]),
        ({"b": 0.3}, [0.3, 0.3]),
        ({"b[2]": 0.7}, [0.0, 0.7]),
        ({"b[1]": 2.0, "b": np.array([1.0, 0.2])}, [2.0, 0.2]),
    ],
)
def test_a_vector_is_given_whole_or_by_entry(given, b):
    model = regression()
    assert pm.pfilter(model, given, particles=1).loglik == pytest.approx(regression_loglik(b))
    assert pm.loglik_simulator(model, fixed=given)({}).sum() == pytest.approx(regression_loglik(b))


def test_a_design_has_a_row_of_the_vector_for_each_point():
    f, table = pm.loglik_simulator(regression()), RNG.normal(size=(3, 2))
    found = sbi.simulate_loglik(f, {"b": table}, workers=1)
    assert found.loglik == pytest.approx([regression_loglik(b) for b in table])
    with pytest.raises(ValueError, match="one point or many"):
        sbi.simulate_loglik(f, {"b": [1.0, 2.0]})


def test_infer_gives_least_squares_intervals_for_a_vector():
    fit = sbi.infer(
        pm.loglik_simulator(regression()), {"b": [0.0, 0.1]}, method="profile", rng=1, workers=1
    )
    estimate = np.linalg.lstsq(WEATHER[1:], Y, rcond=None)[0]
    errors = np.sqrt(np.linalg.inv(WEATHER[1:].T @ WEATHER[1:]).diagonal())
    for name, centre, error in zip(("b[1]", "b[2]"), estimate, errors, strict=True):
        assert fit.interval(name) == pytest.approx(stats.norm(centre, error).interval(0.95), 0.01)


def test_one_entry_walks_while_the_other_rests():
    found = pm.mif(regression(), {"b": [0.0, -0.5]}, rw_sd={"b[1]": 0.05}, iterations=20, rng=1)
    x = WEATHER[1:, 0]
    assert found.estimate["b[2]"] == -0.5
    best = x @ (Y + 0.5 * WEATHER[1:, 1]) / (x @ x)
    assert abs(found.estimate["b[1]"] - best) < 1 / np.sqrt(x @ x)  # One standard error


def test_a_forecast_takes_future_vectors_and_a_scenario():
    future = pm.Covariates([41, 42], {"weather": [[1.0, 2.0], [3.0, 4.0]]})
    scenario = {"b": [1.0, 10.0], "sd": 0.0}
    ahead = pm.forecast(
        regression(), horizon=2, covariates=future, scenario=scenario, particles=400
    )
    assert ahead.paths["y"][0].tolist() == [21.0, 43.0]


def test_a_panel_may_have_a_specific_vector():
    panel = pm.Panel({"u": regression(), "v": regression()}, specific=["b"])
    run = pm.pfilter(panel, {"b": [1.0, 0.5], "b[2][v]": 0.0}, particles=1)
    assert run.loglik == pytest.approx(regression_loglik([1, 0.5]) + regression_loglik([1, 0]))


def test_a_vector_may_be_a_simplex():
    model = regression(transforms={"b": "simplex"})
    assert pm.pfilter(model, {"b": [0.25, 0.75]}, particles=1).params["b[2]"] == 0.75
    with pytest.raises(ValueError, match="form a simplex"):
        pm.pfilter(model, {"b": [0.5, 0.75]})


def counts(data, **options):
    """Poisson counts with a known mean in each unit."""
    settings = {
        "units": ["a", "b"],
        "states": ["x"],
        "params": {"rate": {"b": 5.0, "a": 2.0}},
        "specific": ["rate"],
        "rinit": lambda rate: rate,
        "rprocess": lambda x: x,
        "dmeasure": lambda cases, x: pm.poisson_logpmf(cases, x),
        "rmeasure": lambda x, rng: rng.poisson(x),
    }
    return pm.Model(data, **settings | options)


CASES = np.array([[1, np.nan], [3, 4], [np.nan, np.nan], [np.nan, 6]])
EXACT = np.nan_to_num(stats.poisson.logpmf(CASES, [2, 5]))


@pytest.mark.parametrize("method", ["block", "bootstrap"])
def test_values_may_be_missing_by_unit(method):
    model = pickle.loads(pickle.dumps(counts({"cases": CASES})))
    run = pm.pfilter(model, method=method)
    assert run.cond_loglik == pytest.approx(EXACT.sum(axis=1))
    assert method == "bootstrap" or run.block_loglik == pytest.approx(EXACT)
    assert dict(model.params) == {"rate[a]": 2.0, "rate[b]": 5.0}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("times", [(1, 2, 4), ("2020-01-06", "2020-01-13", "2020-01-27")])
def test_read_panel_gives_the_data_in_the_order_of_the_units(times):
    first, second, last = times
    rows = [f"b,{second},4", f"b,{last},6", f"a,{first},1", f"a,{second},3"]
    text = "\n".join([f"town,{'week' if first == 1 else 'date'},cases", *rows])
    model = counts(sbi.read_panel(io.StringIO(text), gaps="missing"))
    np.testing.assert_array_equal(model.data["cases"], CASES)
    assert pm.pfilter(model).loglik == pytest.approx(EXACT.sum())


def test_frames_are_matched_to_units_by_name():
    frame = pd.DataFrame({"b": CASES[:, 1], "a": CASES[:, 0]})
    sizes = pm.Covariates([0, 4], {"size": pd.DataFrame({"b": [5.0, 5.0], "a": [2.0, 2.0]})})
    model = counts({"cases": frame}, covariates=sizes, rinit=lambda size: size)
    assert pm.pfilter(model).loglik == pytest.approx(EXACT.sum())
    simulated = pm.simulate(model, rng=1)
    assert model.with_data(simulated).data["cases"][:, 1].tolist() == list(simulated["cases[b]"])


def test_each_unit_may_have_several_observed_variables():
    def dmeasure(cases, deaths, x):
        return {"cases": pm.poisson_logpmf(cases, x), "deaths": pm.poisson_logpmf(deaths, x)}

    model = counts({"cases": CASES, "deaths": CASES[::-1]}, dmeasure=dmeasure, rmeasure=None)
    assert pm.pfilter(model).block_loglik == pytest.approx(EXACT + EXACT[::-1])


def test_a_density_from_scipy_takes_the_slower_path():
    model = counts({"cases": CASES}, dmeasure=lambda cases, x: stats.poisson.logpmf(cases, x))
    with pytest.warns(pm.SlowModelWarning, match="NumPy arrays"):
        assert pm.pfilter(model, particles=8).block_loglik == pytest.approx(EXACT)


def test_euler_multinomial_draws_for_each_unit():
    def rprocess(x, rate, rng):
        return rng.euler_multinomial(x, (rate, 1.0), 0.1)[0]

    model = counts({"cases": CASES[:1]}, rinit=lambda: np.array([100, 20]), rprocess=rprocess)
    drawn = pm.simulate(model, nsim=4000, rng=1)
    for unit, size, rate in (("a", 100, 2), ("b", 20, 5)):
        law = stats.binom(size, -math.expm1(-0.1 * (rate + 1)) * rate / (rate + 1))
        assert abs(drawn[f"x[{unit}]"].mean() - law.mean()) < 4 * law.std() / np.sqrt(4000)
    assert not model.program().slow


def test_units_share_their_machine_code():
    def pieces(units):
        plans = ring(np.zeros((2, units))).program().plans.values()
        return len({x.target for plan in plans for part in plan.instructions for x in part})

    assert pieces(200) == pieces(160) < 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dmeasure": lambda cases, x: (cases * x).sum()}, "without summing"),
        ({"states": {"x": 3}}, "3 value.* 2 units"),
        ({"units": ["a", "a"]}, "different names"),
        ({"units": ["a", "b", "c"]}, "'cases' has 2 value"),
        ({"params": {"rate": [1.0, 2.0, 3.0]}}, "rate has 3 values"),
        ({"params": {"rate": {"a": 1.0, "c": 2.0}}}, r"rate\[c\]"),
        ({"specific": ["rte"]}, "rte"),
        ({"specific": []}, "name it in specific"),
        ({"units": None}, "specific goes with units"),
    ],
)
def test_mistakes_in_a_model_are_explained(options, message):
    with pytest.raises(pm.ModelError, match=message):
        counts({"cases": CASES}, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": [["a"]]}, "'b' 0 times"),
        ({"blocks": [["a", "b"], ["b"]]}, "'b' 2 times"),
        ({"blocks": [["a"], ["c"]]}, "'c'"),
        ({"blocks": 0}, "at least 1"),
        ({"method": "ensemble", "blocks": 2}, "goes with method='block'"),
        ({"method": "kalman"}, "'bootstrap', 'block', 'ensemble'"),
        ({"method": "ensemble", "particles": 3}, "too few"),
        ({"method": "ensemble", "ess": True}, "no weights"),
    ],
)
def test_mistakes_in_a_filter_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        pm.pfilter(counts({"cases": CASES}), **options)


def test_an_illegal_density_shows_the_units_states():
    model = counts({"cases": CASES}, dmeasure=lambda x: np.log(3 - x))
    with pytest.raises(pm.ModelError, match=r"(?s)time 2: it returned nan.*x\[a\]=2, x\[b\]=5"):
        pm.pfilter(model)


def test_the_command_builds_one_model_of_all_units(tmp_path):
    rows = [f"{u},{t + 1},{CASES[t, k]:g}" for k, u in enumerate("ab") for t in range(4)]
    (tmp_path / "cases.csv").write_text("\n".join(["town,week,cases", *rows]))
    (tmp_path / "own.py").write_text(
        "import pomp_models as pm\n"
        "def model(data, units):\n"
        "    return pm.Model(data, units=units, states=['x'], params={'rate': 5.0},\n"
        "        specific='rate', rinit=lambda rate: rate, rprocess=lambda x: x,\n"
        "        dmeasure=lambda cases, x: pm.poisson_logpmf(cases, x))\n"
    )
    files = [f"{tmp_path / 'own.py'}:model", str(tmp_path / "cases.csv")]
    options = ["--vary", "rate=1:6", "--points", "4", "--blocks", "a/b", "--workers", "1"]
    assert not main(["simulate", *files, *options, "-o", str(tmp_path / "s.npz")])
    found = sbi.read(tmp_path / "s.npz")
    assert found.names == ("rate[a]", "rate[b]")
    exact = [np.nansum(stats.poisson.logpmf(CASES, rates)) for rates in found.params]
    assert found.loglik == pytest.approx(exact)


def three_patches(rinit):
    return pm.Model(
        {"y": np.zeros((2, 3))},
        units=["a", "b", "c"],
        states=["x", "z"],
        params={"start": 2.0},
        rinit=rinit,
        rprocess=lambda x, z: {"x": x + z, "z": z},
        dmeasure=lambda y, x: pm.normal_logpdf(y, x),
    )


def test_one_number_starts_every_unit():
    model = three_patches(lambda start: {"x": start, "z": 1})
    exact = 3 * stats.norm.logpdf([3, 4]).sum()
    assert pm.pfilter(model, particles=1).loglik == pytest.approx(exact)


def test_one_draw_does_not_pass_for_a_draw_in_each_unit():
    with pytest.raises(pm.ModelError, match=r"one number for 'x', which has 3 entries.*size=3"):
        three_patches(lambda rng: {"x": rng.normal(), "z": np.ones(3)})
