"""A day in any spelling, beside its time in any other, gives the moments that pandas wrote."""

import io

import numpy as np
import pandas as pd
import pytest

import sbi_meta as sbi
from sbi_meta.times import dates

pytestmark = pytest.mark.filterwarnings("error")

MOMENTS = pd.date_range("2019-12-30 09:00", periods=700, freq="90min")
Y = np.arange(700) * 7 % 11 + 0.5
DAYS = [
    {"date": "%Y-%m-%d"},
    {"date": "%d/%m/%Y"},
    {"date": "%Y%m%d"},
    {"date": "%y%m%d"},
    {"date": "%d%m%Y"},
    {"date": "%Y%j"},
    {"year": "%Y", "doy": "%j"},
    {"day": "%d", "month": "%m", "year": "%Y"},
    {"YY": "%y", "MM": "%m", "DD": "%d"},
    {"date": "%Y%m%d%H%M"},  # The other columns only repeat its time.
]
TIMES = [
    {"hour": "%H", "minute": "%M"},
    {"time": "%H%M"},
    {"time": "%H%M%S"},
    {"time": "%H:%M"},
    {"time": "%I:%M:%S %p"},
]


def table(forms, moments=MOMENTS):
    return pd.DataFrame({name: moments.strftime(x) for name, x in forms.items()} | {"y": Y})


def read(frame):
    text = io.StringIO(frame.to_csv(index=False))
    return sbi.read_observations(text, columns="y", gaps="missing", row_order="date")


def assert_read(frame, moments=MOMENTS):
    found = read(frame.drop(17))
    np.testing.assert_array_equal(found["y"], np.where(np.arange(700) == 17, np.nan, Y))
    np.testing.assert_array_equal(found.dates, moments)


@pytest.mark.parametrize("time", TIMES, ids=str)
@pytest.mark.parametrize("day", DAYS, ids=str)
def test_a_day_beside_its_time(day, time):
    assert_read(table(day | time))


def test_seconds_and_unix_time():
    moments = pd.date_range("2020-02-28 23:00", periods=700, freq="15s")
    assert_read(table({"date": "%Y%m%d", "time": "%H%M%S"}, moments), moments)
    assert_read(table({"date": "%Y%m%d%H%M%S"}, moments), moments)
    assert_read(table({"hour": "%H"}, moments).assign(timestamp=moments.as_unit("s").asi8), moments)


def test_a_month_and_a_day_without_a_year_count_on_in_hours():
    moments = pd.date_range("2019-03-30", periods=700, freq="6h")
    found = read(table({"month": "%m", "day": "%d", "hour": "%H"}, moments).drop(17))
    assert found.times.tolist() == list(range(1, 701)) and np.isnan(found["y"][17])


def test_a_rare_months_name_that_alone_fills_the_first_rows():
    moments = pd.date_range("2020-01-01", periods=700, freq="90min")
    frame = table({"date": "%d %b %Y %H:%M"}, moments)
    assert_read(frame.replace("Jan", "gen", regex=True), moments)


@pytest.mark.parametrize(
    ("forms", "cell", "problem"),
    [
        ({"date": "%Y%m%d%H%M"}, "202002300900", "a date"),
        ({"date": "%Y%m%d%H%M"}, "201912311077", "a date"),
        ({"date": "%y%m%d", "time": "%H:%M"}, "10:77", "a time of day"),
        ({"date": "%Y-%m-%d", "time": "%H:%M"}, "", "a time of day"),
        ({"date": "%Y%m%d", "hour": "%H", "minute": "%M"}, "", "a time of day"),
    ],
)
@pytest.mark.parametrize("row", [0, 17])
def test_a_slip_is_named(forms, cell, problem, row):
    frame = table(forms)
    frame.iloc[row, -2] = cell
    with pytest.raises(ValueError, match=f"line {row + 2}: '{cell}' in column .* is not {problem}"):
        read(frame)


def test_fields_give_the_dates_that_pandas_accepts():
    grid = pd.MultiIndex.from_product([[1900, 2000, 2023, 2024], range(14), range(33)])
    fields = grid.to_frame(name=["year", "month", "day"])
    np.testing.assert_array_equal(
        dates.from_fields(*fields.to_numpy(float).T), pd.to_datetime(fields, errors="coerce")
    )
