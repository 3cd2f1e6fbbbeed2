"""Values that R, Stata and Excel store in forms of their own."""

import io

import numpy as np
import pandas as pd
import pytest

import sbi_meta as sbi
from sbi_meta.io import ReadingWarning

pytestmark = pytest.mark.filterwarnings("error")


def words(*values):
    return np.array(values, ">i4").tobytes()


def strings(*texts):
    return words(16, len(texts)) + b"".join(words(0x40009, len(x)) + x.encode() for x in texts)


def with_attributes(kind, size, body, attributes):
    """In R's serialisation: an object, and the list of its attributes."""
    pairs = (words(0x402, 1, 0x40009, len(x)) + x.encode() + y for x, y in attributes.items())
    return words(kind | 0x200, size) + body + b"".join(pairs) + words(254)


def doubles(values, **attributes):
    body = values.astype(values.dtype.newbyteorder(">")).tobytes()
    attributes = {name.rstrip("_"): strings(*x) for name, x in attributes.items()}
    return with_attributes(14, len(values), body, attributes)


def rds(**columns):
    attributes = {"names": strings(*columns), "class": strings("data.frame")}
    frame = with_attributes(19, len(columns), b"".join(columns.values()), attributes)
    return io.BytesIO(b"X\n" + words(2, 0x40300, 0x20300) + frame)


def test_integer64_holds_integers():
    values = np.array([5, -3, np.iinfo(np.int64).min, 2**40], np.int64)
    found = sbi.read_observations(rds(n=doubles(values, class_=["integer64"])))
    np.testing.assert_array_equal(found["n"], [5, -3, np.nan, 2**40])


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Tokyo", "America/Denver", "UTC"])
def test_posixct_keeps_its_local_dates(zone):
    days = pd.date_range("2021-03-10", periods=25)
    seconds = days.tz_localize(zone).as_unit("s").asi8.astype(float)
    date = doubles(seconds, class_=["POSIXct", "POSIXt"], tzone=[zone])
    found = sbi.read_observations(rds(date=date, y=doubles(np.sqrt(seconds), units=["m"])))
    np.testing.assert_array_equal(found.dates, days)


def stata(values, labels):
    file = io.BytesIO()
    pd.DataFrame({"n": values}).to_stata(file, write_index=False, value_labels={"n": labels})
    return io.BytesIO(file.getvalue())


def test_stata_labels_hide_no_numbers():
    for values in [0, 3, 0, 7], [0, 0, 0, 0]:
        assert sbi.read_observations(stata(values, {0: "none"}))["n"].tolist() == values
    found = sbi.read_observations(stata([0, 3, -9], {0: "none", -9: "missing"}))
    np.testing.assert_array_equal(found["n"], [0, 3, np.nan])
    with pytest.warns(ReadingWarning, match="'refused' is 8 in n.*--missing"):
        assert sbi.read_observations(stata([2, 8, 1], {8: "refused"}))["n"].tolist() == [2, 8, 1]


def workbook(rows, epoch=None):
    book, file = pytest.importorskip("openpyxl").Workbook(), io.BytesIO()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    book.save(file)
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize("epoch", ["1899-12-30", "1904-01-01"])
def test_serial_dates_count_from_the_workbooks_own_day(epoch):
    days, start = pd.date_range("2021-03-01", periods=4), pd.Timestamp(epoch)
    rows = [["date", "y"], *([(day - start).days, 1.5] for day in days)]
    found = sbi.read_observations(workbook(rows, start.to_pydatetime()))
    np.testing.assert_array_equal(found.dates, days)


def test_a_formula_without_a_value_is_pointed_out():
    rows = [["week", "y"], [1, 2.5], [2, "=B2*2"], [3, None], [4, 1.5]]
    with pytest.warns(ReadingWarning, match="formulas in B3 have no stored value"):
        sbi.read_observations(workbook(rows))
