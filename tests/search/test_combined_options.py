"""Options of `infer` taken together, on likelihoods whose profiles are known exactly."""

import numpy as np
import pytest
from examples import assert_ends, with_noise
from scipy import stats

import sbi_meta as sbi
from sbi_meta import doubts

pytestmark = pytest.mark.filterwarnings("error::sbi_meta.doubts.Doubt")

N = 200
SE, QUANTILE = N**-0.5, stats.norm.ppf(0.975)
Z, Y = stats.zscore(np.random.default_rng(0).normal(size=(2, N)), axis=1)
START = {"a": 0.5, "b": 0.5}
SHARES = {("p", "q", "r"): "simplex"}


def infer(simulator, start, **options):
    return sbi.infer(simulator, start, **{"case": "iid", "rng": 1, "workers": 1} | options)


def two_means(mean_a, mean_b):
    """The confidence region is a disc about the means."""
    return with_noise(lambda a, b: -((Z + mean_a - a) ** 2 + (Y + mean_b - b) ** 2) / 2, 0.05)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("function", "means"),
    [
        (lambda p: p["a"] / p["b"], (1, 3 * SE)),  # A stride would jump the pole.
        (lambda p: p["a"] * p["b"], (0.5 * SE, 0.3 * SE)),  # The slope leads to the saddle.
        (lambda p: np.maximum(p["a"], p["b"]), (0.5 * SE, 0)),
        (lambda p: np.maximum(p["a"], 0), (-SE, 0)),  # Level at the top.
        (lambda p: np.round(50 * p["a"]), (1, 0)),
    ],
    ids=["ratio", "product", "corner", "clipped", "steps"],
)
@pytest.mark.usefixtures("either_noise")
def test_a_derived_quantity_spans_its_values_over_the_region(function, means, seed):
    fit = infer(
        two_means(*means), START, derived={"g": function}, intervals="g", method="profile", rng=seed
    )
    rim = QUANTILE * SE * np.exp(2j * np.pi * np.linspace(0, 1, 2000)) + complex(*means)
    values = function({"a": rim.real, "b": rim.imag})
    assert_ends(fit, "g", (values.min(), values.max()))


@pytest.mark.usefixtures("either_noise")
def test_a_ratio_is_unbounded_if_its_denominator_may_be_zero():
    ratio = {"g": lambda p: p["a"] / p["b"]}
    with pytest.warns(doubts.FlatDirectionWarning):
        fit = infer(two_means(1, SE), START, derived=ratio, intervals="g")
    assert fit.interval() == (-np.inf, np.inf)


@pytest.mark.usefixtures("either_noise")
def test_a_derived_quantity_at_the_edge_of_its_domain():
    f, logged = two_means(-SE, 1), {"derived": {"g": lambda p: np.log(p["a"])}, "intervals": "g"}
    assert infer(f, START, transform={"a": "log"}, **logged).interval()[0] == -np.inf
    with pytest.warns(doubts.BoundaryWarning, match="g has no value at the estimate"):
        assert infer(f, START, **logged).undetermined == ("g",)


@pytest.mark.usefixtures("either_noise")
def test_a_decreasing_transform_leaves_each_end_its_own_error():
    f = with_noise(lambda a: -((Z + SE - a) ** 2) / 2, 0.2)
    fit = infer(f, {"a": 0.5}, transform={"a": (lambda x: -np.log(x), lambda z: np.exp(-z))})
    assert_ends(fit, "a", (0, (1 + QUANTILE) * SE))
    assert np.isnan(fit.simulation_error["lb"][0]) and fit.simulation_error["ub"][0] > 0
    assert str(fit).split()[-3] == "bound"


@pytest.mark.parametrize("method", ["metamodel", "profile"])
@pytest.mark.usefixtures("either_noise")
def test_every_view_has_the_fits_level_and_doubts_one_far_above_it(method):
    fit = infer(two_means(1, 0), START, level=0.5, method=method)
    assert fit.confidence_set("a") == [fit.interval("a")] == [fit.interval("a", 0.5)]
    for view in (fit.interval, fit.confidence_set, fit.profile):
        with pytest.warns(doubts.ExtrapolationWarning):
            view("a", 1 - 1e-12)


@pytest.mark.usefixtures("either_noise")
def test_a_joint_test_doubts_a_polynomial_that_was_never_checked():
    fit = infer(two_means(1, 0), START, derived={"g": lambda p: p["a"]}, intervals="g")
    with pytest.warns(doubts.MisfitWarning):
        fit.test({"a": 1, "b": 0})


@pytest.mark.usefixtures("either_noise")
def test_a_peak_that_is_left_out_is_named_wherever_it_would_count():
    def peaks(fall):
        return with_noise(
            lambda a: -((Z + 4 - a * a) ** 2) / 2 + np.tanh(3 * a) * fall / 2 / N, 0.1
        )

    with pytest.warns(doubts.SeveralPeaksWarning):
        infer(peaks(1), {"a": (-5, 5)}, method="metamodel")
    fit = infer(peaks(4), {"a": (-5, 5)})
    assert fit.test({"a": 2.02}).pvalue > 0.05
    with pytest.warns(doubts.SeveralPeaksWarning):
        assert fit.test({"a": -2}).doubts
    with pytest.warns(doubts.SeveralPeaksWarning):
        fit.interval(level=0.998)


@pytest.mark.parametrize("method", ["auto", "metamodel"])
@pytest.mark.usefixtures("either_noise")
def test_the_estimate_is_one_point_and_is_kept_whole(method, tmp_path):
    drawn = np.repeat([0, 1, 2], [100, 60, 40])
    f = with_noise(lambda p, q, r: np.log([p, q, r])[drawn], 0.2)
    odds = {"odds": lambda x: x["p"] / x["q"]}
    fit = infer(f, {"p": 0.3, "q": 0.3, "r": 0.4}, transform=SHARES, derived=odds, method=method)
    assert fit.estimate == pytest.approx(fit.params | {"odds": odds["odds"](fit.params)})
    fit.save(tmp_path / "fit.npz")
    assert sbi.read_fit(tmp_path / "fit.npz").to_json() == fit.to_json()
    assert all(row["budget_for_a_tenth"] >= fit.budget for row in fit.advice.values())


def test_a_simplex_that_the_search_cannot_keep_to_is_refused():
    def f(params, rng):
        raise AssertionError("Refused before any simulation.")

    f.defaults = {"p": 0.3, "q": 0.3, "r": 0.4}
    with pytest.raises(ValueError, match="r would keep its default"):
        infer(f, {"p": 0.3, "q": 0.3}, transform=SHARES)
    with pytest.raises(ValueError, match="cannot be kept between"):
        infer(f, f.defaults, transform=SHARES | {"p": (0, 0.5)})


@pytest.mark.usefixtures("either_noise")
def test_extending_a_saved_fit_leaves_no_stale_derived_value(tmp_path):
    f, twice = two_means(1, 0), {"twice": lambda p: 2 * p["a"]}
    infer(f, START, derived=twice, intervals="a", budget=300).save(tmp_path / "fit.npz")
    stored = sbi.read_fit(tmp_path / "fit.npz", f)
    assert "twice" in stored.estimate and "twice" not in stored.extend(200, workers=1).estimate


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("either_noise")
def test_the_approximation_reaches_from_a_bound_to_the_far_end(seed):
    f, far = two_means(-SE, 1), (np.hypot(QUANTILE, 1) - 1) * SE
    fit = infer(f, START, transform={"a": "log"}, intervals="b", method="profile", rng=seed)
    (_, top, axes), (lower, upper) = fit.approximation, np.exp(fit.approximate_ends[:, 0])
    reach = np.exp(top[0] + QUANTILE * np.linalg.norm(axes[0]))
    assert lower == 0 and far / 3 < min(upper, reach) < 10 * far  # Only its rough size.


@pytest.mark.parametrize("method", ["metamodel", "profile"])
@pytest.mark.usefixtures("either_noise")
def test_heights_that_keep_their_jensen_bias_say_so(method):
    def f(params, rng):
        return -((Z - params["a"]) ** 2) / 2 + rng.normal(-3 / N, np.sqrt(6 / N), N)

    f.is_unbiased = True
    profile = infer(f, {"a": 0.5}, method=method).profile()
    assert [doubt.kind for doubt in profile.doubts] == ["jensen_bias"]
    assert not infer(two_means(1, 0), START, method=method).profile("a").doubts


@pytest.mark.usefixtures("either_noise")
@pytest.mark.parametrize("null", [{"a": 1 + 2 * SE, "b": SE}, {"a": 1.0, "b": 2 * SE, "c": 0.1}])
def test_a_joint_test_of_profiled_parameters_is_the_likelihood_ratio_s(null):
    def pieces(a, b, c):
        return -((Z + 1 - a) ** 2 + (Y - b) ** 2 + (Z[::-1] - c - (a - 1) ** 2 - b) ** 2) / 2

    fit = infer(
        with_noise(pieces, 0.3), {**START, "c": 1}, transform={"a": "log"}, method="profile"
    )
    best = {"c": -((null["a"] - 1) ** 2) - null["b"]} | null
    drop = pieces(1, 0, 0).sum() - pieces(**best).sum()
    # The drop has an error of about 0.25.
    assert abs(stats.chi2.isf(fit.test(null).pvalue[0], len(null)) / 2 - drop) < 4 * 0.25
