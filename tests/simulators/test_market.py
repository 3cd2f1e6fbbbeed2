"""The market against ABIDES, against closed forms, and on bad input."""

import csv
import itertools
import math
import pickle
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import loky
import numba
import numpy as np
import pytest
from recorded import REFERENCE
from scipy import stats

import pomp_models as pm
from pomp_models.simulators.market import day, simulator

ABIDES = {
    "base": {},
    "noise3000": {"num_noise": 3000},
    "momentum25": {"num_momentum": 25},
    "base_nolatency": {},
}


def series(names, params, size, rng=1, **options):
    rows = pm.market(series=names, workers=1, **options)(params, size, rng)
    return np.split(rows, len(names), axis=1)


@pytest.mark.parametrize("config", ABIDES)
@pytest.mark.slow
def test_daily_statistics_match_abides(config):
    with (REFERENCE / "market_days.csv").open() as file:
        days = [row for row in csv.DictReader(file) if row["config"] == config]
    returns, volume, spread = series(("returns", "volume", "spread"), ABIDES[config], 200)
    centred = returns - returns.mean(axis=1, keepdims=True)
    ours = {
        "ret_sd_1e5": returns.std(axis=1, ddof=1) * 1e5,
        "ret_acf1": (centred[:, 1:] * centred[:, :-1]).sum(axis=1) / (centred**2).sum(axis=1),
        "ret_zero_frac": returns == 0,
        "vol_mean": volume,
        "vol_sd": volume.std(axis=1, ddof=1),
        "spread_mean": spread,
    }
    for name, values in ours.items():
        theirs = np.array([float(row[name]) for row in days])
        se = theirs.std(ddof=1) * math.sqrt(1 / len(days) + 1 / 200)
        assert abs(values.mean() - theirs.mean()) < 4 * se, name


def test_a_row_is_minute_returns_then_volumes():
    rows = pm.market()({"num_noise": 3000}, 3, 1)
    mid, volume = series(("mid", "volume"), {"num_noise": 3000}, 3, warmup_s=0)

    assert rows.shape == (3, 720)
    np.testing.assert_allclose(rows[:, :360], np.diff(np.log(mid))[:, 29:], atol=1e-14)
    np.testing.assert_array_equal(rows[:, 360:], volume[:, 30:])


def test_the_step_changes_the_sampling_and_not_the_day():
    half_hour = {"session_s": 1800, "num_mm": 1}
    fine = series(("returns", "volume"), half_hour, 2, step_s=1, warmup_s=0)
    coarse = series(("returns", "volume"), half_hour, 2, step_s=60, warmup_s=0)

    for by_second, by_minute in zip(fine, coarse, strict=True):
        np.testing.assert_allclose(by_second.reshape(2, 30, 60).sum(axis=2), by_minute, atol=1e-13)
    assert pm.market(series="returns", step_s=1, warmup_s=1)(half_hour, 2, 1).shape == (2, 1799)


def test_an_empty_market_stays_at_r_bar_with_no_spread():
    nobody = {"num_noise": 0, "num_value_1": 0, "num_mm": 0, "r_bar": 250}
    mid, spread, volume = series(("mid", "spread", "volume"), nobody, 2)

    assert (mid == 250).all() and np.isnan(spread).all() and not volume.any()


def test_noise_agents_alone_give_a_binomial_volume():
    # Every order of 7 shares is filled by a maker who quotes at once and never runs out.
    params = {"num_value_1": 0, "min_size_noise": 7, "max_size_noise": 8, "mm_min_size": 10**6}
    (volume,) = series(("volume",), params, 100)
    orders, law = volume.ravel() / 7, stats.binom(5000, 60 / 23400)

    assert (orders == orders.round()).all()
    assert abs(orders.mean() - law.mean()) < 4 * law.std() / math.sqrt(orders.size)
    assert abs(orders.var() / law.var() - 1) < 4 * math.sqrt((2 + law.stats("k")) / orders.size)


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_each_value_type_trades_at_its_own_rate_and_size(kind):
    params = {"num_noise": 0, "num_value_1": 0, "p_aggressive": 1, "mm_min_size": 10**6}
    params |= {f"num_value_{kind}": 30, f"lambda_a_{kind}": 2e-12}
    params |= {f"min_size_value_{kind}": 11, f"max_size_value_{kind}": 12}
    (volume,) = series(("volume",), params, 40)
    per_minute = 30 * 2e-12 * 60e9

    assert abs(volume.mean() / 11 - per_minute) < 4 * math.sqrt(per_minute / volume.size)


@pytest.mark.parametrize(
    ("params", "variance"),
    [
        ({"kappa": 0, "fund_vol": 1e-3}, 1e-6 * 600e9),
        ({"kappa": 2e-12, "fund_vol": 1e-3}, 1e-6 * -math.expm1(-4e-12 * 600e9) / 4e-12),
        ({"kappa": 0, "fund_vol": 0, "jump_rate": 5e-12}, 3 * (1000**2 + 50000)),
    ],
)
def test_the_fundamental_has_its_closed_form_variance(params, variance):
    p = simulator.parameters.completed(params)
    exchange = day.new_exchange(p, 8)
    record, state, stream = exchange.parameters[0], exchange.fundamental[0], exchange.stream
    stream[:] = np.random.default_rng(1).integers(2**64, size=len(stream), dtype=np.uint64)
    open_fundamental, observe = numba.njit(day.open_fundamental), numba.njit(day.observe)
    errors = []
    for _ in range(4000):
        open_fundamental(state, record, stream)
        observe(state, record, 200.0, stream)
        errors.append(observe(state, record, 600.0, stream) - p["r_bar"])
    errors = np.array(errors)

    assert abs(errors.mean()) < 4 * stats.sem(errors)
    assert abs(np.mean(errors**2) - variance - p["obs_var"]) < 4 * stats.sem(errors**2)


def test_days_depend_on_the_seed_alone():
    one = pm.market(workers=1)({}, 23, np.random.default_rng(5))

    np.testing.assert_array_equal(pm.market(workers=3)({}, 23, 5), one)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(pm.market()))({}, 7, 5), one[:7])
    assert len(np.unique(one, axis=0)) == 23
    assert not np.array_equal(pm.market()({}, 23, 6), one)


def test_days_share_no_state():
    params = {"num_momentum": 5, "num_noise": 500, "jump_rate": 1e-13}
    together = pm.market(workers=1)(params, 4, 1)
    rng = np.random.default_rng(1)

    np.testing.assert_array_equal([pm.market()(params, 1, rng)[0] for _ in range(4)], together)


def test_a_call_uses_every_core_except_inside_a_worker(monkeypatch):
    threads, simulate = set(), simulator.Market._simulate
    monkeypatch.setattr(loky, "cpu_count", lambda: 2)

    def watched(*arguments):
        if threading.get_ident() not in threads:
            threads.add(threading.get_ident())
            meeting.wait(60)  # Else one thread might finish in time to take the other's work.
        simulate(*arguments)

    monkeypatch.setattr(simulator.Market, "_simulate", watched)
    meeting = threading.Barrier(1)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(pm.market(), {}, 20, 1).result()
    assert len(threads) == 1
    threads, meeting = set(), threading.Barrier(2)
    pm.market()({}, 20, 1)
    assert len(threads) == 2


def test_a_book_that_outgrows_its_room_gives_the_same_days_or_says_why(monkeypatch):
    roomy = pm.market()({}, 3, 1)
    monkeypatch.setattr(simulator, "_CAPACITIES", (2, 8, 1024))
    np.testing.assert_array_equal(pm.market()({}, 3, 1), roomy)
    monkeypatch.setattr(simulator, "_CAPACITIES", (2, 8))
    with pytest.raises(ValueError, match="over 8 resting orders"):
        pm.market(workers=2)({}, 30, 1)


def working_memory(params, size):
    tracemalloc.start()
    try:
        rows = pm.market(workers=1)(params, size, 1)
        return tracemalloc.get_traced_memory()[1] - rows.nbytes, rows
    finally:
        tracemalloc.stop()


def test_memory_beyond_the_output_does_not_grow_with_the_days():
    pm.market()({}, 1, 1)
    (few, _), (many, rows) = working_memory({}, 20), working_memory({}, 400)

    # The peak wanders by about 30 kB. Keeping even one series of every day would add 1.1 MB.
    assert many - few < 0.05 * rows.nbytes


def test_corners_of_the_search_box_run_in_bounded_memory():
    # Every corner in the six parameters that move prices, with random corners in the other twelve.
    box, rng = pm.market().search_box(18), np.random.default_rng(1)
    pm.market()({}, 1, 1)
    for ends in itertools.product((0, 1), repeat=6):
        ends = (*ends, *rng.integers(2, size=12))
        extra, rows = working_memory({k: box[k][e] for k, e in zip(box, ends, strict=True)}, 3)
        assert np.isfinite(rows).all() and extra < 4e6


def test_fixed_values_replace_defaults_and_counts_are_rounded():
    fixed = pm.market(num_noise=3000, r_bar=2e4)

    assert fixed.defaults["obs_var"] == 2e3
    assert fixed.fingerprint != pm.market(num_noise=3000).fingerprint
    same = pm.market()({"num_noise": 2999.8, "r_bar": 2e4, "obs_var": 2e3}, 2, 1)
    np.testing.assert_array_equal(fixed({}, 2, 1), same)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"num_nois": 1}, "did you mean 'num_noise'"),
        ({"num_noise": -1}, "num_noise is -1. Give a number of at least 0"),
        ({"lambda_a_1": -1e-12}, "lambda_a_1 is -1e-12"),
        ({"kappa": math.nan}, "kappa is nan"),
        ({"r_bar": "high"}, "r_bar is 'high'"),
        ({"p_aggressive": 2}, "at most 1"),
        ({"mm_wake_s": 0}, "above 0"),
        ({"min_size_noise": 50}, "maximum of at least 51"),
        ({"momentum_short": 60}, "no longer than the long one"),
        ({"lambda_a_1": 0.5}, "lambda_a_1 is 0.5.*per nanosecond"),
        ({"session_s": 1800}, "Lower warmup_s"),
        ({"mm_spacing": 1e12}, "mm_spacing=1e.12, the market diverged"),
        ({"fund_vol": 1e12}, "fund_vol=1e.12, the market diverged"),
    ],
)
def test_impossible_parameters_are_refused_with_the_reason(params, message):
    with pytest.raises(ValueError, match=message):
        pm.market()(params, 20, 1)


@pytest.mark.parametrize(
    ("options", "size", "message"),
    [
        ({"series": ["return"]}, 1, "did you mean 'returns'"),
        ({"series": []}, 1, "no names"),
        ({"step_s": 0}, 1, "step_s is 0"),
        ({"step_s": 1e-9}, 1, "Raise step_s"),
        ({"warmup_s": -1}, 1, "warmup_s is -1"),
        ({"workers": 0}, 1, "workers is 0"),
        ({}, 0, "size is 0"),
        ({}, 10**9, "over the limit"),
    ],
)
def test_impossible_options_are_refused_with_the_reason(options, size, message):
    with pytest.raises(ValueError, match=message):
        pm.market(**options)({}, size, 1)
