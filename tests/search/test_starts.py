"""The global search."""

import warnings

import numpy as np
import pytest
from examples import Noise, assert_ends, exact_interval, random_walk, with_noise
from scipy import special, stats

import pomp_models as pm
import sbi_meta as sbi
from sbi_meta import doubts
from sbi_meta.core.space import ParameterSpace

pytestmark = pytest.mark.filterwarnings("error::sbi_meta.doubts.Doubt")

N = 200
Z = stats.zscore(np.random.default_rng(0).normal(size=N))
T = np.linspace(0, 1, N)


def infer(simulator, start, **options):
    return sbi.infer(simulator, start, **{"case": "iid", "rng": 1, "workers": 1} | options)


def wave(f, a):
    """A frequency's likelihood has a side peak for about every unit."""
    return -0.5 * (2 * np.sin(2 * np.pi * 7.3 * T) + Z - a * np.sin(2 * np.pi * f * T)) ** 2


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.usefixtures("either_noise")
@pytest.mark.slow
def test_the_highest_of_many_peaks(seed):
    fit = infer(
        with_noise(wave, 0.5), {"f": (1, 12), "a": (0.1, 4)}, transform={"a": "log"}, rng=seed
    )
    assert_ends(
        fit, "f", exact_interval(lambda *x: wave(*x).sum(), [7.3, 2], 0, [(7, 7.6), (1, 3)])
    )
    heights = [peak["loglik"] for peak in fit.peaks]
    assert len(heights) > 1 and heights == sorted(heights, reverse=True) and fit.peaks[0]["starts"]
    for peak in fit.peaks:
        assert abs(wave(**peak["params"]).sum() - peak["loglik"]) < 4 * peak["loglik_se"] + 0.5
    assert fit.plot("starts").axes


@pytest.mark.usefixtures("either_noise")
def test_a_rival_peak_splits_the_set():
    f = with_noise(lambda a: -0.5 * (Z + 4 - a**2) ** 2 + 0.2 * a / N, 0.2)
    with pytest.warns(doubts.SeveralPeaksWarning, match="has a gap"):
        fit = infer(f, {"a": (-3, 3)})
    # The peak at -2 is 0.8 lower.
    for (lower, upper), centre, fall in zip(
        fit.confidence_set("a"), (-2, 2), (1.12, 1.92), strict=True
    ):
        half = np.sqrt(2 * fall / N) / 4
        np.testing.assert_allclose(
            [lower, upper], [centre - half, centre + half], atol=0.32 * half * 1.92 / fall
        )
    assert fit.interval() == (fit.confidence_set()[0][0], fit.confidence_set()[1][1])
    between, at_maximum = fit.test({"a": [0, 2]}).pvalue
    # Noise that stays moves the estimate by about 0.12 standard errors.
    assert at_maximum >= (0.95 if Noise.is_coupled else 2 * stats.norm.sf(4 * 0.12))
    assert between < 0.05 and len(fit.peaks) == 2


@pytest.mark.usefixtures("either_noise")
def test_the_search_leaves_a_box_that_misses_the_top():
    f = with_noise(lambda m, s: -0.5 * ((2 * Z + 30 - m) / s) ** 2 - np.log(s), 0.5)
    fit = infer(f, {"m": (0, 20), "s": (5, 50)}, transform={"s": "log"})
    assert_ends(fit, "m", 30 + np.array([-1.96, 1.96]) * 2 / np.sqrt(N))
    assert len(fit.peaks) == 1 and fit.peaks[0]["starts"] > 1


def test_iterated_filtering_starts_a_filter_s_search_and_resumes(tmp_path):
    y = np.cumsum(Z[:40]) + Z[40:80]
    f = pm.loglik_simulator(random_walk(y, particles=200))
    fit, again = (sbi.infer(f, {"sd": (3, 30)}, rng=1, checkpoint=tmp_path / "log") for _ in "12")

    def loglik(sd):
        cov = sd**2 * np.minimum.outer(*[np.arange(1, 41)] * 2) + np.eye(40)
        return stats.multivariate_normal.logpdf(y, cov=cov)

    assert_ends(fit, "sd", exact_interval(loglik, [1], 0, [(0.1, 3)]))
    assert "iterated filtering" in fit.diagnostics() and again.interval() == fit.interval()


@pytest.mark.parametrize("kind", ["logit", (special.ndtri, special.ndtr)])
def test_iterated_filtering_keeps_to_the_range_that_infer_is_given(kind):
    model = pm.Model(
        {"y": (Z[:60] > 1.5) * 1.0},
        states=["x"],
        params=["p"],
        rinit=lambda: 0.0,
        rprocess=lambda rng: rng.normal(),
        dmeasure=lambda y, p: pm.binomial_logpmf(y, 1, p),
    )
    f = pm.loglik_simulator(model)
    walker = f.in_space(ParameterSpace(["p"], {"p": kind}))
    found = walker.iterated_filter({"p": 0.5}, {"p": 0.1}, 30, 500, 0.1, rng=1)["p"]
    share = model.data["y"].mean()
    assert abs(found - share) < 2 * np.sqrt(share * (1 - share) / 60)
    assert f.in_space(model.space) is f and model.space.transforms["p"].name == "none"


def test_an_estimate_without_its_fixed_values_is_pointed_out():
    model = pm.stochastic_volatility(Z[:40])
    f = pm.loglik_simulator(model, particles=50, fixed={"kappa": 0.123})
    with warnings.catch_warnings(action="ignore"):
        fit = sbi.infer(f, {"tau": 1.0}, budget=100, rng=1, workers=1)
    with pytest.warns(UserWarning, match="goes with kappa=0.123.*`params`"):
        pm.pfilter(model, fit.estimate, rng=1)
    with warnings.catch_warnings(action="error"):
        assert f(fit.estimate, 1).sum() == pm.pfilter(model, fit.params, particles=50, rng=1).loglik


@pytest.mark.parametrize("budget", [208, 600])
@pytest.mark.usefixtures("either_noise")
def test_a_budget_covers_the_starts_too(budget):
    warnings.simplefilter("ignore", doubts.Doubt)
    fit = infer(with_noise(wave, 0.5), {"f": (6, 9), "a": 1}, budget=budget)
    assert fit.budget == fit.simll.ll.shape[1] <= budget
