import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from examples import NormalMean

import pomp_models as pm
import sbi_meta as sbi

Y = np.linspace(-1, 1, 30)
DESIGN = {"a": np.linspace(-1, 1, 12)}


def run(simulator, path, design=DESIGN, rng=1):
    return sbi.simulate_loglik(simulator, design, rng=rng, workers=1, checkpoint=path)


def search(simulator, path):
    return sbi.infer(
        simulator, {"a": 3}, budget=100, case="iid", rng=1, workers=1, checkpoint=path
    ).simll


EXPECTED = run(NormalMean(Y), None).ll


class Interrupted(NormalMean):
    def __call__(self, params, rng):
        if self.calls == self.stop_at:
            raise KeyboardInterrupt
        return super().__call__(params, rng)


@pytest.mark.parametrize(("job", "stop_at"), [(run, 7), (search, 7), (search, 63)])
def test_ctrl_c_then_the_same_call_gives_the_unbroken_result(tmp_path, job, stop_at):
    broken, resumed, whole = Interrupted(Y), NormalMean(Y), job(NormalMean(Y), None)
    broken.stop_at = stop_at
    with pytest.raises(KeyboardInterrupt) as caught:
        job(broken, tmp_path / "log")
    np.testing.assert_array_equal(caught.value.finished.ll, whole.ll[:, :stop_at])
    np.testing.assert_array_equal(job(resumed, tmp_path / "log").ll, whole.ll)
    assert resumed.calls == whole.ll.shape[1] - stop_at + 1  # One repeat recognises the simulator.


def test_a_search_that_would_now_go_elsewhere_keeps_the_stored_simulations(tmp_path, monkeypatch):
    broken, resumed = Interrupted(Y), NormalMean(Y)
    broken.stop_at = 63
    with pytest.raises(KeyboardInterrupt) as caught:
        search(broken, tmp_path / "log")
    monkeypatch.setattr("sbi_meta.search.window.steering._STANDARD_ERRORS", 5.0)
    monkeypatch.setattr("sbi_meta.search.window.explorer._smallest_round", lambda dim: 11)
    with pytest.warns(UserWarning, match="holds other points"):
        s = search(resumed, tmp_path / "log")
    np.testing.assert_array_equal(s.params[:63], caught.value.finished.params)
    np.testing.assert_array_equal(s.ll[:, :63], caught.value.finished.ll)
    assert resumed.calls == 100 - 63 + 1


def test_a_log_torn_at_any_byte_resumes(tmp_path):
    path = tmp_path / "log"
    run(NormalMean(Y), path)
    whole = path.read_bytes()
    for torn in [*(whole[:cut] for cut in range(0, len(whole), 97)), whole[:-50] + bytes(4096)]:
        path.write_bytes(torn)
        np.testing.assert_array_equal(run(NormalMean(Y), path).ll, EXPECTED)
        assert path.read_bytes() == whole


CHILD = """
import os, resource, signal, sys, numpy as np, sbi_meta as sbi
y, how = np.linspace(-1, 1, 30), sys.argv[2]
def f(params, rng):
    if how == "kill" and params["a"] > 0:
        os.kill(os.getpid(), signal.SIGKILL)
    return -0.5 * (y - params["a"]) ** 2 + 0.3 * rng.standard_normal(30)
if how == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
sbi.simulate_loglik(f, {"a": np.linspace(-1, 1, 12)}, rng=1, workers=1, checkpoint=sys.argv[1])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Needs POSIX signals and limits.")
@pytest.mark.parametrize("how", ["kill", "full"])
def test_a_kill_or_a_full_disk_loses_nothing_finished(tmp_path, how):
    path, resumed = tmp_path / "log", NormalMean(Y)
    child = subprocess.run(
        [sys.executable, "-B", "-c", CHILD, path, how], capture_output=True, text=True
    )
    assert child.returncode == -signal.SIGKILL if how == "kill" else "make room" in child.stderr
    np.testing.assert_array_equal(run(resumed, path).ll, EXPECTED)
    assert resumed.calls == 6 + 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda path: run(NormalMean(Y), path, rng=2), "another seed"),
        (lambda path: run(NormalMean(Y), path, {"a": DESIGN["a"] + 1e-9}), "another design"),
        (lambda path: run(NormalMean(Y + 1e-6), path), "another model or data set"),
        (lambda path: run(NormalMean(Y, noise=1), path), "another model or data set"),
        (lambda path: search(NormalMean(Y), path), "another start"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(tmp_path, call, message):
    path = tmp_path / "log"
    run(NormalMean(Y), path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        call(path)
    assert path.read_bytes() == before


def test_a_compiled_model_is_recognised_by_its_code_data_and_settings(tmp_path):
    def resume(y=(1.0, 2.0), particles=10, **fixed):
        f = pm.loglik_simulator(pm.stochastic_volatility(y), particles, fixed=fixed)
        return run(f, tmp_path / "log", {"kappa": [0.5, 0.6]}, rng=None).ll

    np.testing.assert_array_equal(resume(), resume())  # With no seed, the stored one is used.
    for change in ({"y": (1.0, 2.1)}, {"particles": 11}, {"tau": 2}):
        with pytest.raises(ValueError, match="another model, data set or setting"):
            resume(**change)


def test_a_second_writer_is_refused(tmp_path):
    with pytest.raises(ValueError, match="in use by another run"):
        run(lambda params, rng: run(NormalMean(Y), tmp_path / "log"), tmp_path / "log")


def test_other_files_and_damage_in_the_middle_are_never_overwritten(tmp_path):
    path = tmp_path / "log"
    run(NormalMean(Y), path)
    damaged = bytearray(path.read_bytes())
    damaged[1000] ^= 1
    for content, message in (
        (bytes(damaged), "damaged at byte"),
        (b"rate,ll_1\n1,2\n", "not a checkpoint"),
        (b"sbi-meta checkpoint 2\n", "newer"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            run(NormalMean(Y), path)
        assert path.read_bytes() == content


def test_extending_a_search_goes_on_in_the_same_checkpoint(tmp_path):
    def extended(f):
        return sbi.infer(
            f, {"a": 3}, budget=60, case="iid", rng=1, workers=1, checkpoint=tmp_path / "log"
        ).extend(40)

    first, again = extended(NormalMean(Y)), NormalMean(Y)
    assert extended(again).lb == first.lb and again.calls == 2


def test_a_stored_version_1_checkpoint_opens(tmp_path):
    """It holds three of four simulations, whose values are the point and twice the point."""
    path = shutil.copy(Path(__file__).parent / "stored" / "version-1.checkpoint", tmp_path)
    asked = []

    def f(params, rng):
        asked.append(params["a"])
        return [params["a"], 2 * params["a"]]

    assert run(f, path, {"a": [1, 2, 3, 4]}).ll.tolist() == [[1, 2, 3, 4], [2, 4, 6, 8]]
    assert asked == [1, 4]


@pytest.mark.filterwarnings("ignore:The checkpoint", "ignore::sbi_meta.doubts.Doubt")
def test_a_stored_version_1_search_of_a_compiled_model_resumes(tmp_path):
    """Whatever changes in the compiler or the search, its 40 finished simulations must be kept."""
    stored = Path(__file__).parent / "stored"
    path = shutil.copy(stored / "version-1-search.checkpoint", tmp_path)
    f = pm.loglik_simulator(pm.stochastic_volatility(pm.oil_returns()[:30]))
    s = sbi.infer(f, {"mu": 0.0}, budget=60, rng=1, workers=1, checkpoint=path).simll
    finished = sbi.read(stored / "version-1-search.npz")
    np.testing.assert_array_equal(s.ll[:, :40], finished.ll)
    np.testing.assert_array_equal(s.params[:40], finished.params)
