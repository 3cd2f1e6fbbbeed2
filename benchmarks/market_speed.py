"""The market's speed against ABIDES' recorded times, its use of every core, and its memory."""

import argparse
import csv
import functools
import tracemalloc
from pathlib import Path

import numpy as np
from timing import hardware, heading, ratio, row, take_turns

import pomp_models as pm

ABIDES_DAYS = Path(__file__).parents[1] / "tests" / "reference" / "market_days.csv"
CONFIGURATIONS = {"base": {}, "noise3000": {"num_noise": 3000}, "momentum25": {"num_momentum": 25}}


def abides_seconds(config):
    with ABIDES_DAYS.open() as file:
        return np.mean([float(d["cpu_s"]) for d in csv.DictReader(file) if d["config"] == config])


def against_abides(days):
    heading("Configuration", "ABIDES, recorded (s a day)", "One core (ms a day)", "Times as fast")
    for config, params in CONFIGURATIONS.items():
        seconds = take_turns(functools.partial(pm.market(workers=1), params, days, 1))
        ours, theirs = np.median(seconds) / days, abides_seconds(config)
        row(config, theirs, 1e3 * ours, f"{theirs / ours:,.0f}")


def on_every_core(days):
    jobs = (functools.partial(pm.market(workers=workers), {}, days, 1) for workers in (1, None))
    heading("Days in one call", "Speed on every core, relative to one")
    row(days, ratio(*take_turns(*jobs)))


def memory(days):
    heading("Days in one call", "Output (MB)", "Peak beyond the output (MB)")
    for size in (days, 10 * days):
        tracemalloc.start()
        output = pm.market()({}, size, 1).nbytes
        row(size, output / 1e6, (tracemalloc.get_traced_memory()[1] - output) / 1e6)
        tracemalloc.stop()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=200, help="days in each timed call")
    days = parser.parse_args().days
    print(hardware())
    against_abides(days)
    on_every_core(days)
    memory(days)
