"""Runs every replication of the papers at their own size, which takes days.

    python benchmarks/replicate.py FOLDER [--quick]

Each job's tables go to a file in FOLDER, and a job whose file is there is not run again. It needs
the docs, search and neural extras.
"""

import argparse
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

# A script, its options at full size, and those that only check that it runs.
JOBS = {
    "park": ("benchmarks/park_figures.py", "", "--fraction 0.01"),
    "revision": ("benchmarks/park_revision.py", "", "--fraction 0.01"),
    "measles": ("benchmarks/paper_size.py measles measles", "--minutes inf", "--repeats 1"),
    "coverage": ("benchmarks/coverage_study.py --log coverage", "", "--data-sets 2 --seed 0"),
    "queues": ("benchmarks/queue_experiments.py", "--whole-box", "--quick"),
    "vignettes": ("vignettes/render.py --into vignettes", "--size full", "--size small"),
    "market": ("benchmarks/market_experiments.py", "--size full", "--size quick"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--quick", action="store_true", help="a few minutes, to check that it runs")
    args = parser.parse_args()
    folder = args.folder / "quick" if args.quick else args.folder
    folder.mkdir(parents=True, exist_ok=True)
    for name, (command, full, quick) in JOBS.items():
        if not (finished := folder / f"{name}.md").exists():
            script, *options = f"{command} {quick if args.quick else full}".split()
            print(script, *options, flush=True)
            with (draft := finished.with_suffix(".part")).open("w") as output:
                run = [sys.executable, ROOT / script, *options]
                subprocess.run(run, cwd=folder, stdout=output, check=True)
            draft.replace(finished)
