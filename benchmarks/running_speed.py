"""What a checkpoint costs, and what a second Dask worker gains, with simulations of 50 ms."""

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


def cluster(workers):
    return LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )


if __name__ == "__main__":
    print(hardware())
    heading("Work", "Relative to", "Time")
    row(
        "With a checkpoint",
        "without",
        ratio(*take_turns(with_checkpoint, lambda: run(30, workers=1), rounds=3)),
    )
    with cluster(1) as one, cluster(2) as two, Client(one) as first, Client(two) as second:
        jobs = [lambda c=client: run(80, executor=c) for client in (first, second)]
        row("One Dask worker", "two", ratio(*take_turns(*jobs, rounds=3)))
