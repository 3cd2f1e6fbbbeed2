"""Layouts of the series that statistical packages and national offices keep."""

import io

import numpy as np
import pandas as pd
import pytest

import sbi_meta as sbi
from sbi_meta.io import ReadingWarning

pytestmark = pytest.mark.filterwarnings("error")

MONTHS = pd.date_range("2015-01", periods=48, freq="MS")
Y = np.random.default_rng(1).normal(100, 9, 4000).round(2)


def read(lines, **options):
    return sbi.read_observations(io.StringIO("\n".join([*lines, ""])), **options)


def rows(times):
    return [f"{time},{y}" for time, y in zip(times, Y, strict=False)]


def assert_series(found, dates):
    np.testing.assert_array_equal(list(found.values()), [Y[: len(dates)]])
    np.testing.assert_array_equal(found.dates, dates)


@pytest.mark.parametrize("order", ["yqm", "mqy", "mixed"])
def test_years_quarters_and_months_in_one_column(order):
    parts = {
        "y": rows(MONTHS[::12].year),
        "q": rows(f"{x.year} Q{x.quarter}" for x in MONTHS[::3]),
        "m": rows(MONTHS.strftime("%Y %b").str.upper()),
    }
    body = [row for kind in order.replace("mixed", "mqy") for row in parts[kind]]
    body = sorted(body, key=lambda row: row[:4]) if order == "mixed" else body
    lines = [
        "Title,Index of production 2016=100",
        "CDID,K222",
        "Source dataset ID,DIOP",
        "PreUnit,",
    ]
    lines += ["Unit,%", "Release date,12-03-2019", "Next release,10 April 2019", "Important notes,"]
    with pytest.warns(ReadingWarning, match="each year and quarter were left out"):
        assert_series(read(lines + body), MONTHS)
    lines = ["period,index", *body]
    assert_series(read(lines, time_format="month"), MONTHS)
    assert_series(read(lines, time_format="quarter"), MONTHS[::3])
    years = read(lines, time_format="year")
    np.testing.assert_equal([years.times, years["index"]], [MONTHS[::12].year, Y[:4]])


def test_a_yearly_unit_beside_a_monthly_one_is_not_dropped():
    lines = ["country,date,y"] + [f"A,{x}" for x in rows(MONTHS.strftime("%Y-%m"))]
    lines += [f"B,{x}" for x in rows(range(2015, 2019))]
    with pytest.raises(ValueError, match="2015"):
        read(lines)
    with pytest.warns(ReadingWarning, match="has only times that"):
        assert read(lines, unit="B").times.tolist() == [2015, 2016, 2017, 2018]


def test_year_point_month_in_single_precision():
    times = np.array(MONTHS.strftime("%Y.%m"), np.float32).tolist()
    assert_series(read(["date,y", *rows(times)]), MONTHS)


@pytest.mark.parametrize("heading", ["", "aika"])
def test_decimal_years_under_any_heading(heading):
    times = 1962.25 + np.arange(20) / 4
    with pytest.warns(ReadingWarning, match="reversed"):
        found = read([f"{heading},y", *rows(times)[::-1]])
    np.testing.assert_equal([found.times, *found.values()], [times, Y[:20]])


def test_decimal_years_that_are_too_rounded_to_show_a_gap_are_pointed_out():
    times = np.delete(1997.5 + np.arange(22) / 4, 7).round(1)
    with pytest.warns(ReadingWarning, match="per counts as a time does"):
        read(["per,y", *rows(times)])


def test_german_days_without_a_year():
    lines = rows(pd.date_range("2020-02-20", periods=40).strftime("%d.%m."))
    found = read(["Tag;n", *(x.replace(",", ";") for x in lines[::-1])], row_order="date")
    assert found["n"].tolist() == Y[:40].tolist()


def test_an_exchange_that_gave_up_saturdays():
    days = pd.date_range("1949-01-03", "1956-12-31")
    days = days[(days.day_of_week < 5) | ((days.day_of_week == 5) & (days < "1952-06"))]
    assert_series(read(["date,close", *rows(days.date)], gaps="close"), days)


@pytest.mark.parametrize(
    ("header", "spell"),
    [
        ("time", str),
        ("day,hour", lambda x: f"{x.days},{x.seconds // 3600}"),
        ("day,time", lambda x: f"{x.days},{x.seconds // 3600}00"),
        ("day,time", lambda x: f"{x.days},{x.seconds // 3600:02}:00"),
    ],
)
def test_a_count_of_days_with_the_time_of_day(header, spell):
    spans = pd.timedelta_range("3 days 08:00:00", periods=30, freq="2h")
    lines = rows(map(spell, spans))
    found = read([f"{header},y", *lines[:9:-1], *lines[8::-1]], row_order="date", gaps="missing")
    np.testing.assert_equal(dict(found), {"y": np.r_[Y[:9], np.nan, Y[10:30]]})
    np.testing.assert_allclose(found.times, spans / pd.Timedelta("1D"))


@pytest.mark.parametrize("first", [1, 7, 10])
@pytest.mark.parametrize("step", [1, -1])
def test_a_row_for_each_season_and_a_column_for_each_month(first, step):
    names = MONTHS[first - 1 :][:12].strftime("%b")
    body = [",".join(map(str, [2001 + k, *Y[12 * k :][:12]])) for k in range(5)]
    found = read(["Year," + ",".join(names), *body[::step]], row_order="date")
    np.testing.assert_equal([found["value"], np.diff(found.times)], [Y[:60], np.ones(59)])
    assert (found.dates is None) == (first > 1)  # A season may be named by either of its years.


def test_the_newest_year_first_and_its_months_across():
    body = [",".join(map(str, [2015 + k, *Y[12 * k :][:12]])) for k in range(4)]
    with pytest.warns(ReadingWarning, match="reversed"):
        assert_series(read(["Year," + ",".join(MONTHS[:12].strftime("%b")), *body[::-1]]), MONTHS)


@pytest.mark.parametrize("order", [sorted, reversed])
def test_months_across_in_alphabetical_or_reverse_order(order):
    names = MONTHS[:12].strftime("%b")
    frame = pd.DataFrame(Y[:48].reshape(4, 12), pd.Index(range(2015, 2019), name="Year"), names)
    assert_series(read(frame[list(order(names))].to_csv().splitlines()), MONTHS)


def test_columns_headed_by_the_codes_of_districts():
    found = read(["date,01001,01002", *(f"{x},7" for x in rows(MONTHS.date))])
    np.testing.assert_equal(dict(found), {"01001": Y[:48], "01002": np.full(48, 7.0)})
    with pytest.raises(ValueError, match="Total"):
        read(["Total,4812,336", *(f"{x},7" for x in rows(MONTHS.date))])


def test_a_counter_beside_the_date_is_no_observation():
    lines = [f"{x:%Y,%m},{k + 1},{Y[k]}" for k, x in enumerate(MONTHS)]
    assert_series(read(["Year,Month,t,y", *lines]), MONTHS)


def test_months_of_the_years_one_two_and_three():
    lines = rows(f"{k // 12 + 1}-{k % 12 + 1:02}" for k in range(36))
    found = read(["Month,Sales", *lines[:5], *lines[6:]], gaps="missing")
    np.testing.assert_equal(found["Sales"], np.r_[Y[:5], np.nan, Y[6:36]])
    assert found.dates is None


WEEKS = pd.date_range("2020-10-05", periods=30, freq="7D")


@pytest.mark.parametrize(
    ("spell", "dates"),
    [
        (lambda x: f"{x.year}-{x.quarter}Q", MONTHS[::3]),
        (lambda x: f"Q{x.quarter}{x.year}", MONTHS[::3]),
        (lambda x: f"{x:M%Y%m}", MONTHS),
        (lambda x: f"{x:W%G%V}", WEEKS),
        (lambda x: f"{x:W%V%G}", WEEKS),
        (lambda x: f"{x:Vuosi %G Viikko %V}", WEEKS),
        (lambda x: f"{x:Vecka %V %G}", WEEKS),
        (lambda x: f"{x:Week %V %F} - {x + pd.Timedelta(days=6):%F}", WEEKS),
    ],
)
def test_more_spellings(spell, dates):
    assert_series(read(["when,y", *rows(map(spell, dates))[::-1]], row_order="date"), dates)


@pytest.mark.parametrize("spelling", ["P%m%Y", "P%Y%m"])
def test_a_label_that_hides_a_year_is_no_count(spelling):
    with pytest.raises(ValueError, match="is not a date"):
        read(["date,y", *rows(MONTHS.strftime(spelling))], row_order="date")


def test_the_heading_that_stands_twice_is_named():
    names = [f"town{k}x" for k in range(20)]
    with pytest.raises(ValueError, match="several columns called town17x"):
        read([",".join([*names, "town17x"]), *[",".join(map(str, Y[k:][:21])) for k in range(3)]])


def test_days_of_the_year_on_which_a_market_traded():
    days = pd.bdate_range("1990-01-03", periods=100).delete(33).day_of_year
    found = read(["day,close", *rows(days)], gaps="close")
    np.testing.assert_equal([found.times, found["close"]], [days, Y[:99]])
    assert len(read(["day,close", *rows(days)], gaps="missing").times) == days[-1] - days[0] + 1


@pytest.mark.parametrize("step", ["W-SAT", "MS"])
def test_rare_events_on_one_day_of_the_week_or_month_are_no_regular_series(step):
    places = np.random.default_rng(2).integers(20, 50, 25).cumsum()
    days = pd.date_range("1940-01-01", periods=1300, freq=step)[places]
    assert_series(found := read(["date,seats", *rows(days.date)]), days)
    np.testing.assert_array_equal(np.diff(found.times), np.diff(days) / pd.Timedelta("1D"))


def test_a_night_that_shares_no_time_with_its_day():
    lines = rows(f"{346 + k // 24},{k % 24 * 100}" for k in range(9, 28))
    np.testing.assert_allclose(read(["day,time,temp", *lines]).times, 346 + np.arange(9, 28) / 24)


def test_an_era_beside_the_year_is_no_part_of_the_time():
    lines = rows(f"{year},{'1977-89' if year < 1990 else '1990-99'}" for year in range(1980, 1999))
    assert read(["year,period,y", *lines]).times.tolist() == list(range(1980, 1999))


def test_row_names_that_cite_a_year():
    lines = [",y", *rows(["Elwood 1974", "Breddin 1979", "PARIS 1980", "AMIS 1980", "ISIS 1988"])]
    with pytest.warns(ReadingWarning, match="row names hold years"):
        assert read(lines)["y"].tolist() == Y[:5].tolist()


@pytest.mark.parametrize("first", [0, 1821])
def test_counts_as_pandas_writes_a_series_without_a_name(first):
    counts = pd.Series([269, 321, 585, 871, 1475], range(first, first + 5))
    np.testing.assert_equal([*read(counts.to_csv().splitlines()).values()], [counts.to_numpy()])


def test_numbered_columns_before_the_dates():
    frame = pd.DataFrame(Y[:96].reshape(48, 2)).assign(time=MONTHS)
    found = read(frame.to_csv(index=False).splitlines())
    np.testing.assert_equal(dict(found), {"0": Y[:96:2], "1": Y[1:96:2]})


def test_a_heading_that_only_starts_as_a_month_does():
    body = [",".join(map(str, [2015 + k, *Y[12 * k :][:12], 7, 8])) for k in range(4)]
    header = ",".join(["Year", *MONTHS[:12].strftime("%b"), "avrain", "marriages"])
    with pytest.warns(ReadingWarning, match="avrain, marriages were left out"):
        assert_series(read([header, *body]), MONTHS)


def test_years_with_footnotes_are_no_finer_series():
    found = read(["year,y", *rows([2015, 2016, "2017 (r)", "2018 (r)", "2019 (p)"])])
    np.testing.assert_equal([found.times, found["y"]], [np.arange(2015, 2020), Y[:5]])


def test_a_counter_that_is_the_only_observation_is_kept():
    found = read(["date,data", *(f"{x:%F},{k}" for k, x in enumerate(MONTHS, 1))])
    assert found["data"].tolist() == list(range(1, 49))
