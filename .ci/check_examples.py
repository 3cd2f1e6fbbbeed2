"""Runs the ```python and ```sh blocks of the README and the manual, page by page."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = {**os.environ, "MPLBACKEND": "Agg"}
ENVIRONMENT["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def run(page):
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "data", Path(folder) / "data")
        for language, program in (("python", [sys.executable, "-c"]), ("sh", ["bash", "-ec"])):
            blocks = re.findall(rf"^```{language}\n(.*?)^```", text, re.S | re.M)
            # .ci/run itself runs the commands that make an environment.
            if code := "\n".join(block for block in blocks if "-m venv" not in block):
                done = subprocess.run(
                    [*program, code], cwd=folder, env=ENVIRONMENT, capture_output=True, text=True
                )
                print(
                    page.name,
                    language,
                    f"FAILED\n{done.stderr}" if done.returncode else "ran",
                    flush=True,
                )
                if done.returncode:
                    return False
    return True


with ThreadPoolExecutor(2) as pool:
    sys.exit(
        not all(list(pool.map(run, [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))])))
    )
