"""Downloads with footnotes, rarer spellings of time, and words in place of numbers."""

import io

import numpy as np
import pandas as pd
import pytest

import sbi_meta as sbi
from pomp_models.model import dated
from sbi_meta.io import ReadingWarning

pytestmark = pytest.mark.filterwarnings("error")

Y = [3, 5, 9, 14, 20, 17, 11, 6]


def eight(start, step, zone=None):
    return pd.date_range(start, periods=8, freq=step, tz=zone)


WEEKS, MONTHS = eight("2020-12-07", "7D"), eight("2020-09", "MS")
QUARTERS, HOURS = eight("2019-04", "QS"), eight("2021-01-06 21:00", "h")


def read(content, **options):
    return sbi.read_observations(io.StringIO(content), **options)


def rows(spelling, days, values=Y):
    """`a` is a row's date, and `z` six days later. The fiscal year `fy` starts in April."""
    return [
        f"{spelling},{y}\n".format(
            a=a,
            z=a + pd.Timedelta(days=6),
            half=(a.quarter + 1) // 2,
            fy=a.year - (a.month < 4),
            next=a.year + (a.month >= 4),
            yy=(a.year + (a.month >= 4)) % 100,
            fq=(a.quarter - 2) % 4 + 1,
            serial=(a.tz_localize(None) - pd.Timestamp("1899-12-30")).days,
        )
        for a, y in zip(days, values, strict=True)
    ]


def in_both_orders(heading, lines):
    yield read(f"{heading},cases\n" + "".join(lines))
    with pytest.warns(ReadingWarning, match="reversed"):
        found = read(f"{heading},cases\n" + "".join(lines[::-1]))
    yield found


def assert_clean(found):
    assert {name: y.tolist() for name, y in found.items()} == {"cases": Y}
    assert found.times.tolist() == list(range(1, 9))


@pytest.mark.parametrize(
    ("heading", "spelling", "days"),
    [
        ("week", "{a:%Y-%m-%d}/{z:%Y-%m-%d}", WEEKS),
        ("Reporting interval", "{a:%d/%m/%Y} - {z:%d/%m/%Y}", WEEKS),
        ("Period", "{a:%d %b %Y} to {z:%d %b %Y}", WEEKS),
        ("Period", "w/c {a:%d %b %Y}", WEEKS),
        ("Week ending", "{serial}", WEEKS),
        ("Week ending", "{a:%d %b %Y} [note 1]", WEEKS),
        ("Year,Epidemiological Week", "{a:%G,%V}", WEEKS),
        ("Year,Week #", "{a:%G,%V}", WEEKS),
        ("YEAR,ISO-YEAR,ISO-WEEK", "2020-21,{a:%G,%V}", WEEKS),
        ("Date", "{a:%d/%m/%y}", eight("1968-12-04", "7D")),
        ("Date", "{a:%d/%m/%y}", eight("1948-02-04", "7D")),
        ("Date", "{a:%d/%m/%y}", eight("1999-12-04", "7D")),
        ("Month", "{a:%b-%y}", eight("1939-09", "MS")),
        ("Fiscal Year,Year,Month", "{next},{a:%Y,%m}", MONTHS),
        ("Date", "{a:%Y.%m}", MONTHS),
        ("YYYYMM", "{a:%Y%m}", MONTHS),
        ("Perioden", "{a:%YMM%m}", MONTHS),
        ("year,month,decimal date", "{a:%Y,%m,%Y.%m}42", MONTHS),
        ("Quarter", "{a.quarter}Q{a:%y}", QUARTERS),
        ("Period", "Q{a.quarter} '{a:%y}", QUARTERS),
        ("Period", "{a:%Y} H{half}", eight("2017", "6MS")),
        ("TIME_PERIOD", "{a:%Y}-S{half}", eight("2017", "6MS")),
        ("period", "{a:%Y-%m-%dT%H}", HOURS),
        ("bar", "{a:%Y%m%d %H%M%S}", HOURS),
        ("<DATE>,<TIME>", "{a:%Y%m%d,%H%M%S}", eight("2021-01-06 09:45", "5min")),
        ("<DATE>,<TIME>", "{a:%Y%m%d,%H%M%S}", HOURS),
        ("Local time", "{a:%d.%m.%Y %H:%M:%S}.000 GMT+0100", HOURS),
        ("Datetime", "{a:%Y-%m-%d %H:%M} America/New_York", HOURS),
        ("when", "{a:%a %b %d %H:%M:%S %Y}", HOURS),
    ],
)
def test_rarer_spellings_give_their_dates(heading, spelling, days):
    for found in in_both_orders(heading, rows(spelling, days)):
        assert_clean(found)
        np.testing.assert_array_equal(found.dates, days)


@pytest.mark.parametrize(
    ("heading", "spelling", "days"),
    [
        ("Period", "Q{fq} FY{next}", QUARTERS),
        ("Period", "FY{yy} Q{fq}", QUARTERS),
        ("Period", "{fy}-{yy} Q{fq}", QUARTERS),
        ("Year,Quarter", "{fy}/{yy},Q{fq}", QUARTERS),
        ("Fiscal Year,Fiscal Quarter", "{next},{fq}", QUARTERS),
        ("Financial year", "{fy}/{yy:02}", eight("1996", "YS-APR")),
        ("Year", "{fy}-{yy:02}", eight("2003", "YS-APR")),  # These could be months, 13 apart.
        ("Season", "{fy}-{next}", eight("1964", "YS-APR")),
        ("Reported", "{a:%d-%b}", eight("2020-02-25", "D")),
        ("Date", "{a.day}-{a:%b}", WEEKS),
    ],
)
def test_fiscal_and_yearless_times_have_an_order_but_no_dates(heading, spelling, days):
    lines = rows(spelling, days)
    for found in in_both_orders(heading, lines):
        assert_clean(found)
        assert found.dates is None
    found = read(f"{heading},cases\n" + "".join(lines[:2] + lines[3:]), gaps="missing")
    np.testing.assert_array_equal(found["cases"], [3, 5, np.nan, *Y[3:]])


def test_a_model_is_not_given_fiscal_quarters_as_dates():
    readings = dated.date_readings(["Q4 FY2020", "Q1 FY2021"])
    assert dated.timeline_of(readings).dates is None
    assert dated.labelled(np.array([1.0, 2.0]), readings).dates is None


@pytest.mark.parametrize("start", ["2021-03-13 22:00", "2021-11-06 22:00"])
def test_a_change_to_or_from_summer_time_is_no_gap(start):
    lines = rows("{a:%Y-%m-%d %H:%M %Z}", eight(start, "h", "America/New_York"))
    assert_clean(read("Datetime,cases\n" + "".join(lines)))


def test_seconds_beside_a_date_are_no_time_of_day():
    lines = "".join(f"2021-01-06,{3600 * k},{y}\n" for k, y in enumerate(Y))
    assert read("date,time,cases\n" + lines).times.tolist() == list(range(0, 28_800, 3600))


def test_the_date_of_an_update_is_not_the_time():
    lines = [f"{2010 + k},2022-01-{20 - k},{y}\n" for k, y in enumerate(Y)]
    found = read("Period,DateModified,cases\n" + "".join(lines))
    assert found["cases"].tolist() == Y and found.times.tolist() == list(range(2010, 2018))


@pytest.mark.parametrize(
    ("heading", "labels", "wrong"),
    [
        ("Term", ["Fall 2021", "Spring 2021", "Fall 2020", "Spring 2020"], "line 3"),
        ("Report", [f"day {k} of 2021 in all" for k in (4, 3, 2, 1)], "line 2"),
        ("YYYYMM", [202011, 202012, 202013, 202101], "line 4: '2020-13'"),
    ],
)
def test_times_in_no_known_spelling_are_neither_split_nor_passed_over(heading, labels, wrong):
    content = f"{heading},cases\n" + "".join(f"{x},{Y[k]}\n" for k, x in enumerate(labels))
    with pytest.raises(ValueError, match=f"{wrong}.* in column {heading} .*--row-order file"):
        read(content)
    assert read(content, row_order="file")["cases"].tolist() == Y[:4]


def test_a_wide_tables_labels_may_hold_a_year():
    lines = "".join(f"Tract {k} (2020 border),3,5,{k}\n" for k in range(5))
    found = read("area,2018,2019,2020\n" + lines, unit="Tract 4 (2020 border)")
    assert found["value"].tolist() == [3, 5, 4]


WEEKLY = "date,cases\n" + "".join(rows("{a:%Y-%m-%d}", WEEKS))


@pytest.mark.parametrize(
    "notes",
    [
        "Source: a health agency\n",
        ",\nFigures are provisional.,\n1. Counted by date of onset.,\n",
        "\nSource:,Agency\nLast updated:,4 March 2021\n",
        "\nCopyright 2021 A. N. Author\n",
        '"---"\n' + '"Query: deaths, 1999 to 2020"\n' * 40,
    ],
)
def test_notes_below_a_table_are_passed_over_aloud(notes):
    with pytest.warns(ReadingWarning, match=r"line 1[01]: .* taken for notes"):
        assert_clean(read(WEEKLY + notes))


@pytest.mark.parametrize("notes", ["Source: a health agency\n", "Source:,Agency\n"])
def test_words_between_rows_are_no_notes(notes):
    with pytest.raises(ValueError, match="line 10"):
        read(WEEKLY + notes + "2021-02-01,4\n")


def test_a_last_row_without_numbers_is_still_a_row():
    content = "town,date,cases\nSt Ives,2021-01-04,7\nSt Ives,2021-01-11,9\nSt Ives,2021-01-18,"
    np.testing.assert_array_equal(read(content + "\n")["cases"], [7, 9, np.nan])
    for faulty in content + "withheld\n", "y\n1.5\n2.5\nwithheld\n":
        with pytest.raises(ValueError, match="line 4: 'withheld'"):
            read(faulty)


@pytest.mark.parametrize("word", ["<5", "ND", "..", "-", "[x]", "*", "Suppressed"])
def test_a_word_is_missing_only_once_it_is_named(word):
    content = "date,cases\n" + "".join(rows("{a:%Y-%m-%d}", WEEKS, [word] * 5 + Y[5:]))
    with pytest.raises(ValueError, match=r"line 2.*--missing '") as caught:
        read(content)
    assert ("bias" in str(caught.value)) == (word == "<5")
    np.testing.assert_array_equal(read(content, missing=word)["cases"], [np.nan] * 5 + Y[5:])
    s = sbi.read(io.StringIO(f"a,ll\n0.5,-1.5\n0.7,{word}\n0.9,-2.5\n"), missing=[word, -999])
    assert s.failed.tolist() == [False, True, False]


def test_missing_values_at_the_top_of_a_lone_column_are_no_heading():
    with pytest.raises(ValueError, match="line 2"):
        read("y\n*\n*\n7\n9\n")
    np.testing.assert_array_equal(read("y\nND\n7\n9\n", missing="ND")["y"], [np.nan, 7, 9])


def test_prices_may_carry_their_currency():
    found = read('a,b\n$1.50,-£2\n"$1,200.25",3 €\n')
    assert [y.tolist() for y in found.values()] == [[1.5, 1200.25], [-2, 3]]


@pytest.mark.parametrize(
    "content",
    [
        "town,week,cases\nEly,1,3\nEly,2,5\nEly,3,9\nTotal,1,7\nTotal,2,8\nTotal,3,12\n",
        "town,2018,2019,2020\nEly,3,5,9\nTotal,7,8,12\n",
    ],
)
def test_a_total_with_a_series_of_its_own_is_a_unit(content):
    assert [y.tolist() for y in read(content, unit="Ely").values()] == [[3, 5, 9]]
