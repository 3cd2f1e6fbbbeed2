"""The coupled filter's samplers and sort, against SciPy's distributions and NumPy's sort."""

import numba
import numpy as np
import pytest
from scipy import special, stats

from pomp_models.kernels import coupled_draws, normal_law, sorting, streams
from pomp_models.kernels.counts import SCRATCH_ROWS
from pomp_models.kernels.jit import LANES, OPTIONS

ALPHA = 1e-4
locate = numba.njit(**OPTIONS)(coupled_draws.locate)


def fresh_stream():
    memory = streams.new_streams(1, coupled_draws.LENGTH)
    return streams.seeded_streams(np.random.default_rng(1), memory)[0]


def scores(runs, steps, sites, slots=LANES):
    """Of shape (runs, steps, sites, slots)."""
    stream, out = fresh_stream(), np.empty((runs, steps, sites, slots))
    for run in range(runs):
        for first in range(0, slots, LANES):
            for step in range(steps):
                locate(stream, first, step, steps, False)
                for row in out[run, step]:
                    coupled_draws.normal(row[first:], min(LANES, slots - first), stream)
    return out


def test_the_normal_law_is_scipys_into_the_far_tails():
    z, found = np.linspace(-8, 8, 40_000), np.empty(40_000)
    normal_law.cdf(found, z, len(z))
    np.testing.assert_allclose(found, special.ndtr(z), rtol=0, atol=1e-13)
    u = special.ndtr(z)
    normal_law.quantile(found, u, len(u))
    np.testing.assert_allclose(found, special.ndtri(u), rtol=0, atol=1e-13)


@pytest.mark.parametrize("slot", [0, 7, 103])
def test_one_particles_scores_are_independent_standard_normals(slot):
    z = scores(3000, 3, 2)[..., slot].reshape(1500, -1)  # Two observations in a row
    assert stats.kstest(z.ravel(), "norm").pvalue > ALPHA
    for values in (z, z * z):
        correlations = np.corrcoef(values.T)[np.triu_indices(z.shape[1], 1)]
        assert np.abs(correlations).max() < stats.norm.isf(ALPHA / 132) / np.sqrt(len(z))


@pytest.mark.parametrize("steps", [1, 5])
def test_the_sums_are_stratified_in_every_aligned_run_of_slots(steps):
    u = special.ndtr(scores(3, steps, 2, 256).sum(axis=1) / np.sqrt(steps))
    for length in (2, 16, 256):
        strata = np.sort((u.reshape(-1, length) * length).astype(int))
        assert (strata == np.arange(length)).all()


def draws(name, *arguments, runs=400):
    """Of shape (runs, LANES), with independent lanes; and the stream's next bits."""
    sampler, stream = SAMPLERS[name], fresh_stream()
    out, scratch = np.empty((runs, LANES)), np.zeros((SCRATCH_ROWS, LANES))
    first, last = (np.full(LANES, float(arguments[k])) for k in (0, -1))
    locate(stream, coupled_draws.UNSORTED, 0, 1, False)
    for row in out:
        sampler(row, first, last, LANES, scratch, stream)
    return out, stream[: 4 * streams.COPIES]


SAMPLERS = {x: numba.njit(**OPTIONS)(getattr(coupled_draws, x)) for x in ("binomial", "gamma")}


@pytest.mark.parametrize(("size", "p"), [(0, 0.3), (9, 0.01), (40, 0.099), (40, 0.101), (1e6, 0.4)])
def test_a_count_is_the_quantile_of_its_own_score(size, p):
    z, stream = np.empty(400 * LANES), fresh_stream()
    streams.normal(z, len(z), stream)
    found, after = draws("binomial", size, p)
    np.testing.assert_array_equal(found.ravel(), stats.binom.ppf(special.ndtr(z), size, p))
    np.testing.assert_array_equal(after, stream[: len(after)])


@pytest.mark.parametrize("shape", [0.05, 0.999, 30.0])
def test_a_gamma_has_its_law_and_moves_little_with_its_shape(shape):
    (found, after), (nearby, same) = draws("gamma", shape), draws("gamma", 1.002 * shape)
    assert stats.kstest(found.ravel(), stats.gamma(shape).cdf).pvalue > ALPHA
    np.testing.assert_array_equal(after, same)
    assert np.mean(np.abs(nearby - found) > 0.05 * np.sqrt(shape)) < 0.01


def test_the_counting_sort_is_numpys_stable_sort():
    bins = np.random.default_rng(1).integers(0, 50, 333)
    order = np.empty(len(bins), np.uint32)
    sorting.counting_sort(order, bins.copy().view(float), len(bins), np.empty(50, np.uint32))
    np.testing.assert_array_equal(order, np.argsort(bins, kind="stable"))
