"""What a checkpoint costs and a second Dask worker gains, with simulations of 50 ms; and what the
default workers cost a cheap simulator."""

import tempfile
import time
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster
from timing import hardware, heading, ratio, row, take_turns

import sbi_meta as sbi


def busy(params, rng):
    end = time.thread_time() + 0.05
    while time.thread_time() < end:
        rng.standard_normal(10_000)
    return np.full(2000, params["a"])


def run(points, **options):
    sbi.simulate_loglik(busy, {"a": np.arange(points)}, rng=1, progress=False, **options)


def with_checkpoint():
    with tempfile.TemporaryDirectory() as folder:
        run(30, workers=1, checkpoint=Path(folder) / "log")


def cheap_search(workers):
    y = np.random.default_rng(1).normal(size=200)

    def f(params, rng):
        return -0.5 * (y - params["a"]) ** 2 + 0.1 * rng.standard_normal(200)

    sbi.infer(f, {"a": 1.0}, rng=1, workers=workers)


def on_dask(workers):
    """Seconds on a warm cluster. Even an idle one uses the processor, so only one is up."""
    address = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **address) as c, Client(c) as client:
        return take_turns(lambda: run(80, executor=client), rounds=1).item()


if __name__ == "__main__":
    print(hardware())
    heading("Work", "Relative to", "Time")
    row(
        "With a checkpoint",
        "without",
        ratio(*take_turns(with_checkpoint, lambda: run(30, workers=1), rounds=3)),
    )
    seconds = take_turns(lambda: cheap_search(None), lambda: cheap_search(1), rounds=15)
    row("A cheap search, default workers", "workers=1", ratio(*seconds))
    seconds = np.array([[on_dask(1), on_dask(2)] for _ in range(5)])
    row("One Dask worker", "two", ratio(*seconds.T))
