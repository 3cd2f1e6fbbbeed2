"""Tables laid out as agencies and markets publish them."""

import io

import numpy as np
import pandas as pd
import pytest

import sbi_meta as sbi
from sbi_meta.io import ReadingWarning

pytestmark = pytest.mark.filterwarnings("error")

Y = [3, 5, 9, 14, 20, 17, 11, 6]
WEEKS = [(2020, 50), (2020, 51), (2020, 52), (2020, 53), (2021, 1), (2021, 2), (2021, 3), (2021, 4)]
SUNDAYS = pd.date_range("2020-12-06", periods=8, freq="7D")
DAYS = pd.bdate_range("2021-01-04", periods=8)


def read(content, **options):
    return sbi.read_observations(io.StringIO(content), **options)


def long_table(header, row, units=("Ely",)):
    """Ely has the values `Y`, and other units have 100 more."""
    lines = [
        row.format(
            unit=unit, year=year, week=week, sunday=sunday, day=day, y=y + 100 * (unit != "Ely")
        )
        for (year, week), sunday, day, y in zip(WEEKS, SUNDAYS, DAYS, Y, strict=True)
        for unit in units
    ]
    return "\n".join([header, *lines, ""])


def wide_table(headings, first="name", units=("Bath", "Ely")):
    rows = [[first, *headings], [units[0], *(y + 100 for y in Y)], [units[1], *Y]]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


PUBLISHED = {
    "CDC ILINet": ("VISITS\nREGION,YEAR,WEEK,% ILI,ILITOTAL", "{unit},{year},{week},X,{y}"),
    "CDC NNDSS": ("Area,Current MMWR Year,MMWR WEEK,Current week", "{unit},{year},{week},{y}"),
    "WHO FluNet": (
        "COUNTRY,ISO_YEAR,ISO_WEEK,MMWR_YEAR,MMWR_WEEK,INF_A,ISOYW",
        "{unit},{year},{week},{year},{week},{y},{year}{week:02}",
    ),
    "Tycho": ("Admin1Name,PeriodStartDate,CountValue", "{unit},{sunday:%Y-%m-%d},{y}"),
    "Stooq": ("<TICKER>,<PER>,<DATE>,<CLOSE>", "{unit},D,{day:%Y%m%d},{y}"),
    "Eurostat": (
        "LAST UPDATE,geo,TIME_PERIOD,OBS_VALUE",
        "12/03/24 23:00:00,{unit},{year}-W{week:02},{y}",
    ),
}


@pytest.mark.parametrize("publisher", PUBLISHED)
def test_long_tables(publisher):
    content = long_table(*PUBLISHED[publisher], units=["Bath", "Ely"])
    with pytest.raises(ValueError, match=r"several units.*Bath, Ely"):
        read(content)
    found = read(content, unit="Ely", gaps="close" if publisher == "Stooq" else None)
    assert [y.tolist() for y in found.values()] == [Y]
    assert found.times.tolist() == list(range(1, 9)) and found.dates is not None


@pytest.mark.parametrize(
    ("spelling", "first"),
    [
        ("{count}", 2010),
        ("X{count}", 2010),
        ("{count} [YR{count}]", 2010),
        ("Week {k}", 1),
        ("{year}{week:02}", 1),
        ("{year}-W{week:02}", 1),
        ("X{sunday:%Y.%m.%d}", 1),
    ],
)
def test_a_column_for_each_time(spelling, first):
    headings = [
        spelling.format(count=2010 + k, k=k + 1, year=year, week=week, sunday=SUNDAYS[k])
        for k, (year, week) in enumerate(WEEKS)
    ]
    content = wide_table(headings)
    with_totals = content.replace("\n", ",85\n").replace("85", "Total", 1)
    for table in content, with_totals:
        with pytest.raises((ValueError, ReadingWarning), match="hoose one with --unit"):
            read(table)
        found = read(table, unit="Ely", columns="value" if table is with_totals else None)
        assert found["value"].tolist() == Y
        assert found.times.tolist() == list(range(first, first + 8))
    with pytest.warns(ReadingWarning, match="Total were left out"):
        assert read(with_totals, unit="Ely")["value"].tolist() == Y


def test_repeated_measures_keep_a_row_for_each_subject():
    with pytest.warns(ReadingWarning, match="each row was read as one observation"):
        found = read("id,day1,day2,day3\na,1,2,3\nb,2,3,5\n")
    assert {k: y.tolist() for k, y in found.items()} == {
        "day1": [1, 2],
        "day2": [2, 3],
        "day3": [3, 5],
    }


def test_years_in_columns_beside_codes_and_newest_first():
    content = wide_table(range(2017, 2009, -1), "fips", [1, 2])
    with pytest.warns(ReadingWarning, match="reversed"):
        assert read(content, unit=2)["value"].tolist() == Y[::-1]


def test_a_place_is_chosen_by_any_of_its_labels():
    content = (
        "iso,FIPS,County,State,Lat,1/22/20,1/23/20,1/24/20\n"
        "US,11,Adams,Ohio,38.8,1,2,3\nUS,12,Brown,Ohio,38.9,4,5,6\nUS,21,Adams,Iowa,41.0,7,8,9\n"
    )
    for options in (
        {"unit": 21},
        {"unit": "Iowa"},
        {"unit": ["US", "Adams", "Iowa"]},
        {"unit": "Adams/Iowa", "unit_column": ["County", "State"]},
    ):
        with pytest.warns(ReadingWarning, match="Lat were left out"):
            assert [y.tolist() for y in read(content, **options).values()] == [[7, 8, 9]]
    with pytest.raises(ValueError, match="several units"):
        read(content, unit="Adams")
    with pytest.warns(ReadingWarning, match="Lat were left out"):
        panel = sbi.read_panel(io.StringIO(content), unit="Ohio", unit_column=["State", "County"])
    assert [y["value"].tolist() for y in panel.values()] == [[1, 2, 3], [4, 5, 6]]
    unlabelled = "1/22/20,1/23/20,1/24/20\n1,2,3\n4,5,6\n"
    assert read(unlabelled, unit=2)["value"].tolist() == [4, 5, 6]


def test_a_row_for_each_year_and_a_column_for_each_month():
    months = pd.date_range("2019", periods=12, freq="MS").strftime("%b")
    frame = pd.DataFrame(np.arange(24.0).reshape(2, 12), [2019, 2020], months)
    with pytest.warns(ReadingWarning, match="Annual were left out"):
        found = read(frame.assign(Annual=1.5).to_csv(index_label="Year"))
    assert found["value"].tolist() == list(range(24))
    np.testing.assert_array_equal(found.dates, pd.date_range("2019", periods=24, freq="MS"))
    with pytest.raises(ValueError, match="several units"):
        read(frame.assign(town=["Bath", "Ely"]).to_csv(index_label="Year"))


def test_a_time_that_is_headed_unlike_the_others_is_left_out_aloud():
    with pytest.warns(ReadingWarning, match=r"'2017 \(p\)' was left out"):
        found = read(wide_table([*range(2010, 2017), "2017 (p)"], "town"), unit="Ely")
    assert found["value"].tolist() == Y[:-1]


@pytest.mark.parametrize("header", ["week,2018,2019,2020", "year,Marion,Marshall,Martin"])
def test_columns_that_only_look_like_times_stay_series(header):
    found = read(header + "\n1,5,2,9\n2,7,1,4\n3,6,8,3\n")
    assert list(found) == header.split(",")[1:]
    assert [y.tolist() for y in found.values()] == [[5, 7, 6], [2, 1, 8], [9, 4, 3]]


def test_a_fault_in_another_units_cell_does_not_matter():
    eurostat = "geo\\TIME\t2018 \t2019 \t2020 \nAT\t: \t5 \t7 \nBE\t4 p\t6 p\t8 e\n"
    np.testing.assert_array_equal(read(eurostat, unit="AT")["value"], [np.nan, 5, 7])
    with pytest.raises(ValueError, match="line 3: '4 p'"):
        read(eurostat, unit="BE")


@pytest.mark.parametrize("above", [("note", "", ""), ("note", "x", "y"), ("", "", "note")])
def test_text_beside_prices_under_several_rows_of_headings(above):
    header = "Price,Close,Close,Open,{}\nTicker,A,B,A,{}\nDate,,,,{}".format(*above)
    found = read(long_table(header, "{day:%Y-%m-%d},1.5,{y},2.5,ok"), gaps="close")
    assert list(found) == ["Close A", "Close B", "Open A"] and found["Close B"].tolist() == Y


def test_years_below_months_are_not_read_as_more_months():
    months = "".join(f"2020{k:02},{y}.5\n" for k, y in enumerate(Y, 1))
    content = f",Mkt-RF\n{months}\nAnnual Factors\n,Mkt-RF\n2019,1.5\n2020,2.5\n"
    with pytest.warns(ReadingWarning, match=f"line {len(Y) + 5}: the rows for each year were"):
        found = read(content)
    assert found["Mkt-RF"].tolist() == [y + 0.5 for y in Y] and found.timeline.unit == "month"
    assert read(content, skip_lines=len(Y) + 3)["Mkt-RF"].tolist() == [1.5, 2.5]
    for title in "", "Equal weights":
        with pytest.raises(ValueError, match="no second table follows"):
            read(f",Mkt-RF\n{months}\n{title}\n,Mkt-RF\n{months}")


def test_tables_below_one_another_are_units_named_by_their_titles():
    months = pd.date_range("2020-09", periods=8, freq="MS")
    times = {"Value": months.strftime("%Y%m"), "Equal": months.strftime("%Y%m")}
    times["Annual"] = range(2013, 2021)
    tables = [
        f"\n  {title}\n,Small\n" + "".join(f"{t},{y + k}\n" for t, y in zip(x, Y, strict=True))
        for k, (title, x) in enumerate(times.items())
    ]
    content = "Portfolios by size\n" + "".join(tables)
    with pytest.raises(ValueError, match="several units, by title: Value, Equal, Annual"):
        read(content)
    found = read(content, unit="Equal")
    assert list(found) == ["Small"] and (found["Small"] - 1).tolist() == Y
    np.testing.assert_array_equal(found.dates, months)
    assert read(content, unit="Annual").times.tolist() == list(range(2013, 2021))
    assert list(sbi.read_panel(io.StringIO("".join(tables[:2])))) == ["Value", "Equal"]
    with pytest.raises(ValueError, match=r"line 27: '2013'.*spelled unlike"):
        sbi.read_panel(io.StringIO(content))


@pytest.mark.parametrize("units", [("01", "2A"), ("0.5", "1.5")])
def test_a_unit_may_be_any_code(units):
    content = long_table("dep,day,cases,T", "{unit},{sunday:%F},{y},{week}", units)
    with pytest.raises(ValueError, match="several units, by dep"):
        read(content)
    assert (read(content, unit=units[0])["cases"] - 100).tolist() == Y


def test_a_unit_is_never_looked_for_among_the_counts():
    with pytest.raises(ValueError, match=r"no unit '9'.*--unit-column"):
        read(long_table("day,cases,tests", "{sunday:%F},{y},{week}"), unit=9)


def test_another_units_days_settle_which_comes_first():
    rows = ["Ely,01/02/2021,3", "Ely,02/01/2021,5", "Bath,01/02/2021,7", "Bath,13/02/2021,9"]
    found = read("\n".join(["town,date,y", *rows, ""]), unit="Ely", row_order="date")
    np.testing.assert_array_equal(found.dates, pd.to_datetime(["2021-01-02", "2021-02-01"]))


def test_patients_keep_their_own_days_in_a_panel():
    days = {"a": [0, 1, 4, 8], "b": [0, 2, 5, 7], "c": [0, 3, 6, 9]}
    content = "id,day,y\n" + "".join(f"{x},{k},{k * k}\n" for x in days for k in days[x])
    panel = sbi.read_panel(io.StringIO(content))
    assert {x: y.times.tolist() for x, y in panel.items()} == days
    assert len(sbi.read_panel(io.StringIO(content), gaps="missing")["a"].times) == 9


TOWNS = long_table("date,town,cases", "{sunday:%Y-%m-%d},{unit},{y}", ["Ely", "Bath"])


@pytest.mark.parametrize("label", ["Eyl", "", "#REF!", "17"])
@pytest.mark.parametrize(("date", "line"), [("2020-12-27", 8), ("2021-01-24", 16)])
def test_a_mistyped_label_is_pointed_out(label, date, line):
    content = TOWNS.replace(f"{date},Ely", f"{date},{label}")
    message = f"line {line}: '{label or 'NA'}' has only times that 'Ely' lacks"
    with pytest.warns(ReadingWarning, match=message):
        sbi.read_panel(io.StringIO(content), gaps="missing")
    with pytest.warns(ReadingWarning, match=message):
        read(content, unit="Ely", gaps="missing")
    assert read(content, unit="Bath")["cases"].tolist() == [y + 100 for y in Y]


def test_a_unit_of_one_row_is_pointed_out():
    with pytest.warns(ReadingWarning, match="line 18 is the only row of the unit 'All'"):
        sbi.read_panel(io.StringIO(TOWNS + "2021-01-24,All,112\n"))


def test_a_mistyped_label_is_pointed_out_in_a_column_headed_title():
    content = long_table("date,sales,title", "{sunday:%F},{y},{unit}", ["Ely", "Bath"])
    with pytest.warns(ReadingWarning, match="'Eyl' has only times that 'Ely' lacks"):
        read(content.replace("14,Ely", "14,Eyl", 1), unit="Ely", gaps="missing")
