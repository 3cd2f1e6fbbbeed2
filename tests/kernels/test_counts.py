"""A count is a function of its random number, so SciPy's quantiles say what each must be."""

import numba
import numpy as np
import pytest
from scipy import special, stats

from pomp_models.kernels import counts
from pomp_models.kernels.jit import OPTIONS
from pomp_models.kernels.vectors import WIDTH

small, large = (numba.njit(**OPTIONS)(f) for f in (counts.invert_small, counts.invert_large))
expansion = numba.njit(**OPTIONS)(counts.expansion)


def invert(kernel, mean, p, noise):
    vectors = len(noise) // WIDTH + 1
    scratch, out = np.zeros((counts.SCRATCH_ROWS, vectors * WIDTH)), np.zeros(vectors * WIDTH)
    for row, values in ((counts.MEANS, mean), (counts.CHANCES, p), (counts.NOISE, noise)):
        scratch[row, : len(noise)] = values
    for row in (counts.SMALL_LIST, counts.LARGE_LIST):
        scratch[row].view(np.int64)[:vectors] = WIDTH * np.arange(vectors)
    kernel(out, vectors, scratch)
    return out[: len(noise)]


def laws(least, most, count):
    """The means and chances of binomials and Poissons, crowded near the least, and their law."""
    rng = np.random.default_rng(1)
    mean = least * (most / least) ** rng.random(count) ** 3
    p = np.where(
        rng.random(count) < 0.5, rng.uniform(0.4, 0.5, count), 0.5 * rng.random(count) ** 4
    )
    p = p.clip(1e-4)  # SciPy loses as many digits as the size has.
    size = np.ceil(mean / p)
    return [(size * p, p, stats.binom(size, p)), (mean, 0 * p, stats.poisson(mean))]


def scores(law, k):
    """Of the step up to k."""
    below = law.cdf(k - 1)
    return np.where(below < 0.5, special.ndtri(below), -special.ndtri(law.sf(k - 1)))


@pytest.mark.parametrize("gap", [1e-10, 1e-6, 4e-5, 1e-3])
@pytest.mark.parametrize("most", [0.2, 1.5, counts.LARGE_MEAN])
def test_a_small_count_steps_up_where_its_distribution_function_does(most, gap):
    for mean, p, law in laws(most, 1e-6, 20_000):
        k = np.random.default_rng(2).integers(0, 15, len(mean))
        for step, u in enumerate([law.cdf(k) - gap, law.cdf(k) + gap]):
            is_usable = (mean < most) & (law.pmf(k + step) > 2 * gap) & (u < 1)
            found = invert(small, mean[is_usable], p[is_usable], u[is_usable])
            np.testing.assert_array_equal(found, k[is_usable] + step)


@pytest.mark.parametrize("gap", [1e-7, 1e-4, 1e-2, 0.3])
def test_a_large_count_steps_up_where_its_distribution_function_does(gap):
    for mean, p, law in laws(counts.LARGE_MEAN, 1e6, 20_000):
        # Past 4.5, SciPy's tail of a large Poisson has only five right digits.
        k = law.ppf(special.ndtr(np.random.default_rng(2).uniform(-5, 4.4, len(mean)))).clip(1)
        edge = scores(law, k)
        rounding = 1e-12 / stats.norm.pdf(edge)  # Of a sum of thousands of probabilities
        rounding += 4e-16 * law.args[0]  # SciPy's own, which grows with the size.
        for step, z in enumerate(edge + np.outer([-1, 1], gap * 0.2 / law.std() + rounding)):
            np.testing.assert_array_equal(invert(large, mean, p, z), k - 1 + step)


def test_far_tails_stay_within_the_support():
    for mean, p, law in laws(counts.LARGE_MEAN, 300, 40_000):
        z = np.random.default_rng(2).uniform(-12, 12, len(mean))
        found, is_resolved = invert(large, mean, p, z), np.abs(z) < 6
        assert (found >= 0).all() and (found <= law.support()[1]).all()
        np.testing.assert_array_equal(found[is_resolved], law.ppf(special.ndtr(z))[is_resolved])


def test_the_expansions_error_stays_well_within_its_bound():
    for mean, p, law in laws(counts.LARGE_MEAN, 1e4, 50_000):
        k = law.ppf(special.ndtr(np.random.default_rng(2).uniform(-7, 7, len(mean)))).clip(1)
        offset, bound = np.vectorize(expansion)(mean, p, scores(law, k))
        assert np.max(np.abs(mean + offset - k) / bound) < 0.7
