"""Times under headings in any language, and weeks beside the year of one of their days."""

import io

import numpy as np
import pandas as pd
import pytest

import sbi_meta as sbi
from sbi_meta.io import ReadingWarning

pytestmark = pytest.mark.filterwarnings("error")

WEEKS = pd.date_range("2020-10-05", periods=70, freq="7D")
MONTHS = pd.date_range("2018-07", periods=30, freq="MS")
DAYS = pd.date_range("2019-11-10", periods=130)
Y = np.random.default_rng(1).integers(1, 900, 130).astype(float)


def table(header, spelling, days, units=("",)):
    """The first unit has the values `Y`."""
    return [header] + [
        f"{spelling.format(a=a, unit=unit, unix=a.value // 10**9)},{y + 1000 * k:g}"
        for a, y in zip(days, Y, strict=False)
        for k, unit in enumerate(units)
    ]


def read(lines, **options):
    return sbi.read_observations(io.StringIO("\n".join([*lines, ""])), **options)


def backwards_with_a_gap(lines):
    return lines[:1] + lines[:8:-1] + lines[7:0:-1]


def assert_mended(found, days):
    assert list(found) == ["n"]
    np.testing.assert_array_equal(found["n"], np.r_[Y[:7], np.nan, Y[8 : len(days)]])
    np.testing.assert_array_equal(found.dates, days)


@pytest.mark.parametrize(
    ("header", "spelling", "days"),
    [
        ("연도,주차,n", "{a:%G,%V}", WEEKS),
        ("rok,tyden,n", "{a:%G,%V}", WEEKS),
        ("Μήνας,Έτος,n", "{a:%m,%Y}", MONTHS),
        ("месяц,день,год,n", "{a:%m,%d,%Y}", DAYS),
    ],
)
def test_parts_of_a_date_are_known_by_their_numbers(header, spelling, days):
    lines = backwards_with_a_gap(table(header, spelling, days))
    options = {"row_order": "date", "gaps": "missing"}
    with pytest.warns(ReadingWarning, match="was read as the (week|month) of the year"):
        assert_mended(read(lines, **options), days)
    parts = sorted(header.split(",")[:-1], key=lambda x: x == "день")
    assert_mended(read(lines, time_column=parts, **options), days)


@pytest.mark.parametrize(
    ("header", "spelling", "days"),
    [
        ("year,time,n", "{a:%G,%V}", WEEKS),
        ("year,time,n", "{a:%Y,%m}", MONTHS),
        ("Yil,Ay,n", "{a:%Y,%b}", MONTHS),
        ("geo,SEM_NOT,n", "BR,{a:%G%V}", WEEKS),
        ("tid,n", "{a:%y%m}", MONTHS),
        ("tid,n", "{a:%y%m}", MONTHS - pd.DateOffset(years=20)),
        ("tid,n", "{a:%Y}{a.quarter}", pd.date_range("1997-07", periods=22, freq="QS")),
        ("symbol,bar,n", "IBM,{unix}", DAYS),
    ],
)
def test_times_that_can_be_nothing_else(header, spelling, days):
    lines = backwards_with_a_gap(table(header, spelling, days))
    assert_mended(read(lines, row_order="date", gaps="missing"), days)


@pytest.mark.parametrize("units", [range(1, 13), range(1, 53), ["Omsk", "Tver"]])
def test_units_that_are_there_every_year_are_no_months_or_weeks(units):
    years = pd.date_range("2001", periods=6, freq="YS")
    lines = table("год,где,n", "{a:%Y},{unit}", years, units)
    with pytest.raises(ValueError, match="several units, by где"):
        read(lines)
    assert read(lines, unit=units[0])["n"].tolist() == Y[:6].tolist()


@pytest.mark.parametrize("by_time", [True, False])
def test_codes_that_cross_a_count_are_pointed_out(by_time):
    header, *rows = table("dpi,animal,n", "{a.day},{unit}", DAYS[:14], [1, 2, 3])
    rows = rows if by_time else sorted(rows, key=lambda row: row.split(",")[1])
    with pytest.warns(ReadingWarning, match="several units, by animal"):
        read([header, *rows])


def test_a_time_is_found_beside_a_chosen_column():
    lines = backwards_with_a_gap(table("site,study_day,n", "x,{a.day}", DAYS[:20]))
    found = read(lines, columns="n", row_order="date", gaps="missing")
    np.testing.assert_array_equal(found["n"], np.r_[Y[:7], np.nan, Y[8:20]])


@pytest.mark.parametrize("header", ["S,I,n", "2000,1,7"])
@pytest.mark.parametrize("steps", [[-1, 1], [-4, -5, -6]])
def test_counts_near_two_thousand_are_no_years(header, steps):
    S = 2000 + np.cumsum(np.resize(steps, 30))
    found = read([header, *(f"{x},{2 + k // 5},{Y[k]:g}" for k, x in enumerate(S))])
    assert len(found) == 3 and next(iter(found.values()))[-30:].tolist() == S.tolist()


def test_thirty_one_provinces_are_no_days():
    lines = table("year,month,sheng,n", "{a:%Y,%m},{unit}", MONTHS, range(1, 32))
    assert read(lines, unit=1)["n"].tolist() == Y[:30].tolist()


def test_codes_that_look_like_years_stay_units():
    lines = table("mouse,day,n", "{unit},{a.day}", DAYS[22:34], [2001, 2002, 2003])
    assert read(lines, unit=2001)["n"].tolist() == Y[:12].tolist()


@pytest.mark.parametrize("spelling", ["{a:%j}", "Viikko {a:%j}", "0.{a:%j}", "108/{a:%m/%d}"])
def test_a_count_that_would_change_the_series_is_pointed_out(spelling):
    lines = table("Aika,n", spelling, DAYS[:20])
    assert read(lines)["n"].tolist() == Y[:20].tolist()
    for odd in lines[:1] + lines[:0:-1], lines[:8] + lines[9:], lines + lines[1:]:
        with pytest.warns(ReadingWarning, match="column Aika counts as a time does"):
            read(odd)
        assert len(read(odd, row_order="file")["n"]) == len(odd) - 1


@pytest.mark.parametrize("weekday", range(7))
@pytest.mark.parametrize(("header", "spelling"), [("year,week", "%Y,%V"), ("week", "%Y-W%V")])
def test_a_week_may_have_the_year_of_any_of_its_days(weekday, header, spelling):
    mondays = pd.date_range("2018-12-31", "2022-01-31", freq="7D")
    rows = [f"{a + pd.Timedelta(days=weekday):{spelling}},{k}" for k, a in enumerate(mondays)]
    for lines in rows, rows[::-1]:
        found = read([f"{header},n", *lines], row_order="date")
        assert found["n"].tolist() == list(range(len(mondays)))
        np.testing.assert_array_equal(found.dates, mondays)


def test_the_halves_of_a_week_that_new_year_splits_are_no_weeks():
    with pytest.raises(ValueError, match=r"line 4.*odd days at the turn"):
        read(["year,week,n", "2020,52,7", "2020,53,4", "2021,53,3", "2021,1,7"])


def test_a_first_quarter_keeps_its_year():
    found = read(["quarter,n", "2019Q1,7", "2020Q2,4", "2020Q3,3", "2020Q4,5"], gaps="close")
    assert found.times.tolist() == [1, 6, 7, 8]
