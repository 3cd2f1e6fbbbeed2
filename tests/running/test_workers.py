import os
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from distributed import Client, LocalCluster

import pomp_models as pm
import sbi_meta as sbi
from sbi_meta.running import backends

DESIGN = {"a": np.linspace(-1, 1, 40)}


def make_simulator():
    """A closure, so that it travels by value."""
    y = np.arange(20) / 20
    return lambda params, rng: -((y - params["a"]) ** 2) + 0.1 * rng.normal(size=20)


def run(simulator=None, design=DESIGN, **options):
    return sbi.simulate_loglik(simulator or make_simulator(), design, rng=1, **options)


EXPECTED = run(workers=1).ll


def test_processes_and_threads_give_the_same_bits():
    np.testing.assert_array_equal(run(workers=2).ll, EXPECTED)
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(run(executor=pool).ll, EXPECTED)
    np.testing.assert_array_equal(run(design={"a": DESIGN["a"][:7]}, workers=1).ll, EXPECTED[:, :7])


def test_the_simulator_is_unpacked_once_in_each_worker(tmp_path):
    log, inner = tmp_path / "arrivals", make_simulator()

    def arrive():
        with log.open("a") as file:
            print(os.getpid(), file=file)
        return inner

    class Travelling:
        __call__ = None

        def __reduce__(self):
            return arrive, ()

    class Counting(ProcessPoolExecutor):
        carried = 0

        def submit(self, function, token, payload, chunk):
            self.carried += payload is not None
            return super().submit(function, token, payload, chunk)

    with Counting(2, get_context("spawn")) as pool:
        ll = run(Travelling(), {"a": np.resize(DESIGN["a"], 5000)}, executor=pool).ll
    np.testing.assert_array_equal(ll[:, :40], EXPECTED)
    arrivals = log.read_text().split()
    assert len(arrivals) == len(set(arrivals))
    assert pool.carried <= 8  # Each worker may turn away the four tasks first in flight.


@pytest.mark.slow
def test_dask_gives_the_same_bits_although_a_worker_is_killed(tmp_path):
    marker, inner = tmp_path / "killed", make_simulator()

    def fatal_once(params, rng):
        if params["a"] > 0 and not marker.exists():
            marker.touch()
            os._exit(1)
        return inner(params, rng)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        np.testing.assert_array_equal(run(fatal_once, executor=client).ll, EXPECTED)
        assert marker.exists()
        searches = [
            sbi.infer(inner, {"a": 2}, budget=80, rng=1, **x)
            for x in ({"executor": client}, {"workers": 1})
        ]
        np.testing.assert_array_equal(searches[0].simll.ll, searches[1].simll.ll)


def test_one_worker_pickles_nothing_and_the_default_falls_back_to_it():
    lock, inner = threading.Lock(), make_simulator()

    def locked(params, rng):
        with lock:
            return inner(params, rng)

    np.testing.assert_array_equal(run(locked, workers=1).ll, EXPECTED)
    with pytest.raises(TypeError, match="workers=1"):
        run(locked, workers=2)


@pytest.mark.parametrize("workers", [1, 2])
def test_an_error_names_its_point_and_keeps_the_finished_work(workers):
    inner = make_simulator()

    def fails(params, rng):
        return inner(params, rng) if params["a"] < 0.5 else 1 / 0

    with pytest.raises(ZeroDivisionError) as caught:
        run(fails, workers=workers)
    assert "at a=0." in "".join(caught.value.__notes__)
    np.testing.assert_array_equal(caught.value.finished.ll, EXPECTED[:, :30])


def test_failed_simulations_are_kept_with_a_warning():
    with pytest.warns(sbi.doubts.FailedSimulationsWarning, match="20 of 40"):
        s = run(lambda p, rng: -np.inf if p["a"] < 0 else [1.0, 2.0], workers=1)
    assert s.ll[:, [0, -1]].tolist() == [[-np.inf, 1], [-np.inf, 2]]


def test_the_models_transforms_apply_unless_overruled_and_single_numbers_are_fixed():
    f = pm.loglik_simulator(pm.stochastic_volatility([1.0, 2.0]))
    s = run(f, {"kappa": [0.5, 0.9], "tau": [1, 2], "mu": 0.3}, transform={"tau": None})
    assert s.labels == ("logit(kappa)", "tau")
    np.testing.assert_allclose(s.params, [[0, 1], [np.log(9), 2]])
    fixed = pm.loglik_simulator(f.model, fixed={"mu": 0.3})
    np.testing.assert_array_equal(run(fixed, {"tau": [1, 2], "kappa": [0.5, 0.9]}).ll, s.ll)


def test_the_progress_bar_goes_to_standard_error(capsys):
    run(workers=1, progress=True)
    output = capsys.readouterr()
    assert "40/40" in output.err and not output.out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": {"a": [1, 2], "b": [1, 2, 3]}}, "vectors of one length"),
        ({"design": [1, 2]}, "needs names"),
        ({"design": {"a": np.broadcast_to(1.0, 10**9)}}, "limit of 10,000,000"),
        ({"transform": {"a": "log"}}, "a is -1.*log transform"),
        ({"transform": {"b": "log"}}, "transform names 'b'"),
        ({"workers": 0}, "workers is 0"),
        ({"executor": "dask"}, "Executor or a Dask client"),
        ({"simulator": lambda p, rng: np.ones(2 + (p["a"] > 0))}, "3 values.*2 before"),
        ({"simulator": lambda p, rng: np.ones((2, 2))}, r"shape \(2, 2\)"),
        ({"simulator": lambda p, rng: None}, "returned None"),
        ({"simulator": pm.gamma_poisson(3)}, "loglik_simulator"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(**{"workers": 1} | options)


def program(tmp_path, body):
    script = tmp_path / "my sim; echo.py"  # A shell would trip over this name.
    script.write_text(f"import sys, time\na, seed = sys.argv[1:]\n{body}")
    return [sys.executable, "-S", script, "{a}", "{seed}"]


def test_a_command_gets_exact_values_and_reproducible_seeds(tmp_path):
    f = sbi.CommandSimulator(program(tmp_path, "print('[1]', a, ',', seed, '\\n[3] -1e-3')"))
    first, second = (run(f, {"a": [0.1, 1 / 3, -2]}, workers=w).ll for w in (1, 2))
    assert (
        first[0].tolist() == [0.1, 1 / 3, -2] and len(set(first[1])) == 3 and first[2, 0] == -1e-3
    )
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("trouble", "message"),
    [
        ("sys.exit('no such file')", "(?s)status 1.*no such file"),
        (
            "print('slow', file=sys.stderr, flush=True); time.sleep(60)",
            "(?s)stopped after 3 s.*slow",
        ),
        ("print('Loading')", "more than numbers"),
        ("print('1,5 2,5'); sys.exit()", "decimal commas"),
    ],
)
@pytest.mark.slow
def test_a_failing_command_reports_the_point_and_its_error_output(tmp_path, trouble, message):
    f = sbi.CommandSimulator(
        program(tmp_path, f"if a == '2':\n    {trouble}\nprint(a, a)"), timeout=3
    )
    with pytest.raises(sbi.CommandError, match=message) as caught:
        run(f, {"a": [1, 2, 3]}, workers=1)
    assert "a=2" in caught.value.__notes__[0] and caught.value.finished.ll.tolist() == [[1], [1]]


@pytest.mark.parametrize("text", ["-123,45", "-1,5 -2 NA", "-1,5, -2,5", "-1,234.5"])
def test_a_comma_that_may_be_inside_a_number_is_refused(tmp_path, text):
    f = sbi.CommandSimulator(program(tmp_path, f"print({text!r})"))
    with pytest.raises(sbi.CommandError, match="may be one number"):
        f({"a": 1}, np.random.default_rng(1))


@pytest.mark.parametrize(
    ("code", "pieces"),
    [("print(f'-{a},45')", [-2, 45]), ("print('-1,-2')", [-1, -2]), ("print('1,2,3')", [1, 2, 3])],
)
def test_whole_pieces_may_be_separated_by_commas(tmp_path, code, pieces):
    f = sbi.CommandSimulator(program(tmp_path, code))
    assert f({"a": 2}, np.random.default_rng(1)).tolist() == pieces


def where_it_ran(pause):
    def simulator(params, rng):
        time.sleep(pause(params["a"]))
        return [os.getpid(), rng.normal()]

    ll = run(simulator).ll
    np.testing.assert_array_equal(ll[1], run(lambda p, rng: [rng.normal()], workers=1).ll[0])
    return ll[0] == os.getpid()


def test_by_default_processes_start_only_for_work_that_repays_them(monkeypatch):
    monkeypatch.setattr(backends, "_cores", lambda: 2)
    assert where_it_ran(lambda a: 0).all()
    assert where_it_ran(lambda a: 0.3 * (a == -1)).all()  # A slow first call may be an import.
    monkeypatch.setattr(backends.OnDemand, "START_SECONDS", 0.2)
    here = where_it_ran(lambda a: 0.03)
    assert here[:2].all() and not here[10:].any()


def test_processes_start_beside_a_long_first_simulation(monkeypatch):
    monkeypatch.setattr(backends, "_cores", lambda: 2)
    monkeypatch.setattr(backends.OnDemand, "PATIENCE", (0.01, 0.01))
    assert where_it_ran(lambda a: 0.5 * (a == -1)).tolist() == [True] + 39 * [False]
