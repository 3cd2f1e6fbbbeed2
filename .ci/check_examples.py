"""Runs the ```python and ```sh blocks of the README and the manual, page by page.

A ```text block that directly follows one is what it must print. The words must be the same. Numbers
may differ as they do with the seed, since another processor rounds, and so searches, differently.
"""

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
BREAK = "-- next block --"
LANGUAGES = {
    "python": ([sys.executable, "-c"], f"print({BREAK!r})"),
    "sh": (["bash", "-ec"], f"echo {BREAK!r}"),
}
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
ROW = re.compile(r"^ *(\S+) +0\.\d+ +(\S+) +(\S+) +(\S+)", re.M)  # Level, estimate and ends.
MOST_MISS = 0.2  # Of an interval's width: over three errors of a difference between two seeds.


def differs(shown, printed):
    def words(text):
        return re.sub(r"\b(metamodel|profile)$", "", NUMBER.sub("", text), flags=re.M).split()

    if words(shown) != words(printed):
        return True
    for (_, *ours), (_, *theirs) in zip(ROW.findall(shown), ROW.findall(printed), strict=True):
        (_, lower, upper), (_, *ends) = map(float, ours), map(float, theirs)
        if max(abs(ends[0] - lower), abs(ends[1] - upper)) > MOST_MISS * (upper - lower):
            return True
    return not ROW.search(shown) and shown.split() != printed.split()


def run(page):
    text, faults = page.read_text(encoding="utf-8"), []
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "data", Path(folder) / "data")
        for language, (program, mark) in LANGUAGES.items():
            pattern = rf"^```{language}\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
            # .ci/run itself makes the environment, and runs the tests.
            blocks = [
                (re.sub(r".*-m venv .*&& \.venv/bin/", "", code), shown)
                for code, shown in re.findall(pattern, text, re.S | re.M)
                if ".venv/bin/pytest" not in code
            ]
            if not blocks:
                continue
            script = f"{mark}\n".join(code for code, _ in blocks)
            done = subprocess.run(
                [*program, script], cwd=folder, env=ENVIRONMENT, capture_output=True, text=True
            )
            faults += [done.stderr] * bool(done.returncode)
            for (_, shown), printed in zip(blocks, done.stdout.split(BREAK), strict=False):
                if shown and differs(shown, printed):
                    faults.append(f"It shows:\n{shown}\nbut prints:\n{printed}")
    print(page.name, *(["FAILED", *faults] if faults else ["ran"]), flush=True)
    return not faults


if __name__ == "__main__":
    pages = list(map(Path, sys.argv[1:])) or [
        ROOT / "README.md",
        *sorted((ROOT / "docs").glob("*.md")),
    ]
    with ThreadPoolExecutor(2) as pool:
        sys.exit(not all(list(pool.map(run, pages))))
