"""The filter against exact likelihoods, and against R's pomp."""

import csv
import json

import numpy as np
import pytest
from examples import assert_unbiased, filter_logliks, random_walk
from filterpy.kalman import KalmanFilter
from recorded import REFERENCE, VIGNETTE
from scipy import stats

import pomp_models as pm

pytestmark = pytest.mark.filterwarnings("error::pomp_models.SlowModelWarning")
EXAMPLE_1 = np.loadtxt(REFERENCE / "pomp/linear_gaussian.csv", delimiter=",", skiprows=1)
POMP = list(csv.DictReader((REFERENCE / "pomp/loglik.csv").read_text().splitlines()))


@pytest.mark.parametrize("row", POMP, ids=lambda row: f"{row['data']}-{row['particles']}")
@pytest.mark.slow
def test_mean_loglik_agrees_with_pomp(row):
    if row["model"] == "measles":
        model, runs = pm.measles(row["data"]), 3
    elif row["model"] == "volatility":
        model, runs = pm.stochastic_volatility(np.loadtxt(VIGNETTE / row["data"], skiprows=1)), 200
    else:
        model, runs = pm.linear_gaussian(EXAMPLE_1), 200
    ours = filter_logliks(model, runs, int(row["particles"]))
    se = float(row["sd"]) * np.sqrt(1 / runs + 1 / int(row["runs"]))
    assert abs(ours.mean() - float(row["mean"])) < 4 * se


@pytest.mark.parametrize("particles", [7, 300])  # Under one vector, and several blocks.
def test_the_likelihood_estimate_is_unbiased(particles):
    model = pm.linear_gaussian(EXAMPLE_1[:5, :2] / 2)
    assert_unbiased(filter_logliks(model, 3000, particles), pm.kalman(model).loglik)


def test_kalman_agrees_with_filterpy_piece_by_piece():
    kf = KalmanFilter(10, 10)
    kf.F, kf.H, kf.P = np.where(np.eye(10) == 1, -0.3, 0.05), np.eye(10), np.zeros((10, 10))
    pieces, means = [], []
    for y in EXAMPLE_1:
        kf.predict()
        kf.update(y)
        pieces.append(kf.log_likelihood)
        means.append(kf.x[:, 0])
    exact = pm.kalman(pm.linear_gaussian(EXAMPLE_1), {"theta": 0.05})
    np.testing.assert_allclose(exact.cond_loglik, pieces, rtol=1e-10)
    np.testing.assert_allclose(exact.filter_mean, means, atol=1e-10)


def test_general_matrices_with_parameters_and_missing_values():
    y = np.array([[0.5, 1.0], [np.nan, 0.2], [np.nan, np.nan], [-0.3, np.nan], [0.1, 0.4]])
    H, R = np.array([[1.0, 0.5, 0.0], [0.0, 1.0, -1.0]]), np.array([[1.0, 0.6], [0.6, 2.0]])
    A, Q = np.diag([0.5, 0.2, -0.4]) + 0.1, np.array([[1, 1, 0], [1, 1, 0], [0, 0, 0.5]])
    model = pm.linear_gaussian(
        y,
        transition=A,
        process_cov=lambda q: q * Q,
        observation=H,
        observation_cov=lambda r: r * R,
        initial_mean=np.ones(3),
        initial_cov=np.eye(3),
        params={"q": 0.3, "r": 1.5},
    )
    # The joint normal law of all observations, from X_i = A^i X_0 + sum_j A^(i-j) noise_j.
    power = np.linalg.matrix_power
    loadings = np.block([[H @ power(A, i - j) * (j <= i) for j in range(6)] for i in range(1, 6)])
    sources = np.kron(np.diag([1, 0, 0, 0, 0, 0]), np.eye(3)) + np.kron(np.diag([0, *[0.3] * 5]), Q)
    cov, seen = loadings @ sources @ loadings.T + np.kron(np.eye(5), 1.5 * R), ~np.isnan(y.ravel())
    joint = stats.multivariate_normal(loadings[seen, :3].sum(axis=1), cov[np.ix_(seen, seen)])

    assert pm.kalman(model).loglik == pytest.approx(joint.logpdf(y.ravel()[seen]), rel=1e-10)
    assert pm.loglik_simulator(model).releases_gil
    assert_unbiased(filter_logliks(model, 500, 200), joint.logpdf(y.ravel()[seen]))


@pytest.mark.parametrize("particles", [1, 20])  # One particle takes a path of its own.
def test_iid_models_have_their_closed_form_likelihoods(particles):
    counts, values = np.tile([0, 1, 3, np.nan], 60), np.tile([[0.5, -1.0], [np.nan, 2.0]], (120, 1))
    cases = [
        (pm.gamma_poisson(counts), {"shape": 2, "rate": 1.5}, stats.nbinom.pmf(counts, 2, 0.6)),
        (
            pm.normal_normal(values),
            {"theta2": 1, "tau": 2},
            np.nanprod(stats.norm.pdf(values, [0, 1], np.sqrt(5)), axis=1),
        ),
    ]
    for model, params, exact in cases:
        f = pm.loglik_simulator(model, particles)
        estimates = np.exp(f.batch([params] * 300, np.random.default_rng(1).spawn(300)))
        ratios = (estimates / np.nan_to_num(exact, nan=1)).reshape(-1, 4)
        assert f.case == "iid"
        assert (np.abs(ratios.mean(axis=0) - 1) <= 4 * stats.sem(ratios)).all()


def test_simulated_data_have_the_models_moments():
    def last(model, column, params=None):
        frame = pm.simulate(model, params, nsim=20_000, rng=1)
        return frame[frame["time"] == 3][column].to_numpy()

    counts = last(pm.gamma_poisson(3), "y", {"shape": 3, "rate": 2})
    normal = last(pm.normal_normal(3), "y", {"theta": 5})
    linear = last(pm.linear_gaussian(3, dim=2), "y1", {"theta": 0})
    returns = last(pm.stochastic_volatility(3), "r", {"tau": 0.5, "mu": 1})
    mean_absolute_t5 = stats.t(5).expect(abs)
    for errors in (
        counts - 1.5,
        (counts - 1.5) ** 2 - 2.25,
        (normal - 5) ** 2 - 901,
        linear**2 - (2 + 0.09 + 0.09**2),
        np.abs(returns) - np.exp(1.125) * mean_absolute_t5,
    ):
        assert abs(errors.mean()) < 4 * stats.sem(errors)


def test_simulate_is_tidy_and_feeds_back_into_the_model():
    model = pm.measles("halesworth", cases=10)
    frame = pm.simulate(model, nsim=2, rng=1)
    assert list(frame) == ["sim", "time", "S", "E", "I", "C", "cases"] and len(frame) == 20
    refitted = model.with_data(frame[frame["sim"] == 1])
    rebuilt = pm.measles("Halesworth", cases=frame["cases"][10:])
    assert pm.pfilter(refitted, rng=1).loglik == pm.pfilter(rebuilt, rng=1).loglik < 0
    assert np.isnan(model.data["cases"]).all()


@pytest.mark.slow
def test_cholera_has_its_published_log_likelihood():
    model = pm.cholera()
    loglik, se = pm.logmeanexp(filter_logliks(model, 10, 5000))
    assert abs(loglik + 3748.1) < 4 * se + 0.05  # It is published to one decimal.
    assert set(pm.CHOLERA_BOX) == set(model.params) and len(model.params) == 23


def test_every_result_prints_exports_and_plots():
    model = pm.linear_gaussian([0.5, -1.0, 0.2])
    chains = {"prior": {"theta": stats.norm()}, "draws": 600, "warmup": 200, "chains": 1, "rng": 1}
    for result, field in (
        (pm.pfilter(model, rng=1), "loglik"),
        (pm.kalman(model), "loglik"),
        (pm.mif(model, rw_sd={"theta": 0.1}, iterations=2, rng=1), "loglik_se"),
        (pm.pmcmc(model, {"theta": 0.0}, **chains), "acceptance_rate"),
    ):
        assert json.loads(result.to_json())[field] == pytest.approx(getattr(result, field))
        assert field in dir(result) and result.doubts == () and len(result.to_frame()) > 1
        assert result.summary().splitlines()[0][:15] in result._repr_html_() and result.plot().axes


def test_the_shipped_data():
    london = pm.measles("London")
    assert len(pm.oil_returns()) == 2263 and len(pm.measles_towns()) == 20
    assert london.data["cases"][293:296].tolist() == [82, 76, 58]
    assert len(london.times) == 730 and london.times[0] - london.t0 == pytest.approx(7 / 365.25)
    with pytest.raises(pm.ModelError, match="did you mean 'London'"):
        pm.measles("Londen")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: pm.pfilter(m, {"kappa": 1.2}), "kappa is 1.2.*between 0 and 1"),
        (lambda m: pm.pfilter(m, {"mu": np.nan}), "mu is nan"),
        (lambda m: pm.pfilter(m, particles=0), "particles is 0"),
        (lambda m: pm.pfilter(m, particles=10**9), "limit of 100,000,000"),
        (lambda m: pm.stochastic_volatility(np.ones((4, 2))), r"shape \(4, 2\)"),
        (lambda m: pm.stochastic_volatility([1.0, np.inf]), "infinite in row 1"),
        (lambda m: pm.gamma_poisson([1, 2.5]), "is 2.5. Give counts"),
        (lambda m: pm.linear_gaussian(3, dim=1, process_cov=[[-1]]), "not a covariance"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(pm.stochastic_volatility(3))


@pytest.mark.parametrize(
    "call", [pm.pfilter, pm.simulate, lambda model, **more: pm.mif(model, rw_sd={"sd": 1}, **more)]
)
def test_a_wrong_model_or_seed_is_named(call):
    with pytest.raises(TypeError, match=r"model is a list\. Give a pomp_models\.Model"):
        call([1.0, 2.0])
    with pytest.raises(ValueError, match="rng is 'a'"):
        call(random_walk(), rng="a")
