import numpy as np
import pandas as pd
import pytest
from recorded import REFERENCE
from scipy import signal, stats

import pomp_models as pm
from pomp_models.fitting import convergence

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
short = pytest.mark.filterwarnings("ignore:The chains have not mixed")


def assert_mean(values, truth):
    """Within four standard errors, which come from the means of long stretches of the chains."""
    stretches = values.reshape(20, -1).mean(axis=1)
    assert abs(values.mean() - truth) < stats.t(19).isf(3e-5) * stats.sem(stretches)


def test_pmcmc_recovers_the_kalman_posterior():
    y = np.loadtxt(REFERENCE / "pomp/linear_gaussian.csv", delimiter=",", skiprows=1)[:25, :2]
    model, prior, grid = pm.linear_gaussian(y), stats.norm(0.3, 0.3), np.linspace(-1, 1.2, 111)
    density = np.exp([pm.kalman(model, {"theta": x}).loglik for x in grid]) * prior.pdf(grid)
    mean = np.average(grid, weights=density)

    def log_prior(params):
        return -0.5 * ((params["theta"] - 0.3) / 0.3) ** 2

    run = pm.pmcmc(model, {"theta": 0.8}, prior=log_prior, draws=1500, warmup=300, rng=1)

    assert run.samples["theta"].shape == (4, 1500)
    assert_mean(run.samples["theta"], mean)
    assert_mean((run.samples["theta"] - mean) ** 2, np.average((grid - mean) ** 2, weights=density))


def noisy_flat(params, rng):
    """Unbiased for a likelihood of 1, so the posterior is the prior."""
    return [rng.normal(-0.125, 0.5)]


def test_transforms_bring_their_jacobians():
    def log_prior(x):  # Gamma(3), Beta(2, 5) and Dirichlet(2, 3, 5).
        powers = {"a": 2, "b": 1, "p": 1, "q": 2, "r": 4}
        return (
            sum(k * np.log(x[name]) for name, k in powers.items()) - x["a"] + 4 * np.log1p(-x["b"])
        )

    run = pm.pmcmc(
        noisy_flat,
        {"a": 1, "b": 0.5, "p": 0.3, "q": 0.3, "r": 0.4},
        prior=log_prior,
        transform={"a": "log", "b": "logit", ("p", "q", "r"): "simplex"},
        draws=5000,
        chains=2,
        rng=1,
    )
    for name, mean in {"a": 3, "b": 2 / 7, "p": 0.2, "q": 0.3, "r": 0.5}.items():
        assert_mean(run.samples[name], mean)


SIZES = 10.0 ** np.arange(-6, 7, 3)


@pytest.mark.filterwarnings("error::pomp_models.StuckChainWarning")
@pytest.mark.parametrize(
    ("mean", "sd", "start", "correlation", "noise"),
    [
        ([2, 1e-4], [0.3, 1e-5], [1.7, 1.2e-4], 0, 0),
        (SIZES, SIZES / 10, 0 * SIZES, 0, 0.7),
        (SIZES, SIZES / 100, np.ones(5), 0.9, 0),
    ],
)
def test_the_defaults_find_scales_of_any_size(mean, sd, start, correlation, noise):
    names = list("abcde"[: len(mean)])
    precision = np.linalg.inv(correlation + (1 - correlation) * np.eye(len(mean)))

    def simulator(params, rng):
        z = (np.array([params[name] for name in names]) - mean) / sd
        return [rng.normal(-z @ precision @ z / 2, noise)]

    run = pm.pmcmc(simulator, dict(zip(names, start, strict=True)), prior=lambda x: 0, rng=1)
    for name, centre, scale in zip(names, mean, sd, strict=True):
        assert_mean((run.samples[name] - centre) / scale, 0)
        assert_mean(((run.samples[name] - centre) / scale) ** 2, 1)


@pytest.mark.filterwarnings("error::pomp_models.StuckChainWarning")
def test_the_defaults_find_skewed_and_bounded_posteriors_from_afar():
    def log_prior(x):  # Gamma(2, 1e-6), Gamma(3, 1e6) and uniform up to 1e-3
        if min(x.values()) <= 0 or x["c"] > 1e-3:
            return -np.inf
        return np.log(x["a"]) - 1e6 * x["a"] + 2 * np.log(x["b"]) - 1e-6 * x["b"]

    start = {"a": 1e-3, "b": 1e3, "c": 1e-9}
    run = pm.pmcmc(lambda x, rng: [0.0], start, prior=log_prior, draws=2500, rng=1)
    for name, mean in {"a": 2e-6, "b": 3e6, "c": 5e-4}.items():
        assert_mean(run.samples[name], mean)


def test_chains_that_stay_apart_get_a_caution():
    def two_peaks(x, rng):
        return [-50 * (abs(x["a"]) - 3) ** 2]

    with pytest.warns(pm.StuckChainWarning, match="not mixed in a: a has R-hat"):
        run = pm.pmcmc(two_peaks, [{"a": 3}, {"a": -3}], prior=lambda x: 0, rng=1)
    assert run.rhat["a"] > 1.5 and run.ess["a"] < 10
    assert f"{run.rhat['a']:.3f}" in str(run) and "ESS" in str(run)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("draws", [4, 7, 30, 501])
@pytest.mark.parametrize("memory", [-0.7, 0, 0.8, 1])
def test_rhat_and_ess_are_arvizs(draws, memory):
    import arviz

    rng = np.random.default_rng(1)
    for chains, digits in [(2, 0), (3, 9), (4, 9), (4, 1)] * 3:  # Rounding makes ties.
        noise = rng.standard_t(3, (chains, draws)) * rng.uniform(1, 2, (chains, 1))
        x = signal.lfilter([1], [1, -memory], noise).round(digits)
        assert convergence.rhat(x) == pytest.approx(float(arviz.rhat(x)))
        assert convergence.bulk_ess(x) == pytest.approx(float(arviz.ess(x)))


PRIOR = {"a": stats.norm(), "b": stats.uniform()}
SHORT = {"prior": PRIOR, "draws": 50, "warmup": 0, "chains": 2, "rng": 1}


@short
def test_fixed_proposals_go_by_name_and_zero_holds_a_parameter():
    cov = pd.DataFrame([[0.01, 0], [0, 4]], ["b", "a"], ["b", "a"])
    by_sd = pm.pmcmc(
        noisy_flat, {"a": 0, "b": 0.5}, proposal_sd={"b": 0.1, "a": 2}, adapt=False, **SHORT
    )
    by_cov = pm.pmcmc(noisy_flat, {"b": 0.5, "a": 0}, proposal_cov=cov, adapt=False, **SHORT)
    pd.testing.assert_frame_equal(by_sd.to_frame(), by_cov.to_frame())
    held = pm.pmcmc(noisy_flat, {"a": 0, "b": 0.5}, proposal_sd={"b": 0}, **SHORT)
    assert (held.samples["b"] == 0.5).all() and held.samples["a"].std() > 0


@pytest.mark.filterwarnings("ignore::FutureWarning")
@short
def test_a_parameter_named_as_one_of_arvizs_dimensions_is_renamed():
    run = pm.pmcmc(noisy_flat, {"draw": 0}, **SHORT | {"prior": {"draw": stats.norm()}})
    with pytest.warns(UserWarning, match="that parameter is draw_"):
        np.testing.assert_array_equal(run.to_arviz().posterior["draw_"], run.samples["draw"])


@pytest.mark.filterwarnings("ignore::FutureWarning")
@short
def test_export_to_arviz_and_plot():
    run = pm.pmcmc(noisy_flat, [{"a": 0, "b": 0.5}, {"a": 1, "b": 0.2}], **SHORT)
    np.testing.assert_array_equal(run.to_arviz().posterior["a"], run.samples["a"])
    assert len(run.plot().axes) == 3


def test_trouble_is_reported():
    start = {"a": 0, "b": 0.5}
    with pytest.warns(pm.StuckChainWarning):
        pm.pmcmc(lambda p, rng: [0 if p["a"] == 0 else -np.inf], start, **SHORT)
    with pytest.warns(pm.StuckChainWarning, match=r"a=0, b=0\.5, has zero likelihood"):
        stranded = pm.pmcmc(lambda p, rng: [-np.inf], start, **SHORT)
    assert [doubt.kind for doubt in stranded.doubts] == ["stuck_chain"]
    with pytest.raises(ValueError, match="simulator gave nan at a=0"):
        pm.pmcmc(lambda p, rng: [np.nan], start, **SHORT)
    with pytest.raises(ValueError, match="prior is zero at the start"):
        pm.pmcmc(noisy_flat, {"a": 0, "b": 2}, **SHORT)
    with pytest.raises(ValueError, match="prior of a is discrete"):
        pm.pmcmc(noisy_flat, start, **SHORT | {"prior": PRIOR | {"a": stats.poisson(3)}})
    with pytest.raises(ValueError, match="a distribution for each"):
        pm.pmcmc(noisy_flat, {"c": 0}, **SHORT)


def test_a_share_that_cannot_move_is_refused_though_another_parameter_can():
    start, shares = {"a": 0, "p": 0.5, "q": 0.5}, {("p", "q"): "simplex"}
    with pytest.raises(ValueError, match="Nothing can move p"):
        pm.pmcmc(noisy_flat, start, prior=lambda x: 0, transform=shares, proposal_sd={"q": 0})


@short
def test_every_fit_repeats_the_models_doubts():
    with pytest.warns(pm.DataWarning):
        model = pm.stochastic_volatility(np.linspace(1, 2, 100))
    with pytest.warns(pm.DataWarning, match="prices"):
        chains = pm.pmcmc(model, {"mu": 0}, **SHORT | {"prior": {"mu": stats.norm()}})
    with pytest.warns(pm.DataWarning, match="prices"):
        climbed = pm.mif(model, rw_sd={"mu": 0.02}, iterations=1, evaluations=2, rng=1)
    assert chains.doubts[0] is climbed.doubts[0] is model.doubts[0]
