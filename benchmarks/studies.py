"""What the repeated studies share: their options, seeds and logs."""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
from scipy import stats
from timing import hardware

import sbi_meta as sbi

args = argparse.Namespace()


def repeats(cell, usual, run, count=None):
    """The fields of what `run(rng)` returns, each as an array with a row for each run."""
    path = args.log and args.log / f"{args.study} {cell} {args.seed}.jsonl"
    done = [*map(json.loads, path.read_text().splitlines())] if path and path.exists() else []
    count = count or args.runs or usual
    for k in range(len(done), count):
        found = run(np.random.default_rng([args.seed, k]))
        done.append({name: np.asarray(x).tolist() for name, x in found.items()})
        if path:
            with path.open("a") as file:
                print(json.dumps(done[-1]), file=file)
    return {name: np.array([x[name] for x in done[:count]]) for name in done[0]}


def chosen(cells):
    return [(name, x) for name, x in cells.items() if str(name) in (args.cells or [str(name)])]


def share(hits):
    """Of the runs' own shares, since those within a run are not independent."""
    hits = np.reshape(hits, (len(hits), -1)).mean(axis=1)
    return f"{100 * hits.mean():.1f}% +- {100 * stats.sem(hits):.1f}"


def main(description, *functions):
    studies = {f.__name__: f for f in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--cells", nargs="+", help="by default, all")
    parser.add_argument("--runs", type=int)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--log", type=Path, help="a folder that keeps each finished run")
    parser.parse_args(namespace=args)
    if args.log:
        args.log.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", sbi.doubts.Doubt)
    print(hardware())
    studies[args.study]()
