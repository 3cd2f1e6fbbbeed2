"""Every spelling and layout of a series gives its values in order of time, or a message."""

import contextlib
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sbi_meta as sbi
from sbi_meta.io import ReadingWarning
from sbi_meta.times.timeline import Timeline

pytestmark = pytest.mark.filterwarnings("error")
PUBLISHED = Path(__file__).parent / "published"
NAN = np.nan


def read(content, **options):
    return sbi.read_observations(io.StringIO(content), **options)


def by_pandas(name):
    return pd.read_csv(PUBLISHED / name)


@pytest.mark.parametrize("name", ["long_by_date.csv", "long_by_town.csv"])
def test_two_towns_are_never_one_series(name):
    for order in (None, "date", "file"):
        with pytest.raises(ValueError, match=r"by town: London, Hastings.*--unit.*--panel"):
            sbi.read_observations(PUBLISHED / name, row_order=order)
    panel = sbi.read_panel(PUBLISHED / name)
    for town, rows in by_pandas(name).groupby("town"):
        for found in panel[town], sbi.read_observations(PUBLISHED / name, unit=town.lower()):
            assert list(found) == ["cases"] and found["cases"].tolist() == rows.cases.tolist()
            assert found.times.tolist() == list(range(1, 13))
    with pytest.raises(ValueError, match="did you mean 'London'"):
        sbi.read_observations(PUBLISHED / name, unit="Londn")


def test_published_weeks():
    for name in "ecdc_yearweek.csv", "year_week_cols.csv":
        ((column, y),) = sbi.read_observations(PUBLISHED / name).items()
        assert column == "cases" and y.tolist() == by_pandas(name).cases.tolist()
    with pytest.warns(ReadingWarning, match="reversed"):
        y = sbi.read_observations(PUBLISHED / "isoweek_newest_first.csv")["cases"]
    assert y.tolist() == by_pandas("isoweek_newest_first.csv").cases.tolist()[::-1]


def test_a_missing_week_is_a_missing_observation():
    given = by_pandas("week_missing.csv").cases.to_numpy(float)
    with pytest.warns(ReadingWarning, match="1 missing observation.*2020-02-10"):
        found = sbi.read_observations(PUBLISHED / "week_missing.csv")
    np.testing.assert_array_equal(found["cases"], np.insert(given, 5, NAN))
    np.testing.assert_array_equal(found.dates, pd.date_range("2020-01-06", periods=12, freq="7D"))
    closed = sbi.read_observations(PUBLISHED / "week_missing.csv", gaps="close")
    assert closed["cases"].tolist() == given.tolist() and closed.times[4:6].tolist() == [5, 7]


def test_prices_under_several_rows_of_headings():
    expected = pd.read_csv(PUBLISHED / "yfinance.csv", skiprows=[1, 2]).Close.tolist()
    found = sbi.read_observations(PUBLISHED / "yfinance.csv", columns="Close")
    assert found["Close"].tolist() == expected
    rows = "2020-01-06,1.5,2.5,3.5,4.5\n2020-01-07,5.5,6.5,7.5,8.5\n"
    head = "Price,Close,Close,Open,Open\nTicker,A,B,A,B\n"
    for index in "Date,,,,\n", "":
        assert read(head + index + rows, columns="Close B")["Close B"].tolist() == [2.5, 6.5]
    one = read("Price,Close\nTicker,A\nDate,\n2020-01-06,1.5\n2020-01-07,2.5\n")
    assert list(one) == ["Close"]


SPELLINGS = {
    "7D": {
        "week": ["%G-W%V", "%GW%V", "%G-%V", "%G%V", "W%V %G", "Week %V %G", "%V/%G", "%G.%V"],
        "Week": ["%g%V", "%V%G", "'%G-%V", '"=""%G-%V"""', "%G-W%V (%d %b)", "Week %V (%d %b %Y)"],
        "yyww": ["%g%V"],
        "epiweek": ["%g-W%V", "%V/%g", "%G Epi Week %V", "%G年第%V周"],
        "season,week": ["2020/21,%V", "2020-2021,W%V"],
        "yr,wk": ["%g,%V"],
        "ANO,SEM": ["%G,%V"],
        "Meldewoche": ["%G-KW%V", "KW %V/%G", "%G_%V"],
        "period": ["%G-W%V-1", "%G-%V", "%G%V"],
        "year,week": ["%G,%V", "%G,W%V"],
        "week,year": ["%V,%G"],
        "ISO_YEAR,ISO_WEEK": ["%G,%V"],
        "date,year,week": ["%Y-%m-%d,%G,%V"],
        "day,month,year": ["%d,%m,%Y", "%d,%b,%Y"],
        "week_ending": ["%d/%m/%Y", "%m/%d/%y", "%Y%m%d", "%d-%b-%y", "%Y-%m-%dT00:00:00+09:00"],
        "time": ["unix", "unix ms"],
        "date": ["serial", "unix"],
    },
    "MS": {
        "month": ["%Y-%m", "%Y%m", "%YM%m", "%b-%y", "%B %Y", "%m/%Y", "%m/%y"],
        "Month": ["%y%m", "%m%Y", "%b '%y"],
        "date": ["%d/%m/%Y", "%m/%d/%Y", "%Y:%m", "%m/%y"],
        "Month,Year": ["%m,%Y", "%B,%Y"],
        "Year,Period": ["%Y,M%m"],
    },
    "ME": {"date": ["%Y-%m-%d"]},
    "BME": {"date": ["%Y-%m-%d"]},
    "QS": {
        "quarter": ["%YQ{q}", "%Y-Q{q}", "Q{q} %Y", "{q}Q%Y", "%Y{q}", "%Y-{q}", "%Y {roman}"],
        "date": ["%Y-{q}", "%Y:0{q}", "%Y.{q}", "%Y{q}"],
        "yyyyq": ["%Y{q}"],
        "year,quarter": ["%Y,{q}", "%Y,Q{q}", "%Y,{roman}"],
    },
    "YS": {"year": ["%Y"], "date": ["%Y-%m-%d"]},
    "D": {
        "date": ["%d.%m.%Y", "%m/%d/%Y", "%d%m%Y", "%y/%m/%d", "%y%m%d", "%Y-%j", "%Y%j"],
        "Date": ["%d/%m", "%m/%d", "%B %d", "%d%b%Y:00:00:00", '"%a, %d %b %Y 00:00:00 GMT"'],
        "timestamp": ["unix"],
        "year,doy": ["%Y,%j"],
        "month,day": ["%m,%d", "%B,%d"],
        "Y,M,D": ["%Y,%m,%d"],
        "yy,mm,dd": ["%y,%m,%d"],
        "day,mon,year": ["%d,%m,%Y"],
        "year,week,weekday": ["%G,%V,%u"],
    },
    "10min": {
        "date,hour,minute": ["%Y-%m-%d,%H,%M"],
        "YY,MM,DD,hh,mm": ["%Y,%m,%d,%H,%M"],
    },
    "h": {
        "Date,Time": ["%Y-%m-%d,%H:%M", "%Y-%m-%d,%H%M"],
        "date,hour": ["%d/%m/%Y,%H"],
        "timestamp": ["%Y%m%d%H%M", "%Y-%m-%d %I:%M %p"],
    },
}


def spelled(day, spelling):
    seconds = day.value // 10**9
    numbers = {"unix": seconds, "unix ms": 1000 * seconds, "serial": 25569 + seconds // 86400}
    roman = ["I", "II", "III", "IV"][day.quarter - 1]
    return numbers.get(spelling) or day.strftime(spelling.format(q=day.quarter, roman=roman))


@pytest.mark.parametrize(
    ("step", "heading", "spelling"),
    [(x, h, s) for x, headed in SPELLINGS.items() for h, found in headed.items() for s in found],
)
def test_each_spelling_in_either_order_with_and_without_a_gap(step, heading, spelling):
    days = pd.date_range("2020-11-23", periods=30, freq=step)  # 2020 has a week 53.
    y = np.arange(30.0) ** 2
    for gaps in [], [5], [6, 7]:
        kept = np.delete(np.arange(30), gaps)
        rows = [f"{spelled(days[k], spelling)},{y[k]:g}\n" for k in kept]
        expected = np.where(np.isin(np.arange(30), gaps), NAN, y)
        for lines in rows, rows[::-1]:
            found = read(f"{heading},cases\n" + "".join(lines), gaps="missing", row_order="date")
            assert list(found) == ["cases"]
            np.testing.assert_array_equal(found["cases"], expected)
            assert heading == "year" or found.times.tolist() == list(range(1, 31))
    with pytest.warns(ReadingWarning) as caught:
        found = read(f"{heading},cases\n" + "".join(rows[::-1]))
    np.testing.assert_array_equal(found["cases"], expected)
    assert ["reversed" in str(w.message) for w in caught] == [True, False]


@pytest.mark.parametrize(
    ("step", "spelling"),
    [("MS", "%Y,%m"), ("QS", "%Y,{q}"), ("W-MON", "%G,%V"), ("D", "%Y,%m,%d")],
)
def test_a_date_in_parts_needs_no_header(step, spelling):
    days = pd.date_range("2020-12-21", periods=30, freq=step)
    rows = [f"{spelled(day, spelling)},{k * k}\n" for k, day in enumerate(days)]
    found = read("".join(rows[::-1]), row_order="date")
    assert [y.tolist() for y in found.values()] == [[k * k for k in range(30)]]
    np.testing.assert_array_equal(found.dates, days)


@pytest.mark.parametrize("spelling", ["%y/%m/%d", "%d/%m/%y", "%m/%d/%y"])
def test_days_of_one_month_are_not_years(spelling):
    days = pd.date_range("2020-03-02", periods=20)
    found = read("date,y\n" + "".join(f"{day:{spelling}},{day.day % 7}\n" for day in days))
    np.testing.assert_array_equal(found.dates, days)


@pytest.mark.parametrize(
    ("heading", "length", "options"),
    [
        ("biweek", 26, {}),
        ("period", 13, {}),
        ("half", 2, {}),
        ("season_week", 52, {}),
        ("trapping", 20, {"time_column": ["year", "trapping"]}),
    ],
)
def test_steps_that_start_again_each_year_count_on(heading, length, options):
    steps = np.delete(np.arange(1, 4 * length), length)
    rows = [f"{1950 + k // length},{k % length + 1},{k * k}\n" for k in steps[::-1]]
    content = f"year,{heading},y\n" + "".join(rows)
    found = read(content, gaps="missing", row_order="date", **options)
    assert list(found) == ["y"] and found.times.tolist() == list(range(2, 4 * length + 1))
    np.testing.assert_array_equal(found["y"], np.insert(steps**2.0, length, NAN))


@pytest.mark.parametrize(
    ("heading", "labels", "first"),
    [
        ("week", [51, 52, 1, 2], 51),
        ("week", ["Week 52", "Week 53", "Week 1", "Week 2"], 52),
        ("month", ["Nov", "Dec", "Jan", "Feb"], 11),
    ],
)
def test_one_season_runs_through_the_new_year(heading, labels, first):
    rows = [f"{label},{y}\n" for label, y in zip(labels, [7, 3, 9, 4], strict=True)]
    for lines in rows, rows[::-1]:
        found = read(f"{heading},y\n" + "".join(lines), row_order="date")
        assert found["y"].tolist() == [7, 3, 9, 4]
        assert found.times.tolist() == list(range(first, first + 4))


def test_weeks_that_count_through_several_years_need_no_year():
    found = read(
        "year,week,y\n" + "".join(f"{2019 + k // 52},{k + 1},{k % 7}\n" for k in range(60))
    )
    assert list(found) == ["y"] and found.times.tolist() == list(range(1, 61))


@pytest.mark.parametrize("heading", ["days_since_onset", "Time (weeks)", "study day", "Woche_lfd"])
def test_a_count_whose_heading_mentions_a_time(heading):
    rows = [f"{k},{k * k}\n" for k in (9, 8, 7, 6, 5, 3, 2)]
    found = read(f"{heading},y\n" + "".join(rows), gaps="missing", row_order="date")
    assert list(found) == ["y"] and found.times.tolist() == list(range(2, 10))
    np.testing.assert_array_equal(found["y"], [4, 9, NAN, 25, 36, 49, 64, 81])
    assert list(read(f"{heading},y\n3,1\n9,2\n4,3\n6,4\n1,5\n")) == [heading, "y"]


@pytest.mark.parametrize("by_time", [True, False])
def test_units_are_pointed_out_under_unknown_headings(by_time):
    rows = [(k, name) for name in ("Ely", "Bath") for k in range(1, 7)]
    lines = [f"{k},{name},{k * k}\n" for k, name in (sorted(rows) if by_time else rows)]
    with pytest.warns(ReadingWarning, match="several units, by wo"):
        read("wann,wo,y\n" + "".join(lines))


def test_a_column_for_each_season_or_short_week():
    found = read("week,2017-18,2018-19,2019-20\n51,1,2,3\n52,4,5,6\n1,7,8,9\n")
    assert found["2018-19"].tolist() == [2, 5, 8] and found.times.tolist() == [51, 52, 53]
    panel = sbi.read_panel(io.StringIO("town,W51,W52,W1\nEly,1,2,3\nBath,4,5,6\n"))
    assert panel["Bath"]["value"].tolist() == [4, 5, 6]


def test_a_day_of_each_month_is_no_year():
    found = read("month,day,y\n" + "".join(f"{k},15,{k * k}\n" for k in range(1, 9)))
    assert found.dates is None and found["y"].tolist() == [k * k for k in range(1, 9)]


def test_a_count_under_an_unknown_heading_may_be_a_unit_or_a_step():
    with pytest.raises(ValueError, match=r"by herd.*--unit.*--time-column"):
        read("year,herd,y\n2019,1,7\n2019,2,3\n2020,1,9\n2020,2,4\n")


def test_short_headings_of_observations_are_no_dates():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.integers(1, 5, (40, 6)), columns=["y", "m", "d", "w", "mm", "se"])
    frame.insert(0, "date", pd.date_range("2020-12-01", periods=40))
    frame.insert(1, "year", frame.date.dt.year)
    assert list(read(frame.to_csv(index=False))) == ["y", "m", "d", "w", "mm", "se"]


def weeks(heading, *pairs, **options):
    rows = "".join(f"{year},{week},{k * k}\n" for k, (year, week) in enumerate(pairs))
    return read(f"{heading},cases\n{rows}", gaps="missing", **options)["cases"].tolist()


def test_week_53_follows_the_calendar_and_is_never_guessed():
    assert weeks("year,week", (2014, 52), (2014, 53), (2015, 1)) == [0, 1, 4]  # Only the CDC's.
    assert weeks("year,week", (2015, 52), (2015, 53), (2016, 1)) == [0, 1, 4]  # Only ISO's.
    turn = (2015, 51), (2015, 52), (2016, 1)
    with pytest.raises(ValueError, match="--time-format iso-week or cdc-week"):
        weeks("year,week", *turn)
    assert weeks("MMWR year,MMWR week", *turn) == [0, 1, 4]
    assert weeks("year,week", *turn, time_format="52-week") == [0, 1, 4]
    np.testing.assert_array_equal(weeks("year,week", *turn, time_format="iso-week"), [0, 1, NAN, 4])
    with pytest.raises(ValueError, match="line 3: '2019 53'"):
        weeks("year,week", (2019, 52), (2019, 53), (2020, 1))


@pytest.mark.parametrize(
    "days",
    [
        pd.bdate_range("2020-12-21", "2021-01-20").drop(["2020-12-25", "2021-01-01"]),
        pd.bdate_range("2021-01-03", periods=20, freq="C", weekmask="Sun Mon Tue Wed Thu"),
        pd.bdate_range("2021-03-01", "2021-04-10", tz="America/New_York"),
        pd.bdate_range("2021-03-01", "2021-04-10", tz="Asia/Tokyo"),
        pd.date_range("2021-03-05 09:30", periods=20, freq="bh"),
        pd.to_datetime(["2021-03-19", "2021-03-26", "2021-04-01", "2021-04-09", "2021-04-16"]),
    ],
)
def test_a_trading_calendar_is_closed_up_aloud_unless_that_is_confirmed(days):
    content = pd.Series(np.arange(len(days)) + 0.5, days, name="y").to_csv()
    is_weekly = len(days) == 5  # A report that a holiday moved keeps its place.
    with contextlib.nullcontext() if is_weekly else pytest.warns(ReadingWarning, match="--gaps"):
        by_default = read(content)
    for found in by_default, read(content, gaps="close"):
        assert (found["y"] + 0.5).tolist() == found.times.tolist() == list(range(1, len(days) + 1))


def test_irregular_times_are_kept_as_they_are():
    found = read("date,y\n2020-01-01,5\n2020-01-04,7\n2020-01-14,6\n2020-02-02,1\n")
    assert found.times.tolist() == [1, 4, 14, 33] and found["y"].tolist() == [5, 7, 6, 1]
    assert read("t,y\n0.5,5\n1,7\n2,6\n4,1\n8,3\n").times.tolist() == [0.5, 1, 2, 4, 8]


@pytest.mark.parametrize(
    "times", [[1, 2, 4, 5], ["Week 1", "Week 2", "Week 4", "Week 5"], ["Jan", "Feb", "Apr", "May"]]
)
def test_counted_times_keep_their_values(times):
    found = read(pd.DataFrame({"cases": [7, 3, 9, 4], "time": times}).to_csv(), gaps="missing")
    np.testing.assert_array_equal([found.times, found["cases"]], [range(1, 6), [7, 3, NAN, 9, 4]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("week,y\n31,7\n32,3\n1,9\n2,4\n", "line 4.*add a column of years"),
        ("year,week,y\n2018,51,7\n2018,52,3\n2018,1,9\n2018,2,4\n", "line 4.*mend the year"),
        ("year,week,y\n2019,51,7\n2019,52,3\n2020,0,9\n", "line 4.*odd days at the turn"),
        ("season,week,y\n2019/20,1,7\n2019/20,2,3\n2019/20,52,9\n", "line 2.*not a date"),
        ("season,week,y\n2019/20,52,7\n2019/20,1,3\n2019/20,x,9\n", "line 4: '2019/20 x'"),
        ("week,y\n1-2,7\n3-4,3\n5-6,9\n", "not a date"),
        ("week,y\nearly,7\nlate,3\n", "line 2: 'early' in column week is not a date"),
        ("day,y\nMon,7\nTue,3\n", "'Mon' in column day is not a date"),
        ("date,y\n2020-01-13,7\n20/01/2020,3\n", "line 3.*spelled unlike"),
        ("month,y\n2020-12,7\n2020-13,3\n", "line 3: '2020-13'"),
        ("date,y\n2020-01-01,7\n2020-01-02,3\n2020-01-03,9\n2200-01-04,4\n", "2200-01-04.*--gaps"),
        ("date,y\n2020-01-06,7\n2020-01-06,3\n2020-01-13,9\n2020-01-13,4\n", "2 repeat"),
        ("day,y\n2,7\n4,3\n1,9\n3,4\n", "out of order"),
    ],
)
def test_times_that_cannot_be_ordered_get_a_message(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
    y = read(content, row_order="file")["y"]
    assert y.tolist() == pd.read_csv(io.StringIO(content)).y.tolist()


def test_times_under_unknown_headings_can_be_named():
    content = "y,wk_nr,jaar\n9,2,2021\n3,53,2020\n7,52,2020\n"
    options = {"time_format": "iso-week", "row_order": "date", "gaps": "missing"}
    found = read(content, time_column=["wk_nr", "jaar"], **options)
    np.testing.assert_array_equal(list(found.values()), [[7, 3, NAN, 9]])


LONG = pd.DataFrame(
    [
        (day, town, code, age, 100.0 * code + 10 * old + k * k % 7)
        for k, day in enumerate(pd.date_range("2020-01-06", periods=6, freq="7D"))
        for code, town in enumerate(["NA", "Bath, Avon"], 1)
        for old, age in enumerate(["young", "old"])
    ],
    columns=["date", "town", "key", "age", "cases"],
)
OLD = LONG[LONG.age == "old"]


@pytest.mark.parametrize(
    ("frame", "unit"),
    [
        (OLD[["date", "town", "cases"]], "NA"),
        (OLD[["cases", "town", "date"]].sort_values(["town", "date"]), "NA"),
        (OLD[["date", "key", "cases"]], 1),
        (OLD[["date", "key", "town", "cases"]].rename(columns={"key": "fips"}), "NA"),
        (OLD[["date", "town", "cases"]].drop(OLD.index[3]), "NA"),
        (
            OLD[["town", "cases"]].assign(day=np.repeat(range(6), 2)).sort_values(["town", "day"]),
            "NA",
        ),
        (OLD.pivot(index="town", columns="date", values="cases").reset_index(), "NA"),
        (LONG.drop(columns="key"), "NA/old"),
    ],
)
def test_each_layout_of_a_long_table(frame, unit):
    content, expected = frame.to_csv(index=False), OLD.cases[OLD.key == 1].tolist()
    with pytest.raises(ValueError, match="several units"):
        read(content)
    assert [y.tolist() for y in read(content, unit=unit).values()] == [expected]
    panel = sbi.read_panel(io.StringIO(content), gaps="missing")
    assert [y.tolist() for y in panel[str(unit)].values()] == [expected]


def test_labels_narrow_a_table_down_one_by_one():
    content = LONG.drop(columns="key").to_csv(index=False)
    with pytest.raises(ValueError, match="by town"):
        read(content, unit="old")
    expected = OLD.cases[OLD.key == 2].tolist()
    assert read(content, unit=["old", "Bath, Avon"])["cases"].tolist() == expected
    assert (
        sbi.read_panel(io.StringIO(content), unit="old")["Bath, Avon"]["cases"].tolist() == expected
    )


def test_a_panels_units_share_a_clock():
    content = "town,week,y\nA,2020-W01,1\nA,2020-W03,3\nB,2020-W02,5\nB,2020-W03,7\n"
    with pytest.warns(ReadingWarning, match="A in the stream has gaps"):
        panel = sbi.read_panel(io.StringIO(content))
    np.testing.assert_array_equal([panel["A"].times, panel["A"]["y"]], [[1, 2, 3], [1, NAN, 3]])
    assert (panel["B"].times.tolist(), panel["B"]["y"].tolist()) == ([2, 3], [5, 7])
    wide = sbi.read_panel(io.StringIO("week,A,B\n1,5,7\n2,6,9\n"))
    assert {name: y["value"].tolist() for name, y in wide.items()} == {"A": [5, 6], "B": [7, 9]}


def test_units_without_times_are_pointed_out():
    with pytest.warns(ReadingWarning, match="several units, by town"):
        read(OLD[["town", "cases"]].to_csv(index=False))


@settings(max_examples=60)
@given(
    step=st.sampled_from(["h", "D", "B", "7D", "14D", "28D", "MS", "ME", "QS", "QE", "YS"]),
    start=st.dates(pd.Timestamp("1900").date(), pd.Timestamp("2100").date()),
    size=st.integers(8, 40),
)
def test_a_timeline_goes_on_as_the_calendar_does(step, start, size):
    days = pd.date_range(start, periods=size + 20, freq=step).to_numpy()
    line, times = Timeline.of(days[5 : size + 5]), np.arange(-4.0, size + 16)
    np.testing.assert_array_equal(line.dates_at(times), days)
    np.testing.assert_allclose(line.times_at(days), times, atol=1e-6)


def test_a_label_typed_another_way_is_the_same_unit():
    rows = ["Malmö,1,5", "Lund,1,1", "MALMO\u0308.,2,7", "Lund,2,2", "malmö,3,6"]
    with pytest.warns(ReadingWarning, match="read as one unit"):
        found = read("town,week,y\n" + "\n".join(rows) + "\n", unit="Malmö")
    assert found["y"].tolist() == [5, 7, 6]


def test_times_alone_are_no_observations():
    with pytest.raises(ValueError, match="only times"):
        read("year,week\n2020,1\n2020,2\n")


def test_a_row_that_could_spell_one_date_is_still_a_row():
    found = read("Year,Month,Deaths\n1891,Nov,3\n1891,Dec,5\n1892,Jan,1\n")
    assert found["Deaths"].tolist() == [3, 5, 1]


def test_patients_seen_at_different_times_are_not_interleaved():
    rows = [f"{k},{hour + k / 100},{k * hour}\n" for k in (1, 2) for hour in (0, 0.5, 1, 2, 4)]
    with pytest.raises(ValueError, match="several units, by Subject"):
        read("Subject,Time,conc\n" + "".join(rows), row_order="date")
