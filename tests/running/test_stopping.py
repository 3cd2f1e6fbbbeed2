"""Signals sent to real processes. Unless stopped, each run would go on for ten minutes."""

import os
import shlex
import signal
import subprocess
import sys
import time

import psutil
import pytest

import sbi_meta as sbi

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Needs POSIX signals.")

# Points up to 2 finish at once. Later ones announce their process, and hang.
MODEL = """
import os, time
def plain(params, rng):
    if params["a"] > 2:
        open(f"hanging-{os.getpid()}-{params['a']}", "w").close()
        time.sleep(600)
    return [params["a"], 0.0]
def threaded(params, rng):
    return plain(params, rng)
threaded.releases_gil = True
"""
PROGRAM = """
if [ "$1" -gt 2 ]; then sh -c 'trap "" TERM; touch "hanging-$$-0"; exec sleep 600' & wait; fi
echo "$1" 0
"""
BIG = """
import numpy as np, pomp_models as pm
model = pm.stochastic_volatility(np.tile(pm.oil_returns(), 10))
pm.pfilter(model, particles=1)  # Compiles.
f = pm.loglik_simulator(model, 3_000_000)
open("started", "w").close()
"""
# These hold a worker where a signal seldom finds it.
PAUSE = """
import gc, sys, time
in_worker = any("popen_loky" in word for word in sys.orig_argv)
def pause():
    open("paused", "w").close()
    time.sleep(600)
"""
STARTING = "if in_worker: pause()"
BETWEEN = "if in_worker: gc.collect = pause"  # The pool collects garbage after a first task.
# These signal the process again as it exits: among its exit functions, and after the last of them.
REPEAT = """
import atexit, builtins, os, time
class Repeat:
    def __del__(self, kill=os.kill, pid=os.getpid(), sleep=time.sleep):
        kill(pid, {number})
        sleep(0.1)
"""
EXITING = "atexit.register(Repeat)"
FINALISING = "builtins.repeat = Repeat()"
COMMAND = ["--command", "sh program.sh {a}"]


def is_running(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def stop_when(folder, arguments, ready, number, whole_group):
    """The status and error output of a command that is signalled once `ready()`."""
    command = [sys.executable, "-m", "sbi_meta", *arguments]
    with subprocess.Popen(
        command,
        cwd=folder,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A shell's & ignores it.
    ) as job:
        try:
            deadline = time.monotonic() + 120
            while not ready():
                assert job.poll() is None, f"{shlex.join(command)}: {job.stderr.read()}"
                assert time.monotonic() < deadline
                time.sleep(0.05)
            for _ in range(2):  # As `timeout` sends it.
                (os.killpg if whole_group else os.kill)(job.pid, number)
                time.sleep(0.002)
            errors = job.communicate(timeout=20)[1]
        finally:
            job.kill()
    return job.returncode, errors


@pytest.mark.parametrize(
    ("model", "workers", "number", "whole_group"),
    [
        (["model.py:plain"], 1, signal.SIGTERM, False),
        (["model.py:plain"], 2, signal.SIGINT, True),
        (["model.py:plain"], 2, signal.SIGTERM, False),
        (["model.py:plain"], 2, signal.SIGTERM, True),
        (["model.py:threaded"], 2, signal.SIGINT, True),
        (COMMAND, 1, signal.SIGTERM, False),
        (COMMAND, 2, signal.SIGTERM, True),
        ([*COMMAND, "--timeout", "600"], 2, signal.SIGINT, True),
    ],
)
@pytest.mark.slow
def test_a_signal_ends_the_run_and_its_children_and_keeps_the_work(
    tmp_path, model, workers, number, whole_group
):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "program.sh").write_text(PROGRAM)
    arguments = ["simulate", *model, *f"--vary a=1:5 --points 5 --workers {workers}".split()]

    def hanging():
        return [path.name.split("-")[1] for path in tmp_path.glob("hanging-*")]

    status, errors = stop_when(
        tmp_path,
        [*arguments, "-o", "runs.npz"],
        lambda: len(hanging()) == workers,
        number,
        whole_group,
    )
    assert status == 128 + number and errors.startswith("Interrupted."), errors
    assert not any(map(is_running, hanging()))
    (partial,) = tmp_path.glob("sbi-meta-partial-*.npz")
    assert partial.name in errors and sbi.read(partial).ll[0].tolist() == [1, 2]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("model", [EXITING, FINALISING], ids=["exiting", "finalising"])
@pytest.mark.slow
def test_a_repeat_that_finds_the_command_exiting_changes_nothing(tmp_path, model, number):
    (tmp_path / "model.py").write_text(MODEL + REPEAT.format(number=int(number)) + model)
    arguments = shlex.split("simulate model.py:plain --vary a=3:5 --points 5 --workers 1 -o x.npz")
    status, errors = stop_when(
        tmp_path, arguments, lambda: any(tmp_path.glob("hanging-*")), number, False
    )
    assert status == 128 + number and errors.startswith("Interrupted."), errors
    assert "Traceback" not in errors


@pytest.mark.slow
def test_a_later_signal_ends_a_command_that_hangs_as_it_exits(tmp_path):
    hang = "\nimport atexit\natexit.register(plain, {'a': 9}, None)"
    (tmp_path / "model.py").write_text(MODEL + hang)
    arguments = shlex.split("simulate model.py:plain --vary a=0:2 --points 5 --workers 1 -o x.npz")
    stop_when(tmp_path, arguments, lambda: any(tmp_path.glob("hanging-*")), signal.SIGTERM, False)
    assert sbi.read(tmp_path / "x.npz").ll.shape == (2, 5)


def test_workers_end_when_their_parent_is_killed(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    arguments = shlex.split("simulate model.py:plain --vary a=3:5 --points 5 --workers 2 -o x.npz")

    def hanging():
        return [path.name.split("-")[1] for path in tmp_path.glob("hanging-*")]

    # The error output closes only when every process that holds it has ended.
    status, _ = stop_when(tmp_path, arguments, lambda: len(hanging()) == 2, signal.SIGKILL, False)
    assert status == -signal.SIGKILL and not any(map(is_running, hanging()))


@pytest.mark.parametrize("model", [STARTING, BETWEEN], ids=["starting", "between-simulations"])
@pytest.mark.slow
def test_ctrl_c_is_quiet_in_a_worker_that_is_not_simulating(tmp_path, model, monkeypatch):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "sitecustomize.py").write_text(PAUSE + model)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    arguments = shlex.split("simulate model.py:plain --vary a=1:5 --points 5 --workers 2 -o x.npz")
    status, errors = stop_when(
        tmp_path, arguments, (tmp_path / "paused").exists, signal.SIGINT, whole_group=True
    )
    assert status == 130 and errors.startswith("Interrupted."), errors
    assert "Traceback" not in errors


@pytest.mark.slow
def test_ctrl_c_reaches_compiled_filters_in_threads(tmp_path):
    (tmp_path / "big.py").write_text(BIG)
    arguments = ["infer", "big.py:f", "--vary", "kappa", "--workers", "2"]
    started = tmp_path / "started"

    def ready():
        return started.exists() and time.time() > started.stat().st_mtime + 2

    status, errors = stop_when(tmp_path, arguments, ready, signal.SIGINT, whole_group=True)
    assert status == 130 and "Interrupted." in errors and "Traceback" not in errors


def test_a_programs_own_handlers_are_left_alone_and_the_defaults_come_back():
    def during(params, rng):
        return [signal.getsignal(signal.SIGTERM) is signal.SIG_IGN]

    before = signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        assert sbi.simulate_loglik(during, {"a": [1]}, workers=1).ll.item() == 1
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        sbi.simulate_loglik(during, {"a": [1]}, workers=1)
        assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    finally:
        signal.signal(signal.SIGTERM, before)
