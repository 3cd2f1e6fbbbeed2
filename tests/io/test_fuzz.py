"""Mutated files give data or a clear error, and nothing else.

For a long run: ``python tests/io/test_fuzz.py SECONDS [SEED]``, under ``ulimit -v``.
"""

import contextlib
import gzip
import io
import random
import re
import struct
import sys
import time
import traceback
import warnings
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

import pomp_models as pm
import sbi_meta as sbi
from pomp_models.model.dated import one_step_a_row
from sbi_meta.io import ReadingWarning
from sbi_meta.io.text import table as text_table

HERE = Path(__file__).parent
_CELLS = (
    "|NA|inf|-inf|1e308|-1e308|1e-320|0|-0|1|53|54|2020|202053|20200229|1600000000|43900|1e19|0.5"
    "|1,5|2020-W53|2020-13|9999-12-31|0000-00-00|31/12/99|01/02/2020|2020Q4|Jan|25:61|09:30|Week 3"
    "|2020-01-06T23:59:60+99:99|date|year|week|month|day|hour|time|town|ll|ll_1|piece|sim|case|iid"
    "|weight|log(a)|logit[1,0](a)|log[a,b](c)|Total|#|\"|'|\N{SUPERSCRIPT TWO}|\u0667|\x1f|\xa0"
    "|-999|mg|(%)|<5|$3|2019/20|FY21 Q1|28-Jan|29-Feb|1Q68|2020-S1|1 Jan 2020 to 7 Jan 2020|93000"
    "|Source: x|fiscal year|updated|2020-01-06 02:00 EDT|2020.1|3 days 08:00:00|20.02.|Q42010"
)
CELLS = _CELLS.split("|")
OPTIONS = {
    "columns": [1, 2, "cases"],
    "unit": ["London", 1],
    "unit_column": [1, 2],
    "time_column": [1, 2, [1, 2], [2, 1, 3], "none"],
    "time_format": ["dmy", "ymd", "month", "iso-week", "52-week", "quarter", "year"],
    "gaps": ["missing", "close"],
    "row_order": ["date", "file"],
    "empty_rows": ["missing"],
    "header": [True, False],
    "decimal": [","],
    "missing": [-999, 0, "none", "<5"],
}


def samples():
    folders = [HERE / name for name in ("published", "saved_by_r", "stored")]
    found = [path.read_bytes() for folder in folders for path in sorted(folder.iterdir())]
    found = [gzip.decompress(x) if x.startswith(b"\x1f\x8b") else x for x in found]
    frame = pd.read_csv(HERE / "published" / "long_by_date.csv", parse_dates=["date"])
    found.append(frame.pivot(index="town", columns="date", values="cases").to_csv().encode())
    found.append(b"town,code,2018,2019,2020,Total\nLondon,1,3,5,9,17\nEly,2,1,0,4,5\n")
    found.append(b"year,Jan,Feb,Mar,Apr,May,Jun\n2019,3,5,9,4,2,1\n2020,1,0,4,7,7,2\n")
    found.append(b"year,Oct,Nov,Dec,Jan,Feb,Mar\n2020,3,5,9,4,2,1\n2019,1,0,4,7,7,2\n")
    found.append(b"date,y\n2019,1\n2020,2\n2019 Q4,3\n2020 Q1,4\n2019-12,5\n2020-01,6\n2020-02,7\n")
    found.append(b"day,hour,y\n1,22,3\n1,23,5\n2,0,4\n2,1,8\n2,3,1\n")
    found.append(b"year,sex,y\n" + b"2007,f,3\n2009,m,5\n2007,f,4\n2008,m,8\n2009,m,1\n" * 2)
    hours = pd.date_range("2020-02-28 20:30", periods=8, freq="h")
    for heading, form in [
        ("date,time", "%y%m%d,%H%M%S"),
        ("date,time", "%Y%m%d,%H:%M"),
        ("year,month,day,hour,minute", "%Y,%m,%d,%H,%M"),
        ("datetime", "%Y%m%d%H%M"),
    ]:
        found.append("\n".join([f"{heading},y", *hours.strftime(f"{form},%H.5")]).encode())
    np.save(file := io.BytesIO(), np.eye(3))
    found.append(file.getvalue())
    for kind in "stata", "parquet", "feather", "excel":
        with contextlib.suppress(ImportError):
            getattr(frame, f"to_{kind}")(file := io.BytesIO())
            found.append(file.getvalue())
    return found


def mutated(data, rng):
    if data.isascii() and b"\0" not in data and rng.random() < 0.9:
        rows = [line.split(",") for line in data.decode().splitlines()]
        for _ in range(rng.randint(1, 4)):
            row, k, cell = rng.choice(rows[:1] * 5 + rows), rng.randrange(4), rng.choice(CELLS)
            match rng.randrange(7):
                case 0:
                    rows.insert(rng.randrange(len(rows)), list(row))
                case 1:
                    rows = rows[: rng.randint(1, len(rows))]
                case 2:
                    rows = [x[:k] + x[k + 1 :] or [""] for x in rows]
                case 3:
                    form = rng.choice(["{0}", "{0}{1}", "{1}"])
                    rows = [
                        [*x[:k], form.format(cell, m) if m else rng.choice(CELLS), *x[k:]]
                        for m, x in enumerate(rows)
                    ]
                case _:
                    row[k % len(row)] = cell
        return "".join(",".join(row) + "\n" for row in rows).encode()
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        place = rng.randrange(len(data))
        data[place : place + rng.choice([1, 1, 1, 9])] = rng.choice([rng.randbytes(1), b"\x7f"])
    return bytes(data)


def as_model(file):
    """A data frame's own way into a model."""
    try:
        frame = pd.read_csv(file, index_col=False)
    except (ValueError, Warning):
        return
    with contextlib.suppress(pm.ModelError), warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.DataWarning)
        one_step_a_row(frame)
        one_step_a_row(frame.set_index([*frame.columns[:2]]).assign(y=1.0).y)


def attempt(data, reader, options):
    with warnings.catch_warnings(action="error"):
        for category in ReadingWarning, ResourceWarning:
            warnings.simplefilter("ignore", category)
        try:
            found = reader(io.BytesIO(data), **options)
        except ImportError as error:
            assert "pip install" in str(error)
        except ValueError as error:
            assert re.search(r"the stream|--[a-z]", str(error)), f"Unclear: {error}"
        else:
            if reader is sbi.read_observations:
                assert all(len(y) == len(found.times) for y in found.values())
                assert (np.diff(found.times) > 0).all()


def cases(seed):
    rng, files = random.Random(seed), samples()
    while True:
        reader = rng.choice([sbi.read, sbi.read_observations, sbi.read_panel, as_model])
        takes_options = reader in (sbi.read_observations, sbi.read_panel)
        names = rng.sample(sorted(OPTIONS), rng.choice([0, 0, 1, 2]) * takes_options)
        yield mutated(rng.choice(files), rng), reader, {x: rng.choice(OPTIONS[x]) for x in names}


@pytest.mark.parametrize("arrow_from", [0, 10**9])
def test_mutated_files(monkeypatch, arrow_from):
    monkeypatch.setattr(text_table, "ARROW_FROM", arrow_from)
    for _, case in zip(range(400), cases(arrow_from), strict=False):
        attempt(*case)


def test_years_that_are_infinite():
    attempt(b"year,week,y\n-inf,1,3\n-inf,2,5\n-inf,3,9\n", sbi.read_observations, {})


def test_a_first_column_of_infinities_is_no_time():
    attempt(b"a,b\n1e999,0.5\n1e999,0.5\n", sbi.read_observations, {})


def test_a_unit_cannot_be_chosen_from_years_by_months():
    with pytest.raises(ValueError, match=r"no unit '1'.*--unit-column"):
        sbi.read_panel(io.BytesIO(b"year,Jan,Feb,Mar,Apr,May,Jun\n2019,3,5,9,4,2,1\n"), unit=1)


@pytest.mark.filterwarnings("error")
def test_a_date_from_r_beyond_every_calendar():
    day = struct.pack(">d", 18322)
    (data,) = [x for x in samples() if x.startswith(b"X\n") and b"Date" in x and day in x]
    with pytest.raises(ValueError, match=r"row 3.*not a date"):
        sbi.read_observations(io.BytesIO(data.replace(day, struct.pack(">d", 1e307))))


def test_an_r_vector_that_claims_more_than_the_memory(monkeypatch):
    monkeypatch.setattr("sbi_meta.io.r_files.parse_data", Mock(side_effect=MemoryError))
    with pytest.raises(ValueError, match="damaged, or cannot be read"):
        sbi.read(io.BytesIO(b"A\n3\n262658\n197888\n5\nUTF-8\n14\n2000000000\n0.5\n"))


def test_a_step_near_the_largest_number():
    content = b"month,y,hh,week,d\n00,5,5,2019.3,Nov\n00,6,1e308,2019.4,Nov\n00,5,8,2019.5,Nov\n"
    attempt(content, sbi.read_observations, {"time_column": [2, 1, 3]})


def test_a_decimal_comma_that_is_also_the_delimiter():
    found = sbi.read_observations(io.BytesIO(b"a,b\n5,2\n3,4\n"), decimal=",", delimiter=",")
    assert [y.tolist() for y in found.values()] == [[5, 3], [2, 4]]


def test_a_time_near_the_largest_number():
    attempt(b"t,y\n1,5\n2.7,7\n7,2\n1e308,6\n", sbi.read_observations, {"time_column": "t"})


def test_a_feather_file_whose_text_points_outside_it():
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"town": ["abc", "defgh", "ij"], "y": [1.5, 2.5, 3.5]})
    frame.to_feather(file := io.BytesIO(), compression="uncompressed")
    data = file.getvalue()
    for form in "<4i", "<4q":  # By the version of pandas.
        data = data.replace(struct.pack(form, 0, 3, 8, 10), struct.pack(form, 0, 3, 99, 10))
    with pytest.raises(ValueError, match=r"damaged.*[Oo]ffset"):
        sbi.read_observations(io.BytesIO(data))


if __name__ == "__main__":
    end, seen = time.monotonic() + float(sys.argv[1]), set()
    for count, case in enumerate(cases(sys.argv[-1])):
        text_table.ARROW_FROM, start = count % 2 * 10**12, time.monotonic()
        try:
            attempt(*case)
            assert time.monotonic() < start + 3, "Slow."
        except Exception as error:
            frames = traceback.extract_tb((error.__context__ or error).__traceback__)
            where = [(x.filename, x.lineno) for x in frames if "sbi_meta" in x.filename][-1:]
            if str(where) not in seen:
                seen.add(str(where))
                print(where, repr(error)[:200], case[1].__name__, case[2], case[0][:200], "\n")
        if start > end:
            sys.exit(print(f"{count:,} files, {len(seen)} kinds of fault.") or bool(seen))
