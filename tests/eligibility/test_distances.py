"""Distances and thresholds against SciPy, closed forms and plain enumeration."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from sbi_meta.eligibility import eligibility_set
from sbi_meta.eligibility.chi_square import generalised_chi_square_quantile
from sbi_meta.eligibility.distances import DISTANCES

pytestmark = pytest.mark.filterwarnings("ignore::sbi_meta.doubts.Doubt")


def compare(observed, simulated, **rule):
    def replay(params, size, rng):
        return simulated

    return eligibility_set(
        replay, observed, {"x": [0]}, size=len(simulated), rng=1, workers=1, **rule
    )


def scipy_sks(x, y):
    return stats.ks_2samp(x, y, method="asymp").statistic.max()


@given(st.integers(0, 99), st.integers(2, 60), st.integers(2, 60), st.sampled_from([0, 1, 12]))
def test_sks_is_scipys_with_or_without_ties(seed, rows, size, digits):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(rows, 3)).round(digits), rng.normal(0.2, 2, (size, 3)).round(digits)
    x[:, 2] = y[:, 2] = 7
    for threshold in ("bonferroni", "permutation"):
        found = compare(x, y, threshold=threshold, permutations=19)
        assert found.distance[0] == pytest.approx(scipy_sks(x, y), abs=1e-12)


def test_the_papers_distances_and_thresholds():
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(80, 4)) * [1, 2, 3, 4], rng.normal(size=(50, 4))
    gap, scale = x.mean(axis=0) - y.mean(axis=0), 1 / 80 + 1 / 50
    weights = scale * np.linalg.eigvalsh(np.cov(x.T))
    expected = {
        ("sks", "bonferroni"): (scipy_sks(x, y), np.sqrt(-scale * np.log(0.1 / 8) / 2)),
        ("sks", "one-sample"): (scipy_sks(x, y), stats.kstwobign.isf(0.1 / 4) / np.sqrt(80)),
        ("ssmd", "bonferroni"): (
            np.max(np.abs(gap) / np.sqrt(scale * x.var(axis=0, ddof=1))),
            stats.norm.isf(0.1 / 8),
        ),
        ("esmd", "bonferroni"): (gap @ gap, generalised_chi_square_quantile(0.9, weights)),
    }
    for (distance, threshold), truth in expected.items():
        found = compare(x, y, distance=distance, threshold=threshold, level=0.9)
        assert (found.distance[0], found.threshold[0]) == pytest.approx(truth)


@pytest.mark.parametrize("level", [0.1, 0.5, 0.95, 0.9999])
def test_generalised_chi_square_against_closed_forms(level):
    for count in (1, 2, 30, 720):
        ours = generalised_chi_square_quantile(level, np.full(count, 1e-9))
        assert ours / 1e-9 == pytest.approx(stats.chi2.ppf(level, count), rel=1e-7)
    for a, b in [(3, 1), (1, 1e-6)]:  # Weights in pairs give a sum of two exponentials.

        def excess(x, a=a, b=b):
            return (a * np.exp(-x / (2 * a)) - b * np.exp(-x / (2 * b))) / (a - b) - (1 - level)

        ours = generalised_chi_square_quantile(level, np.array([a, a, b, b], dtype=float))
        assert ours == pytest.approx(optimize.brentq(excess, 0, 100), rel=1e-7)


@pytest.mark.parametrize("small", [1e-3, 0.03])
@pytest.mark.parametrize("level", [0.05, 0.95])
def test_generalised_chi_square_with_one_great_weight_among_many(level, small):
    ours = generalised_chi_square_quantile(level, np.r_[1, np.full(300, small)])
    rest = stats.chi2.ppf((np.arange(4000) + 0.5) / 4000, 300)
    # The midpoint rule for a monotone function errs by at most half a step.
    assert stats.chi2.cdf(ours - small * rest, 1).mean() == pytest.approx(level, abs=0.5 / 4000)


def pooled_ssmd(x, y):
    errors = np.vstack([x, y]).std(axis=0, ddof=1) * np.sqrt(1 / len(x) + 1 / len(y))
    return np.max(np.abs(x.mean(axis=0) - y.mean(axis=0)) / errors)


def plain_esmd(x, y):
    return np.sum((x.mean(axis=0) - y.mean(axis=0)) ** 2)


@pytest.mark.parametrize("rows", [3, 6])
@pytest.mark.parametrize(
    ("distance", "plain"), [("sks", scipy_sks), ("ssmd", pooled_ssmd), ("esmd", plain_esmd)]
)
def test_permutations_match_the_enumeration_of_every_split(distance, plain, rows):
    rng = np.random.default_rng(2)
    pooled = np.column_stack([rng.normal(size=9), 0.1 * rng.poisson(1.5, 9)])
    groups = np.array(list(itertools.combinations(range(9), rows)))
    truth = np.array([plain(pooled[g], np.delete(pooled, g, axis=0)) for g in groups])
    ours = DISTANCES[distance](pooled[:rows]).relabelled(pooled, groups)
    np.testing.assert_allclose(ours, truth, atol=1e-12)

    rule = {"distance": distance, "threshold": "permutation", "permutations": 19_999}
    found = compare(pooled[:rows], pooled[rows:], **rule)
    exact = np.mean(truth >= truth[0] - 1e-12)
    assert abs(found.pvalue[0] - exact) <= 4 * np.sqrt(exact * (1 - exact) / 19_999) + 1 / 19_999


@pytest.mark.parametrize("threshold", ["bonferroni", "permutation"])
@pytest.mark.parametrize("distance", ["sks", "ssmd"])
def test_a_constant_feature_counts_only_if_it_differs(distance, threshold):
    rule, observed = {"distance": distance, "threshold": threshold}, np.full(70, 0.1)
    same = compare(observed, np.full(30, 0.1), **rule)
    assert same.distance[0] == 0 and same.eligible[0]
    assert not compare(observed, np.full(30, 0.2), **rule).eligible[0]
    assert compare(observed, np.r_[5, np.full(69, 0.1)], **rule).eligible[0]  # A rare event.


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: np.c_[x, np.full(20, 0.1)], r"feature\(s\) 3 are constant"),
        (lambda x: np.c_[x, 0.3 * x[:, 0] - x[:, 1]], "1 of the 4 are linear combinations"),
        (lambda x: x.T, "20 features and only 3 observations"),
    ],
)
def test_esmd_refuses_a_singular_covariance_but_permutation_needs_none(change, cause):
    x = change(np.random.default_rng(3).normal(size=(20, 3)))
    with pytest.raises(ValueError, match=f"singular.*{cause}"):
        compare(x, x, distance="esmd", threshold="bonferroni")
    assert compare(x, x, distance="esmd", threshold="permutation").eligible[0]


def test_features_in_very_different_units_are_not_singular():
    x = np.random.default_rng(4).normal(size=(50, 2)) * [1e-12, 1e6]
    expected = 2 / 50 * x[:, 1].var(ddof=1) * stats.chi2.ppf(0.95, 1)
    assert compare(x, x, distance="esmd", threshold="bonferroni").threshold[0] == pytest.approx(
        expected
    )
