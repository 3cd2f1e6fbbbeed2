import itertools
import re

import llvmlite.binding
import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pomp_models.kernels import library, resampling, streams
from pomp_models.kernels.jit import OPTIONS, padded

ALPHA = 1e-4


def fresh_stream():
    return streams.seeded_streams(np.random.default_rng(1), streams.new_streams(1))[0]


def test_every_copy_is_numpys_sfc64():
    stream = fresh_stream()
    states = stream[: 4 * streams.COPIES].reshape(4, -1).T.copy()
    ours = np.empty(256)
    streams.uniform(ours, 256, stream)
    ours = ours.reshape(-1, 8)[::-1].reshape(-1, streams.COPIES)  # The pool empties from its end.
    for state, column in zip(states, ours.T, strict=True):
        reference = np.random.SFC64()
        reference.state = {**reference.state, "state": {"state": state}}
        np.testing.assert_array_equal(column, ((reference.random_raw(8) >> 12) + 0.5) / 2**52)


def test_the_ziggurats_layers_have_equal_area_up_to_the_mode():
    widths = streams.WIDTHS
    areas = widths[1:-1] * np.diff(np.exp(-0.5 * widths[1:] ** 2))
    np.testing.assert_allclose(areas, widths[0] * np.exp(-0.5 * widths[1] ** 2), 1e-8)


def test_normals_fit_into_the_far_tails_and_are_uncorrelated():
    x = np.empty(10**7)
    streams.normal(x, len(x), fresh_stream())
    edges = np.r_[-np.inf, np.linspace(-4.6, 4.6, 93), np.inf]
    expected = len(x) * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(x, edges)[0], expected).pvalue > ALPHA
    for lag in (1, 8, streams.COPIES, 256):
        assert abs(x[lag:] @ x[:-lag]) < 4 * np.sqrt(len(x))


weigh, combine, share_out, systematic = (
    numba.njit(**OPTIONS)(getattr(resampling, name))
    for name in ("weigh", "combine", "share_out", "systematic")
)


def resample(log_weights, offset, groups):
    n = len(log_weights)
    bounds = np.unique(np.linspace(0, n, groups + 1).astype(int))
    tallies, ancestors = np.zeros((len(bounds), resampling.TALLY_WIDTH)), np.zeros(n, np.uint32)
    cumulative = np.zeros((len(bounds), padded(n)))
    for g, (first, end) in enumerate(itertools.pairwise(bounds)):
        values = np.r_[log_weights[first:end], np.zeros(8)]
        weigh(values, np.zeros(padded(n)), cumulative[g], end - first, tallies[g])
    piece, total = combine(tallies, n)
    share_out(tallies, n, total, offset)
    for g, (first, end) in enumerate(itertools.pairwise(bounds)):
        systematic(cumulative[g], first, end - first, tallies[g:], ancestors)
    return piece, ancestors


log_weights = st.lists(st.floats(-30, 5) | st.just(-np.inf), min_size=1, max_size=40).filter(
    lambda values: max(values) > -np.inf
)


@given(log_weights, st.sampled_from([1, 2, 7]))
def test_mean_offspring_is_the_count_times_the_weight(values, groups):
    n, weights = len(values), np.exp(values) / np.exp(values).sum()
    offsets = np.r_[(np.arange(400) + 0.5) / 400, 0.0, 1 - 2**-53]
    pieces, ancestors = zip(*(resample(values, u, groups) for u in offsets), strict=True)
    counts = np.array([np.bincount(a, minlength=n) for a in ancestors])

    assert counts.shape == (len(offsets), n)  # No index is out of range.
    assert not counts[:, weights == 0].any()
    # The midpoint rule misplaces each of a count's two jumps by at most half a cell.
    np.testing.assert_allclose(counts[:400].mean(axis=0), n * weights, atol=1.01 / 400)
    assert pieces[0] == pytest.approx(np.log(np.exp(values).mean()), abs=1e-12)


def test_the_librarys_loops_use_vector_instructions():
    if not llvmlite.binding.get_host_cpu_features().get("avx2"):
        pytest.skip("The instruction names below are those of x86.")
    # Compiled afresh, as cached code cannot be inspected.
    fresh = numba.njit(library.SIGNATURE, **OPTIONS)(library.FUNCTIONS["exp"])
    assembly = fresh.inspect_asm(fresh.signatures[0])
    assert len(re.findall(r"vfn?madd\d+pd\s.*%[yz]mm", assembly)) > 10
