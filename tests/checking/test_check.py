"""The model check, its probes, and the synthetic likelihood."""

import json

import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.stattools import acf

import pomp_models as pm
import sbi_meta as sbi
from pomp_models.checking.benchmark import benchmark_pieces
from pomp_models.estimates import estimate_of

pytestmark = pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")


def counts(y, measured=True):
    def rprocess(x, season, t, rng):
        return 0.6 * x + season * np.sin(2 * np.pi * t / 13) + 0.3 * rng.normal()

    return pm.Model(
        {"y": y},
        states=["x"],
        params={"mean": 20.0, "season": 0.0},
        rinit=lambda: 0.0,
        rprocess=rprocess,
        dmeasure=(lambda y, x, mean: pm.poisson_logpmf(y, mean * np.exp(x))) if measured else None,
        rmeasure=lambda x, mean, rng: rng.poisson(mean * np.exp(x)),
        particles=300,
    )


def simulated(seed, n=104, **params):
    y = pm.simulate(counts(np.zeros(n)), params, rng=seed).y.to_numpy(copy=True)
    y[7] = np.nan
    return y


def test_an_outlier_is_flagged_by_its_time_and_blamed_for_the_noise():
    y = simulated(1)
    y[60] = 250
    found = pm.check(counts(y), nsim=199, rng=1)
    rows = found.to_frame()
    assert not found.passed and 61 in set(rows.time[rows.outlier]) <= {61, 62}
    assert (rows.benchmark - rows.cond_loglik).idxmax() == 60
    assert [doubt.kind for doubt in found.doubts] == ["model_check", "noisy_filter"]
    assert "observation at 61 (" in str(found.doubts[1])
    assert "loses most at: 61" in " ".join(str(found).split())
    assert "square root of y." in str(found)
    assert json.loads(found.to_json())["flagged"] == found.flagged and len(found.plot().axes) == 2


@pytest.mark.parametrize("measured", [True, False])
def test_a_missing_season_is_flagged_with_its_period(measured):
    model = counts(simulated(2, season=0.4), measured)
    found = pm.check(model, nsim=199, rng=1)
    assert "cycle in y" in found.flagged and found.cycles["y"] == pytest.approx(13, rel=0.04)
    assert "cycle in y" not in pm.check(model, {"season": 0.4}, nsim=199, rng=1).flagged


def test_a_failing_filter_names_the_observation():
    model = pm.Model(
        {"y": [1.0, 0.0, 9.0, 2.0]},
        states=["n"],
        params={"p": 0.5},
        rinit=lambda: 3.0,
        rprocess=lambda n: n,
        dmeasure=lambda y, n, p: pm.binomial_logpmf(y, n, p),
        rmeasure=lambda n, p, rng: rng.binomial(n, p),
    )
    found = pm.check(model, nsim=39, rng=1)
    assert "observation at 3 (100%)" in str(found.doubts) and not found.passed


@pytest.mark.parametrize("measured", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_true_model_passes_at_its_stated_rate(measured):
    model, runs = counts(np.zeros(40), measured), 300
    datasets = pm.simulate(model, nsim=runs, rng=3).groupby("sim")
    found = [pm.check(model.with_data(y), nsim=39, level=0.8, rng=k) for k, y in datasets]
    assert stats.binomtest(sum(x.passed for x in found), runs, 0.8).pvalue > 0.001


def test_probes_are_the_usual_statistics():
    y = np.random.default_rng(1).gamma(2, size=80)
    np.testing.assert_allclose(pm.probes.acf("y", [1, 4])(y=y), acf(y, nlags=4)[[1, 4]])
    fit = AutoReg(np.sqrt(y), 2).fit()
    found = pm.probes.autoregression("y", [1, 2], [1, 1], np.sqrt)(y=y)
    np.testing.assert_allclose(found, [*fit.params[1:], np.sqrt(fit.sigma2)])
    y[[3, 9]] = np.nan, 0
    assert pm.probes.sd("y")(y=y) == pytest.approx(np.nanstd(y))
    assert pm.probes.quantiles("y", [0.3])(y=y) == pytest.approx(np.nanquantile(y, 0.3))
    assert pm.probes.zeros("y")(y=y) == 1
    with pytest.raises(pm.ModelError, match="'peak' names 'z'"):
        pm.check(counts(y.round(), False), probes={"peak": lambda z: z.max()})


def test_the_benchmark_finds_its_own_models_likelihood():
    rng, y = np.random.default_rng(1), [10]
    for _ in range(500):
        y.append(rng.negative_binomial(5, 5 / (5 + 3 + 0.7 * y[-1])))
    truth = stats.nbinom.logpmf(y, 5, 5 / (8 + 0.7 * np.r_[10, y[:-1]])).sum()
    gain = benchmark_pieces(np.array(y, float)).sum() - truth
    assert 0 < 2 * gain < stats.chi2.isf(0.001, 3)


def test_the_synthetic_likelihood_of_normal_statistics_is_their_density():
    y = np.array([0.5, np.nan, -1.0, 2.0, 0.3])
    model = pm.linear_gaussian(y, transition=[[0.0]], initial_mean=[0.0])  # Independent N(0, 2).
    probes = {"mean": pm.probes.mean("y"), "ends": lambda y: y[[0, -1]]}
    weights = np.array([[0.25] * 4, [1, 0, 0, 0], [0, 0, 0, 1]])
    exact = stats.multivariate_normal(cov=2 * weights @ weights.T).logpdf(weights @ y[[0, 2, 3, 4]])
    f = pm.synthetic_likelihood(model, probes, nsim=12, determinant=True)  # Any bias would show.
    found = [f({}, seed).item() for seed in range(1000)]
    assert abs(np.mean(found) - exact) < 4 * stats.sem(found)
    found = [pm.synthetic_likelihood(model, probes, nsim=12)({}, k).item() for k in range(300)]
    exact += np.linalg.slogdet(2 * weights @ weights.T)[1] / 2
    assert abs(np.mean(found) - exact) < 4 * stats.sem(found)
    with pytest.raises(pm.ModelError, match="'twice' is constant"):
        pm.synthetic_likelihood(model, probes | {"twice": lambda y: 2 * y[0]})({}, 1)


def test_the_jitter_leaves_a_smooth_model_as_it_was():
    model = pm.Model(
        {"y": [2000.3, 1999.9]},
        states=["x"],
        params={"level": 0.0, "sd": 5.0},  # Far noisier than below, so the jitter is wide there.
        transforms={"sd": "log"},
        rinit=lambda: 0.0,
        rprocess=lambda level: level,
        rmeasure=lambda x, sd, rng: rng.normal(x, sd),
    )
    f = pm.synthetic_likelihood(model, {"both": lambda y: y}, nsim=14)
    found = [f({"level": 2000.0, "sd": 0.2}, seed).item() for seed in range(400)]
    assert abs(np.mean(found) - stats.norm.logpdf([1.5, -0.5]).sum()) < 4 * stats.sem(found)


def test_a_jitter_that_is_too_wide_to_be_linear_is_narrowed():
    model = pm.Model(
        {"y": [np.exp(6.0) + 1.5]},
        states=["x"],
        params={"rate": 0.1},  # Here a standard error is about 1, and at 6 it is 0.0025.
        rinit=lambda: 0.0,
        rprocess=lambda rate: np.exp(rate),
        rmeasure=lambda x, rng: rng.normal(x, 1.0),
    )
    f = pm.synthetic_likelihood(model, {"y": lambda y: y}, nsim=30)
    found = [f({"rate": 6.0}, seed).item() for seed in range(200)]
    assert abs(np.mean(found) - stats.norm.logpdf(1.5)) < 4 * stats.sem(found)


def test_chaos_without_noise_makes_no_spike():
    blank = pm.Model(
        {"y": np.zeros(50)},
        states=["N"],
        params={"log_r": 3.8, "sigma": 0.3},
        transforms={"sigma": "log"},
        rinit=lambda: 1.0,
        rprocess=lambda N, log_r, sigma, rng: N * np.exp(log_r - N + sigma * rng.normal()),
        rmeasure=lambda N, rng: rng.poisson(10 * N),
    )
    f = pm.synthetic_likelihood(blank.with_data(pm.simulate(blank, rng=1)))
    across = [
        f({"log_r": x, "sigma": 1e-9}, k).item() for k, x in enumerate(np.linspace(3.8, 3.802, 40))
    ]
    again = [f({"log_r": 3.801, "sigma": 1e-9}, 40 + k).item() for k in range(40)]
    # A hundredth of a standard error changes it no more than another seed does.
    assert np.var(across) / np.var(again) < stats.f.isf(0.001, 39, 39)


def test_a_fit_with_the_determinant_is_doubted():
    model = counts(simulated(1, n=30), measured=False)
    for determinant in False, True:
        f = pm.synthetic_likelihood(model, nsim=50, determinant=determinant)
        fit = sbi.infer(f, {"mean": 20.0}, budget=100, rng=1, workers=1)
        assert ("determinant=False" in str(fit.doubts)) == determinant


@pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")
@pytest.mark.parametrize("verb", ["infer", "mif", "pmcmc"])
def test_a_fit_brings_its_particles(verb):
    y = [0.0, 1.5, -1.0, 0.5]
    model = pm.Model(
        {"y": y},
        states=["x"],
        params={"sd": 1.0},
        transforms={"sd": "log"},
        rinit=lambda: 0.0,
        rprocess=lambda sd, rng: rng.normal(0, sd),
        dmeasure=lambda y, x: pm.normal_logpdf(y, x, 0.02),
        rmeasure=lambda x, rng: rng.normal(x, 0.02),
        particles=5,
    )
    f, start = pm.loglik_simulator(model, 12_000), {"sd": 1.0}
    fit = {
        "infer": lambda: sbi.infer(f, start, budget=150, method="metamodel", case="iid", rng=1),
        "mif": lambda: pm.mif(model, rw_sd={"sd": 0.01}, iterations=1, particles=12_000, rng=1),
        "pmcmc": lambda: pm.pmcmc(f, start, prior=lambda x: -x["sd"], draws=9, warmup=0, rng=1),
    }[verb]()
    rows = pm.check(model, fit, nsim=19, rng=1).to_frame()
    exact = stats.norm.logpdf(y, 0, np.hypot(estimate_of(fit)["sd"], 0.02))
    assert (rows["sd"] < 0.3).all()
    assert (np.abs(rows["cond_loglik"] - exact) < 5 * rows["sd"] / np.sqrt(20)).all()
    assert pm.smooth(model, fit, paths=5, filters=1, rng=1).particles >= 12_000
