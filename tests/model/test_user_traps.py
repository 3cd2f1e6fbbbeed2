"""What has tripped up users of other particle filters. Resampling is under kernels, invalid
counts in test_samplers, and the traps of iterated filtering in test_mif.
"""

import io
import multiprocessing
import os
import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from examples import assert_unbiased, exact_random_walk, filter_logliks, random_walk
from scipy import stats

import pomp_models as pm
import sbi_meta as sbi

pytestmark = pytest.mark.filterwarnings("error::pomp_models.SlowModelWarning")


def test_a_missing_observation_adds_zero_while_the_state_advances():
    y = [0.5, np.nan, np.nan, 3.0]
    assert pm.pfilter(random_walk(y), rng=1).cond_loglik[1:3].tolist() == [0, 0]
    assert_unbiased(filter_logliks(random_walk(y), 500, 100), exact_random_walk(y).loglik)


def two_sensors(dmeasure):
    return pm.Model(
        {"a": [0.5, np.nan, 1.0], "b": [0.1, 2.0, np.nan]},
        states=["x"],
        params={},
        rinit=lambda: 0.0,
        rprocess=lambda x, rng: rng.normal(x),
        dmeasure=dmeasure,
    )


def test_a_partly_missing_observation_uses_what_was_observed():
    model = two_sensors(lambda a, b, x: {"a": pm.normal_logpdf(a, x), "b": pm.normal_logpdf(b, x)})
    y = np.column_stack(list(model.data.values()))
    exact = pm.kalman(pm.linear_gaussian(y, transition=[[1.0]], observation=[[1.0], [1.0]]))
    assert_unbiased(filter_logliks(model, 500, 100), exact.loglik)
    with pytest.raises(pm.ModelError, match="partly missing: return one log density for each"):
        pm.pfilter(two_sensors(lambda a, b, x: pm.normal_logpdf(a, x) + pm.normal_logpdf(b, x)))


def test_filtering_failure_is_minus_infinity_with_its_times_and_one_warning():
    model = random_walk([0, 50, 0, 60], dmeasure=lambda y, x: 0.0 if abs(y - x) < 9 else -np.inf)
    with pytest.warns(pm.FilterFailureWarning, match=r"\(2, 4\).*more particles") as caught:
        run = pm.pfilter(model, rng=1, ess=True)
    assert len(caught) == 1 and run.loglik == -np.inf and not np.isnan(run.cond_loglik).any()
    assert run.failed_times.tolist() == [2, 4] and run.ess[1] == 0


@pytest.mark.filterwarnings("error")
def test_tiny_weights_are_not_a_failure():
    with pytest.warns(pm.NoisyFilterWarning):
        assert -1e12 < pm.pfilter(random_walk([1e6]), rng=1).loglik < -1e11


@pytest.mark.parametrize("particles", [1, 500])
@pytest.mark.parametrize(("y", "shown"), [(-1, "nan"), (0, "inf")])
def test_an_illegal_density_shows_time_observation_state_and_parameters(y, shown, particles):
    model = random_walk([1, y], rprocess=lambda sd: 7 * sd, dmeasure=lambda y, x: -np.log(y * x))
    message = f"(?s)time 2: it returned {shown}.*observation: y={y}.*state: x=14.*parameters: sd=2"
    with pytest.raises(pm.ModelError, match=message):
        pm.loglik_simulator(model, particles)({"sd": 2})


def test_covariates_must_cover_the_model():
    table = pm.Covariates([0.5, 2.5], {"c": [0, 1]})
    with pytest.raises(pm.ModelError, match=r"cover times 0\.5 to 2\.5.*from 0 to 3"):
        random_walk(covariates=table)


def deterministic(times, rprocess, rmeasure=lambda x: x, **more):
    model = random_walk(
        np.zeros(len(times)), times=times, rprocess=rprocess, rmeasure=rmeasure, **{"t0": 0} | more
    )
    return pm.simulate(model)


@pytest.mark.parametrize(
    ("interpolation", "expected"), [("linear", [10, 15, 20, 10, 0]), ("step", [10, 10, 20, 20, 0])]
)
def test_covariates_at_and_between_knots(interpolation, expected):
    table = pm.Covariates([0, 2, 4], {"c": [10, 20, 0]}, interpolation=interpolation)
    frame = deterministic([0, 1, 2, 3, 4], lambda c: c, lambda c: c, covariates=table)
    assert frame["y"].tolist() == expected
    assert frame["x"][1:].tolist() == expected[:-1]  # A step sees its starting time.


def flow(x, dt):
    return x + 3 * dt


def test_accumulators_restart_at_observations_only_even_missing_ones():
    times, y = [0.7, 1.0, 3.3, 3.4], [0, np.nan, 0, 0]
    model = random_walk(y, times=times, t0=0, dt=0.25, rprocess=flow, accumulators=["x"])
    expected = 3 * np.diff([0, *times])
    np.testing.assert_allclose(pm.simulate(model)["x"], expected)
    np.testing.assert_allclose(pm.pfilter(model, filter_mean=True).filter_mean[:, 0], expected)


def test_t0_is_explicit_and_not_after_the_first_observation():
    with pytest.raises(pm.ModelError, match="without t0"):
        random_walk(times=[1, 2, 3])
    with pytest.raises(pm.ModelError, match=r"t0 is 1\.5.*first observation is at 1"):
        random_walk(t0=1.5)
    assert deterministic([0, 1], lambda x: x + 1)["x"].tolist() == [0, 1]


def test_a_missing_first_observation_keeps_warm_up_out_of_the_first_count():
    def first_count(y, times):
        model = random_walk(y, times=times, t0=-100, dt=0.25, rprocess=flow, accumulators=["x"])
        return pm.pfilter(model, pred_mean=True).pred_mean[times.index(1), 0]

    assert first_count([3, 3], [1, 2]) == pytest.approx(303)
    assert first_count([np.nan, 3, 3], [0, 1, 2]) == pytest.approx(3)


def test_euler_steps_land_on_the_observations():
    times = [0.1 + 0.2, 0.55, 0.56]
    assert deterministic(times, lambda x: x + 1, dt=0.1)["x"].tolist() == [3, 6, 7]
    np.testing.assert_allclose(
        deterministic(times, lambda t, dt: t + dt, dt=0.1)["x"], times, 1e-15
    )
    assert deterministic(times, lambda x, dt: max(x, dt), dt=0.1)["x"].max() < 0.1 + 1e-15
    assert deterministic(times, lambda x: x + 1, stepping="once")["x"].tolist() == [1, 2, 3]
    with pytest.raises(pm.ModelError, match="not a whole number of steps"):
        deterministic(times, lambda x: x + 1)


def test_euler_means_approach_the_exact_solution():
    def mean_at_one(dt):
        model = random_walk(
            [0],
            dt=dt,
            rinit=lambda: 1.0,
            rprocess=lambda x, dt, rng: x - x * dt + 0.1 * np.sqrt(dt) * rng.normal(),
        )
        return pm.simulate(model, nsim=4000, rng=1)["x"]

    coarse, medium, fine = map(mean_at_one, (0.5, 0.1, 0.002))
    errors = [abs(x.mean() - np.exp(-1)) for x in (coarse, medium, fine)]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 4 * stats.sem(fine) + 0.002 / 2 * np.exp(-1)  # Euler's own error.


def test_one_seed_gives_one_result_on_any_number_of_threads():
    f, before = pm.loglik_simulator(random_walk(), 50), np.random.get_state()[1].copy()
    one, three = (sbi.simulate_loglik(f, {"sd": np.ones(40)}, rng=1, workers=w) for w in (1, 3))
    np.testing.assert_array_equal(one.ll, three.ll)
    assert len(set(one.loglik)) == 40
    np.testing.assert_array_equal(np.random.get_state()[1], before)
    np.testing.assert_array_equal(
        f({}, 5), pm.pfilter(f.model, particles=50, rng=5, ess=True).cond_loglik
    )


def test_missing_and_unknown_parameters_are_reported_together():
    model = random_walk(params={"sd": None, "drift": None})
    with pytest.raises(
        ValueError, match=r"unknown: 'drfit' .did you mean 'drift'.*value: 'drift', 'sd'"
    ):
        pm.pfilter(model, {"drfit": 1})


def test_the_order_of_named_inputs_changes_nothing():
    def loglik(params, given):
        model = random_walk(params=params, rprocess=lambda x, m, sd, rng: x + rng.normal(m, sd))
        return pm.pfilter(model, given, rng=1).loglik

    assert loglik(["sd", "m"], {"m": 1, "sd": 2}) == loglik(["m", "sd"], {"sd": 2, "m": 1})


def test_predicted_filtered_and_saved_states_match_their_kalman_counterparts():
    y = [2.0, -1.0, np.nan, 3.0]
    exact = exact_random_walk(y)
    asked = {"pred_mean": True, "filter_mean": True, "save_states": True, "ess": True}
    runs = [pm.pfilter(random_walk(y), particles=5000, rng=seed, **asked) for seed in range(40)]
    for estimates, truth in (
        ([run.pred_mean for run in runs], exact.pred_mean),
        ([run.filter_mean for run in runs], exact.filter_mean),
        ([run.saved_states.mean(axis=2) for run in runs], exact.filter_mean),
        ([run.saved_states.var(axis=2) for run in runs], exact.filter_cov[:, 0]),
        # For the first observation, ESS / J tends to (E w)^2 / E w^2.
        ([run.ess[0] / 5000 for run in runs], np.sqrt(3) / 2 * np.exp(-2 / 3)),
    ):
        assert (np.abs(np.mean(estimates, axis=0) - truth) < 4.5 * stats.sem(estimates)).all()
    assert list(runs[0].to_frame()) == [
        "time",
        "cond_loglik",
        "ess",
        "pred_mean_x",
        "filter_mean_x",
    ]
    assert len(runs[0].plot().axes) == 4


def test_memory_grows_with_particles_plus_times():
    model = random_walk(np.zeros(3000))
    pm.pfilter(model, particles=2)
    tracemalloc.start()
    run = pm.pfilter(model, particles=3000, ess=True, filter_mean=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert run.saved_states is None and peak < 20 * 8 * (3000 + 3000)


FIRST_USE = """
import pomp_models as pm
from numba.core import event
with event.install_recorder("numba:compile") as first:
    print(pm.pfilter(pm.stochastic_volatility([1.0, 2.0]), rng=1).loglik)
with event.install_recorder("numba:compile") as later:
    pm.pfilter(pm.stochastic_volatility([3.0] * 9), {"tau": 2}, particles=777)
print(len(first.buffer) > 0, len(later.buffer))
"""


@pytest.mark.slow
def test_concurrent_first_use_with_an_empty_cache_and_no_recompiling_later(tmp_path):
    def start():
        env = {
            **os.environ,
            "SBI_META_CACHE": str(tmp_path / "models"),
            "NUMBA_CACHE_DIR": str(tmp_path),
        }
        return subprocess.Popen(
            [sys.executable, "-c", FIRST_USE], env=env, stdout=subprocess.PIPE, text=True
        )

    loglik = str(pm.pfilter(pm.stochastic_volatility([1.0, 2.0]), rng=1).loglik)
    racing = [start(), start()]
    assert [process.communicate()[0].split() for process in racing] == [[loglik, "True", "0"]] * 2
    assert start().communicate()[0].split() == [loglik, "False", "0"]


def test_models_and_results_survive_a_spawned_process():
    model = pm.linear_gaussian([[1.0, 2.0], [0.5, 0.0]])  # Made of closures.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        remote = pool.submit(pm.pfilter, model, rng=1).result()
    np.testing.assert_array_equal(remote.cond_loglik, pm.pfilter(model, rng=1).cond_loglik)
    assert pm.kalman(pickle.loads(pickle.dumps(model))).loglik == pm.kalman(model).loglik


def yearly(data=None, **changes):
    options = {
        "times": "year",
        "t0": 1980,
        "states": ["x"],
        "params": {},
        "rinit": lambda: 0.0,
        "rprocess": lambda t: t,
        "dmeasure": lambda y, x: pm.normal_logpdf(y, x),
    }
    return pm.Model(data or {"year": [1981, 1983], "y": [1980.0, 1982.0]}, **options | changes)


def test_times_may_name_a_column_as_in_pomp():
    model = yearly()
    assert (model.times.tolist(), model.observed_names) == ([1981, 1983], ("y",))
    assert pm.pfilter(model, rng=1).loglik == pytest.approx(2 * stats.norm.logpdf(0))
    dated = yearly({"year": ["2020-01-06", "2020-01-13"], "y": [0.0, 1.0]}, t0=None)
    assert dated.times.tolist() == [1, 2] and str(dated.dates[1]).startswith("2020-01-13")


def test_a_files_uneven_times_are_not_dropped_in_silence():
    data = sbi.read_observations(io.StringIO("time,y\n0.5,1\n1.2,2\n4.4,3\n5.3,4\n"))
    with pytest.warns(pm.DataWarning, match="Give times and t0"):
        yearly(data, times=None, t0=None)
    timed = yearly(data, times=data.times, t0=0, stepping="once")
    assert timed.times.tolist() == [0.5, 1.2, 4.4, 5.3]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: yearly(times="Year"), "did you mean 'year'"),
        (
            lambda: yearly({"year": [1981], "y": [3], "n": [9]}, rmeasure=lambda x: {"y": x}),
            "column of times",
        ),
        (lambda: yearly({"year": [1981], "bird.count": [3]}), "letters, digits and underscores"),
        (lambda: yearly(dmeasure=lambda y, x, log: 0.0), "always return the log density"),
        (lambda: pm.Covariates([0, 1], np.ones(2)), "need names"),
    ],
)
def test_a_habit_from_pomp_is_told_its_remedy(build, message):
    with pytest.raises(pm.ModelError, match=message):
        build()
