"""Reading a CSV of simulations or observations: time beside pandas, memory by size, and refusals.

python benchmarks/reading.py [--megabytes 100]. It needs eleven times that much temporary space,
and reads peak memory from Linux's /proc.
"""

import argparse
import gzip
import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from timing import hardware, heading, ratio, row, take_turns, use_one_core

import sbi_meta as sbi
from sbi_meta import limits

PIECES = 1000


def write_csv(path, megabytes, decimals=None):
    """A hundred simulations, repeated until the file is large enough."""
    rng = np.random.default_rng(1)
    ll = -rng.gamma(2.0, size=(PIECES, 100))
    sbi.simll(ll if decimals is None else ll.round(decimals), rng.random(100)).save(path)
    rows = path.read_bytes().partition(b"\n")[2]
    with path.open("ab") as file:
        for _ in range(round(megabytes * 1e6 / len(rows)) - 1):
            file.write(rows)


def resident_bytes(field):
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition(field + ":")[2].split()[0])


def cost(path):
    """Seconds, and the rise in peak resident memory over the matrix's size."""
    before, start = resident_bytes("VmRSS"), time.perf_counter()
    s = sbi.read(path)
    return time.perf_counter() - start, (resident_bytes("VmHWM") - before) / s.ll.nbytes


def cost_in_new_process(path):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(cost, (path,))


def over_the_limits():
    """For each limit, the bytes of a file that is past it, or for a sparse file their number."""
    yield "File size", limits.MAX_FILE_BYTES + 1
    yield "Expansion, 1 MB of gzip", gzip.compress(b"0\n" * 5_000_000) * 100
    yield "Line length", b"1," * (limits.MAX_LINE_CHARACTERS // 2 + 1)
    names = [f"p{k}" for k in range(limits.MAX_PARAMETERS + 1)]
    yield "Parameters", pd.DataFrame(0.5, range(9), [*names, "ll"]).to_csv().encode()
    yield "Points", b"a,ll\n" + b"0.5,-1.5\n" * (limits.MAX_POINTS + 1)


def seconds_to_refuse(path, content):
    with path.open("wb") as file:
        (file.truncate if isinstance(content, int) else file.write)(content)
    start = time.perf_counter()
    try:
        sbi.read(path)
    except ValueError as error:
        if "over the limit" in str(error):
            return time.perf_counter() - start
    raise AssertionError(f"No limit refused {path}.")


def compare_times(path):
    """Hourly observations, which pandas is told how to date, and `read_observations` is not."""
    hours = pd.date_range("2005", periods=100_000, freq="h")
    y = np.random.default_rng(1).normal(size=len(hours)).round(4)
    parts = {name: getattr(hours, name) for name in ("year", "month", "day", "hour")}
    spellings = {"Unix time": ({"date": hours.as_unit("s").asi8}, {"unit": "s"})}
    spellings["year, month, day, hour"] = parts, {}
    for form in "%Y%m%d%H", "%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M":
        spellings[f"`{hours[749]:{form}}`"] = {"date": hours.strftime(form)}, {"format": form}
    heading("Times", "read_observations (s)", "pandas (s)", "Ratio")
    for label, (columns, how) in spellings.items():
        pd.DataFrame({**columns, "y": y}).to_csv(path, index=False)

        def by_pandas(how=how):
            frame = pd.read_csv(path)
            return pd.to_datetime(frame.date if how else frame[list(parts)], **how)

        assert (sbi.read_observations(path).dates == by_pandas()).all()
        ours, theirs = take_turns(lambda: sbi.read_observations(path), by_pandas)
        row(label, np.median(ours), np.median(theirs), ratio(ours, theirs))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, default=100)
    megabytes = parser.parse_args().megabytes
    use_one_core()
    print(f"{hardware()}, pandas {pd.__version__}; one core; {PIECES} pieces a simulation")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "simulations.csv"
        heading("Numbers", "MB", "read (s)", "pandas.read_csv (s)", "Ratio (target 1.5)")
        for label, decimals in ("17 digits", None), ("5 decimals", 5):
            write_csv(path, megabytes, decimals)
            ours, theirs = take_turns(lambda: sbi.read(path), lambda: pd.read_csv(path), rounds=15)
            size = round(path.stat().st_size / 1e6)
            row(label, size, np.median(ours), np.median(theirs), ratio(ours, theirs))

        heading("MB, 17 digits", "read (s)", "Seconds for 100 MB", "Memory / matrix (target 3)")
        for scale in 0.2, 1, 10:
            write_csv(path, scale * megabytes)
            seconds, memory = cost_in_new_process(path)
            size = path.stat().st_size / 1e6
            row(round(size), seconds, 100 * seconds / size, memory)

        compare_times(path)

        heading("Limit", "Refused after (s)")
        for label, content in over_the_limits():
            row(label, seconds_to_refuse(path, content))


if __name__ == "__main__":
    main()
