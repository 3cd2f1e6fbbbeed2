"""The cache of machine code, threads, and interruptions."""

import gc
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from examples import assert_unbiased, exact_random_walk, random_walk
from llvmlite import binding as llvm
from scipy import stats

import pomp_models as pm
from pomp_models.engine.engine import ONE_GROUP, Engine, sample_paths
from pomp_models.kernels import cache, jit
from sbi_meta.core import stopping

pytestmark = pytest.mark.filterwarnings("error::pomp_models.SlowModelWarning")
Y, MANY = [0.5, np.nan, -1.0, 9.0], 2 * ONE_GROUP + 1


@pytest.mark.slow
def test_a_filter_in_groups_is_unbiased_and_the_same_on_any_number_of_threads():
    def run(seed, workers, **outputs):
        return pm.pfilter(model, particles=MANY, rng=seed, workers=workers, **outputs)

    model, exact = random_walk(Y[:3]), exact_random_walk(Y[:3])
    runs = [run(seed, 1, filter_mean=True, save_states=True) for seed in range(30)]
    assert_unbiased([x.loglik for x in runs], exact.loglik)
    for means in ([x.filter_mean for x in runs], [x.saved_states.mean(axis=2) for x in runs]):
        assert (np.abs(np.mean(means, axis=0) - exact.filter_mean) < 4.5 * stats.sem(means)).all()

    model = random_walk(Y * 10)  # At 9, few groups have any weight.
    pieces = pm.loglik_simulator(model, MANY)({}, 1)
    for workers in (1, 2, 5):
        np.testing.assert_array_equal(run(1, workers).cond_loglik, pieces)


def test_iterated_filtering_is_the_same_on_any_number_of_threads():
    options = {"rw_sd": {"sd": 0.1}, "iterations": 2, "particles": MANY, "evaluations": 1, "rng": 1}
    one, three = (pm.mif(random_walk(Y), workers=workers, **options) for workers in (1, 3))
    assert one.estimate == three.estimate != {"sd": 1.0}


def test_a_fault_in_one_thread_ends_them_all():
    model = random_walk(Y, rprocess=lambda x, rng: x + rng.poisson(3.5 + rng.normal()))
    with pytest.raises(pm.ModelError, match="lam must be finite, 0 or more, but is -"):
        pm.pfilter(model, particles=MANY, rng=1, workers=3)


def test_an_engine_shows_each_step_and_paths_go_on_from_given_states():
    table = pm.Covariates([0, 9], {"c": [0, 9]})
    model = random_walk(
        Y, covariates=table, rprocess=lambda x, c, sd, rng: x + c + sd * rng.random()
    )
    engine, rng = Engine(model, 50), np.random.default_rng(1)
    engine.start({}, rng)
    engine.filter(0, 2)
    parents = engine.predicted(1)[0, engine.ancestors]
    engine.filter(2, 3)
    (x,) = engine.predicted(2)
    assert (np.abs(x - parents - 2.5) < 0.5).all()
    density = stats.norm.pdf(Y[2], x)
    np.testing.assert_allclose(engine.weights, density / density.max())

    later, sd = model.schedule_for(np.array([5.0, 7.0]), 4.0), np.array([1e-9, 1.0])
    options = {"schedule": later, "states": np.array([[10.0], [20.0]]), "swarm": {"sd": sd}}
    first, second = sample_paths(model, {}, 2, rng, measure=False, **options)[..., 0]
    np.testing.assert_allclose(first, [14, 25])
    assert 35.001 < second[1] < 38


# Each of these would take hours.
ENDLESS = {
    "many particles": lambda: pm.pfilter(random_walk(np.zeros(10**5)), particles=3_000_000),
    "one long interval": lambda: pm.pfilter(random_walk([0.0], dt=1e-6), particles=10**6),
    "a batch": lambda: pm.loglik_simulator(random_walk(np.zeros(10**5)), 3_000_000)({}),
    "mif": lambda: pm.mif(random_walk(np.zeros(10**5)), rw_sd={"sd": 0.1}, particles=3_000_000),
    "simulate": lambda: pm.simulate(random_walk([0.0], dt=1e-6), nsim=10**6),
    "pmcmc": lambda: pm.pmcmc(
        pm.loglik_simulator(random_walk(np.zeros(10**5)), 3_000_000),
        {"sd": 1.0},
        prior={"sd": stats.expon()},
        chains=2,
        workers=2,
    ),
}


@pytest.fixture
def when_running(monkeypatch):
    """Arrange for an action, once the long compiled work has been handed to its threads."""

    def arrange(action):
        def run_and_act(jobs, signals):
            if once.acquire(blocking=False):
                threading.Timer(0.1, action).start()
            return run_in_threads(jobs, signals)

        once, run_in_threads = threading.Lock(), pm.engine.engine.run_in_threads
        monkeypatch.setattr(pm.engine.engine, "run_in_threads", run_and_act)

    before = set(threading.enumerate())
    yield arrange
    for thread in set(threading.enumerate()) - before:
        if "tqdm" not in type(thread).__module__:
            thread.join(30)
            assert not thread.is_alive(), "the work went on"


@pytest.mark.skipif(sys.platform == "win32", reason="It sends POSIX signals.")
@pytest.mark.parametrize(
    ("work", "number"),
    [
        *((work, signal.SIGINT) for work in ENDLESS),
        ("mif", signal.SIGTERM),
        ("pmcmc", signal.SIGTERM),
    ],
)
def test_a_signal_ends_compiled_work(work, number, when_running):
    when_running(lambda: os.kill(os.getpid(), number))
    with pytest.raises(KeyboardInterrupt):
        ENDLESS[work]()


def in_llvms_callback(action):
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_default_triple().create_target_machine()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.set_object_cache(lambda module, code: action())
    engine.finalize_object()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_is_not_lost_while_compiling(number):
    finished = []

    def action():
        assert callable(signal.getsignal(number))  # Or the signal would end pytest.
        signal.raise_signal(number)
        finished.append(True)

    with pytest.raises(KeyboardInterrupt) as caught, jit.compiling():
        in_llvms_callback(action)
        for _ in range(3000):
            time.sleep(0.01)
    assert finished and isinstance(caught.value, stopping.Terminated) == (number == signal.SIGTERM)


def test_a_cancelled_run_ends_its_filter_in_a_worker_thread(when_running):
    cancelled = threading.Event()
    when_running(cancelled.set)
    with stopping.watching(cancelled), pytest.raises(KeyboardInterrupt):
        ENDLESS["a batch"]()


def test_a_long_compilation_is_announced_once_and_a_short_one_is_not(monkeypatch, capsys):
    with jit.compiling():
        pass
    assert not capsys.readouterr().err
    monkeypatch.setattr(jit, "_LONG_WAIT", 0.0)
    monkeypatch.setattr(jit, "_announced", threading.Event())
    for _ in range(2):
        with jit.compiling(), jit.compiling():
            for thread in threading.enumerate():
                if isinstance(thread, threading.Timer):
                    thread.join()
    assert capsys.readouterr().err.count("Compiling the model") == 1


@pytest.mark.parametrize("collects", [True, False])
def test_a_failed_compilation_leaves_garbage_collection_as_it_was(collects, request):
    request.addfinalizer(gc.enable)
    (gc.enable if collects else gc.disable)()
    with pytest.raises(KeyboardInterrupt), jit.compiling():
        assert not gc.isenabled()
        raise KeyboardInterrupt
    assert gc.isenabled() == collects


@pytest.mark.parametrize(
    "damage", [lambda x: x[: len(x) // 2], lambda x: b"", lambda x: x[:-1] + b"?", lambda x: x * 2]
)
def test_a_damaged_entry_is_a_miss(damage, tmp_path):
    cache.write(tmp_path, "key", b"machine code" * 9)
    assert cache.read(tmp_path, "key") == b"machine code" * 9
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert cache.read(tmp_path, "key") is None


ONE_KERNEL = """
import ctypes, numpy as np
from numba.core import event
from pomp_models.kernels import library
with event.install_recorder("numba:compile") as compiled:
    exp = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 4)(library.address("exp"))
work, operands = np.zeros(16), np.array([8, 0])
exp(work.ctypes.data, operands.ctypes.data, 8, None)
print(work[8], len(compiled.buffer) > 0)
"""


@pytest.mark.slow
def test_code_is_rebuilt_after_a_change_of_source_or_processor_or_damage(tmp_path):
    def run(**settings):
        env = {k: x for k, x in os.environ.items() if k != "NUMBA_CACHE_DIR"} | settings
        command = [sys.executable, "-c", ONE_KERNEL]
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True).strip()

    copy = tmp_path / "pomp_models"
    shutil.copytree(Path(pm.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    assert (run(), run()) == ("1.0 True", "1.0 False")
    assert (run(NUMBA_CPU_NAME="generic"), run()) == ("1.0 True", "1.0 False")
    for entry in copy.rglob("*.code"):
        entry.write_bytes(entry.read_bytes()[:100])
    assert (run(), run()) == ("1.0 True", "1.0 False")
    source = copy / "kernels/elementary.py"  # Not the file that defines the instruction
    source.write_text(source.read_text().replace("return 1.0 + _expm1", "return 2.00 + _expm1"))
    assert run() == "2.0 True"


@pytest.mark.parametrize("loops", [False, True])
def test_the_code_for_many_patches_does_not_grow_and_is_right(loops):
    def model(count):
        contact = np.random.default_rng(1).random((count, count))

        def rprocess(x, rng):
            mixed = (
                [sum(contact[i, j] * x[j] for j in range(count)) for i in range(count)]
                if loops
                else contact @ x
            )
            return np.roll(x, 1) + np.exp(-np.array(mixed)) + 0 * rng.poisson(x)

        parts = {"rinit": lambda: np.arange(count) / count**2, "dmeasure": lambda: 0.0}
        parts["rmeasure"] = None
        return random_walk([0, 0], states={"x": count}, rprocess=rprocess, **parts), contact

    def operations(model):
        plans = model.program().plans.values()
        targets = {x.target for plan in plans for part in plan.instructions for x in part}
        return sum(len(getattr(target, "steps", "1")) for target in targets)

    (small, _), (large, contact) = model(43), model(83)
    assert operations(large) < 1.5 * operations(small)
    x = np.arange(83) / 83**2
    for found in pm.pfilter(large, particles=9, pred_mean=True).pred_mean:
        x = np.roll(x, 1) + np.exp(-contact @ x)
        np.testing.assert_allclose(found, x, 1e-12)
