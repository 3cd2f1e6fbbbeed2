"""Other systems, as far as this one can imitate them, and names beyond ASCII."""

import errno
import json
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sbi_meta as sbi
from sbi_meta.running import checkpoint, command


def split_on_windows(line):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(command, "sys", SimpleNamespace(platform="win32"))
        return sbi.CommandSimulator(line).arguments


def test_a_windows_command_keeps_its_backslashes():
    line = r"""C:\R\bin\Rscript.exe "my models\sim.R" \\host\Ann's {kappa}"""
    expected = [r"C:\R\bin\Rscript.exe", r"my models\sim.R", r"\\host\Ann's", "{kappa}"]
    assert split_on_windows(line) == expected
    with pytest.raises(ValueError, match="Close its quotes"):
        split_on_windows('R "sim.R')


@given(st.lists(st.text("a \\\"'", max_size=6), min_size=1, max_size=4))
def test_windows_splitting_undoes_pythons_windows_quoting(words):
    assert split_on_windows(subprocess.list2cmdline(words)) == words


@pytest.mark.parametrize("name", ["β", "beta[1]", "rho[New York]", "R-0"])
def test_any_name_is_substituted_and_other_braces_are_left(name):
    code = "import sys; print(*{1: sys.argv[1]}.values())"
    f = sbi.CommandSimulator([sys.executable, "-S", "-c", code, "{" + name + "}"])
    assert f({name: 0.25}, np.random.default_rng(1)).tolist() == [0.25]


@pytest.mark.parametrize("form", [[], ["--json"]])
def test_a_name_that_the_terminal_cannot_spell_does_not_cost_the_result(tmp_path, form):
    x, noise = np.linspace(-1, 1, 30), np.random.default_rng(1).normal(size=(40, 31))
    sbi.simll(-((noise[:, :1] - x) ** 2) + 0.1 * noise[:, 1:], x, names=["β"]).save(
        tmp_path / "s.npz"
    )
    done = subprocess.run(
        [sys.executable, "-m", "sbi_meta", "ci", tmp_path / "s.npz", *form],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        encoding="cp1252",
    )
    assert done.returncode == 0
    assert "β" in str(json.loads(done.stdout)) if form else r"\u03b2" in done.stdout


def run(path, calls):
    def f(params, rng):
        calls.append(params["a"])
        return [params["a"]]

    return sbi.simulate_loglik(f, {"a": [1, 2, 3]}, rng=1, workers=1, checkpoint=path)


def test_a_checkpoint_works_on_a_file_system_without_locks(tmp_path, monkeypatch):
    def no_locks(descriptor):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(checkpoint, "_lock", no_locks)
    calls = []
    for _ in range(2):
        with pytest.warns(UserWarning, match="cannot be locked"):
            assert run(tmp_path / "log", calls).ll.tolist() == [[1, 2, 3]]
    assert calls == [1, 2, 3, 1]


def test_a_checkpoint_may_be_in_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    run("~/runs", [])
    assert (tmp_path / "runs").is_file()


def test_threads_keep_to_a_containers_quota(monkeypatch):
    from pomp_models.engine.threads import thread_count

    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(64)), raising=False)
    monkeypatch.setattr("loky.backend.context._cpu_count_cgroup", lambda cores: 3)
    assert thread_count(None) == 3


def test_numba_switched_off_gets_a_clear_error():
    code = "import pomp_models as pm; pm.pfilter(pm.stochastic_volatility([1.0, -2.0]))"
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        text=True,
    )
    assert done.stderr.splitlines()[-1].startswith("RuntimeError: NUMBA_DISABLE_JIT is set")


def test_dates_do_not_take_int_for_64_bits(monkeypatch):
    """On Windows with NumPy 1, it has 32."""
    from sbi_meta.times import dates

    monkeypatch.setattr(dates, "int", np.int32, raising=False)
    found = dates.from_fields(*np.array([[2021, 2024], [1, 2], [1, 29]], dtype=np.int32))
    assert found.astype("datetime64[D]").astype(str).tolist() == ["2021-01-01", "2024-02-29"]
