"""A file that cannot be written costs neither the results nor the other files."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Needs a limit on file sizes.")

MODEL = """
import resource, signal
import matplotlib.font_manager, numpy as np
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))
Y = np.random.default_rng(1).normal(size=50)
def f(params, rng):
    return -0.5 * (Y - params["a"]) ** 2 + 0.1 * rng.normal(size=50)
"""


@pytest.mark.parametrize(
    "outputs",
    ["--save-fit fit.npz -o runs.rds --plot fit.png", "-o runs.csv.gz"],
    ids=["search", "ranges"],
)
@pytest.mark.slow
def test_the_table_is_printed_and_each_file_is_named(tmp_path, outputs, monkeypatch):
    (tmp_path / "model.py").write_text(MODEL)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    command = f"-B -m sbi_meta infer model.py:f --vary a=-1:1 --case iid --workers 1 {outputs}"
    job = subprocess.run(
        [sys.executable, *command.split()], cwd=tmp_path, capture_output=True, text=True
    )
    assert job.returncode == 2 and "0.95" in job.stdout, job.stderr
    for name in outputs.split()[1::2]:
        assert f"error: {name} cannot be written (File too large)" in job.stderr
    assert "Traceback" not in job.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["model.py"]
