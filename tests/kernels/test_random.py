import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pomp_models.kernels import resampling, streams
from pomp_models.kernels.jit import padded

ALPHA = 1e-4


def fresh_stream():
    stream = streams.new_stream()
    streams.restart(stream, streams.draw_seed(np.random.default_rng(1)))
    return stream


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


def resample(log_weights, offset):
    n = len(log_weights)
    weights, cumulative, ancestors = np.zeros(n + 10), np.zeros(n + 10), np.zeros(n + 10, np.uint32)
    piece = resampling.weigh(np.r_[log_weights, np.zeros(padded(n) - n)], weights, cumulative, n)
    resampling.systematic(cumulative, n, offset, ancestors)
    return piece, ancestors[:n]


log_weights = st.lists(st.floats(-30, 5) | st.just(-np.inf), min_size=1, max_size=40).filter(
    lambda values: max(values) > -np.inf
)


@given(log_weights)
def test_mean_offspring_is_the_count_times_the_weight(values):
    n, weights = len(values), np.exp(values) / np.exp(values).sum()
    offsets = np.r_[(np.arange(400) + 0.5) / 400, 0.0, 1 - 2**-53]
    pieces, ancestors = zip(*(resample(values, u) for u in offsets), strict=True)
    counts = np.array([np.bincount(a, minlength=n) for a in ancestors])

    assert counts.shape == (len(offsets), n)  # No index is out of range.
    assert not counts[:, weights == 0].any()
    # The midpoint rule misplaces each of a count's two jumps by at most half a cell.
    np.testing.assert_allclose(counts[:400].mean(axis=0), n * weights, atol=1.01 / 400)
    assert pieces[0] == pytest.approx(np.log(np.exp(values).mean()), abs=1e-12)


def test_the_filters_loops_use_vector_instructions():
    import re

    import llvmlite.binding

    import pomp_models as pm

    if not llvmlite.binding.get_host_cpu_features().get("avx2"):
        pytest.skip("The instruction names below are those of x86.")
    program = pm.stochastic_volatility(3)._program()
    buffers = program.buffers(8)
    density = program.kernel("dmeasure")
    fresh = numba.jit(**density.targetoptions)(density.py_func)  # Cached code cannot be inspected.
    fresh(buffers.work, buffers.scratch, 8, np.ones(3), np.ones(3), buffers.stream)
    assembly = fresh.inspect_asm(fresh.signatures[0])
    assert len(re.findall(r"vfmadd\d+pd\s.*%[yz]mm", assembly)) > 15  # exp and log, both inlined.
