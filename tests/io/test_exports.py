"""Totals, merged cells, and times that only their values or another language point out."""

import io

import numpy as np
import pandas as pd
import pytest

import sbi_meta as sbi
from sbi_meta.io import ReadingWarning

pytestmark = pytest.mark.filterwarnings("error")

Y = [3, 5, 9, 14, 20, 17, 11, 6]
YEARS, QUARTERS, MONTHS, WEEKS, DAYS, HOURS = (
    pd.date_range(start, periods=8, freq=step)
    for start, step in [
        ("2010", "YS"),
        ("2019", "QS"),
        ("2020-09", "MS"),
        ("2020-12-07", "7D"),
        ("2020-12-28", "D"),
        ("2021-01-06 21:00", "h"),
    ]
)
ITALIAN = ["set", "ott", "nov", "dic", "gen", "feb", "mar", "apr"]


def stream(*lines):
    return io.StringIO("\n".join([*lines, ""]))


def read(*lines, **options):
    return sbi.read_observations(stream(*lines), **options)


def saved(write):
    write(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


AREAS = [f"{name},{y},{y / 7:.1f}" for name, y in zip("abcdefgh", Y, strict=True)]
DATED = [f"{day:%F},{y},{y / 7:.1f}" for day, y in zip(WEEKS, Y, strict=True)]


@pytest.mark.parametrize("label", ["All areas", "Insgesamt", "United States total", "Yhteensä"])
@pytest.mark.parametrize(("heading", "rows"), [("area", AREAS), ("date", DATED)])
def test_a_row_that_sums_up_the_others_is_never_data(label, heading, rows):
    header, total = f"{heading},cases,rate", f"{label},85,1.5"
    for order in None, "file":
        with pytest.raises(ValueError, match=f"line 10 is headed '{label}'"):
            read(header, *rows, total, row_order=order)
        with pytest.raises(ValueError, match=f"line 2 is headed '{label}'"):
            read(header, total, *rows, row_order=order)
    assert read(header, *rows, "# " + total)["cases"].tolist() == Y


@pytest.mark.parametrize(
    "rows",
    [[*map(str, Y), "85"], [*AREAS, "All areas,90,1.5"], ["a,1", "b,2", "c,3", "d,6"]],
)
def test_a_row_that_may_be_a_total_is_pointed_out(rows):
    with pytest.warns(ReadingWarning, match=f"line {len(rows)} was read as data"):
        assert len(read(*rows).times) == len(rows)


def test_a_row_with_a_time_of_its_own_is_no_total():
    rows = [f"Week {k},{y}" for k, y in enumerate([*Y, 85], 1)]
    assert read("week,cases", *rows)["cases"].tolist() == [*Y, 85]


def test_three_rows_may_add_up_by_chance():
    assert read("dose,y", "1,10", "2,20", "3,30")["y"].tolist() == [10, 20, 30]


def test_a_total_below_the_pieces_of_a_matrix():
    rows = [f"{name},-{y}.5,-{y}" for name, y in zip("abcdefgh", Y, strict=True)]
    with pytest.raises(ValueError, match="line 10 is headed 'Both'"):
        sbi.read(stream(",s1,s2", *rows, "Both,-89,-85"), simulations_in="columns")


@pytest.mark.parametrize("layout", ["long", "wide", "across"])
def test_a_panel_that_holds_its_own_total_is_pointed_out(layout):
    def panel(frame):
        long = frame.melt(var_name="town", ignore_index=False)
        table = {"long": long, "wide": frame, "across": frame.T}[layout]
        return sbi.read_panel(io.StringIO(table.to_csv()))

    towns = pd.DataFrame({"Bath": Y, "Ely": Y[::-1], "Rye": Y}, WEEKS.rename("date"))
    assert list(panel(towns)) == ["Bath", "Ely", "Rye"]
    assert list(panel(towns[["Bath", "Rye"]])) == ["Bath", "Rye"]
    for name, y in ("England", towns.sum(axis=1)), ("Total", towns.mean(axis=1)):
        with pytest.warns(ReadingWarning, match=f"'{name}' was read as a unit"):
            assert panel(towns.assign(**{name: y}))["Bath"]["value"].tolist() == Y


@pytest.mark.parametrize("value", [-1e7, -1e6, 1e7, -9999.0001])
def test_a_number_that_only_rounds_to_a_code_is_no_code(value, tmp_path):
    sbi.simll([[-1.5, value]], {"a": [1, 2]}).save(tmp_path / "runs.csv")
    assert sbi.read(tmp_path / "runs.csv").ll.tolist() == [[-1.5, value]]


def test_a_long_code_is_told_from_its_round_neighbour():
    rows = "y", "1.5", "-9999999.9", "-1e7"
    with pytest.warns(ReadingWarning, match="--missing -9999999.9 "):
        read(*rows)
    np.testing.assert_equal(read(*rows, missing=-9999999.9)["y"], [1.5, np.nan, -1e7])


@pytest.mark.parametrize(
    ("heading", "spelling", "days"),
    [
        ("Rok", "{a:%Y}", YEARS),
        ("", "{a:%Y}", YEARS),
        ("Perioden", "{a:%Y}JJ00", YEARS),
        ("Perioden", "{a:%Y}KW0{a.quarter}", QUARTERS),
        ("kvartal", "{a:%Y}K{a.quarter}", QUARTERS),
        ("Quartal", "{a.quarter}. Quartal {a:%Y}", QUARTERS),
        ("Year,Quarter", "{a:%Y},Qtr{a.quarter}", QUARTERS),
        ("Monat", "{a:%m.%Y}", MONTHS),
        ("Periodo", "{month}-{a:%y}", MONTHS),
        ("anno,mese", "{a:%Y},{month}", MONTHS),
        ("ref_year,ref_month", "{a:%Y,%m}", MONTHS),
        ("Year of death,Week of death", "{a:%G,%V}", WEEKS),
        ("År,Vecka", "{a:%G,%V}", WEEKS),
        ("年,週", "{a:%G,%V}", WEEKS),
        ("uke", "{a:%GU%V}", WEEKS),
        ("KW", "{a:%V}. KW {a:%G}", WEEKS),
        ("Datum", "Mo. {a:%d.%m.%Y}", WEEKS),
        ("ticker,caldt", "IBM,{a:%Y%m%d}", DAYS),
        ("YYYY,MM,DD", "{a:%Y,%m,%d}", DAYS),
        ("MESS_DATUM", "{a:%Y%m%d%H}", HOURS),
        ("Date,Time", "{a:%F} 00:00:00,{a:%T}", HOURS),
    ],
)
def test_times_newest_first(heading, spelling, days):
    rows = [f"{spelling.format(a=a, month=ITALIAN[k])},{Y[k]}" for k, a in enumerate(days)]
    with pytest.warns(ReadingWarning, match="reversed"):
        found = read(f"{heading},cases", *rows[::-1])
    assert list(found) == ["cases"] and found["cases"].tolist() == Y
    if found.dates is None:
        assert found.times.tolist() == days.year.tolist()
    else:
        np.testing.assert_array_equal(found.dates, days)


def test_what_only_resembles_a_time_is_kept():
    rows = [f"{2001 + k},{2000 - k // 2},{20_100_095 + k},{y}" for k, y in enumerate(Y)]
    assert list(read("id,S,people,cases", *rows)) == ["id", "S", "people", "cases"]
    assert list(read("year,mm", "2019,7", "2020,9")) == ["mm"]
    rows = [f"Set {unit},{k},{y}" for unit in (10, 11) for k, y in enumerate(Y)]
    assert read("group,week,cases", *rows, unit="Set 11")["cases"].tolist() == Y


def test_years_and_durations_as_pandas_saves_them():
    frame = pd.DataFrame({"cases": Y}, YEARS.year)[::-1]
    found = sbi.read_observations(saved(frame.to_parquet), row_order="date")
    assert found["cases"].tolist() == Y and found.times[0] == 2010
    frame = pd.DataFrame({"time": pd.to_timedelta(range(8), "D"), "cases": Y})
    assert sbi.read_observations(saved(frame.to_csv)).times.tolist() == list(range(8))


@pytest.mark.parametrize("header", ["Year,Q1,Q2,Q3,Q4", ",Qtr1,Qtr2,Qtr3,Qtr4"])
def test_a_row_for_each_year_and_a_column_for_each_quarter(header):
    found = read(header, "2019,3,5,9,14", "2020,20,17,11,6")
    assert found["value"].tolist() == Y
    np.testing.assert_array_equal(found.dates, QUARTERS)


@pytest.mark.parametrize("header", ["Year,Q1,Q2,Q3,Q7", "id,Q1,Q2,Q3,Q4"])
def test_questions_are_no_quarters(header):
    assert read(header, "2019,3,5,9,14", "2020,20,17,11,6")["Q2"].tolist() == [5, 17]


def test_merged_cells_hold_for_the_rows_below():
    years = [2020, "", "", "", 2021, "", "", ""]
    rows = [f"{year},{a:%b},{y}" for year, a, y in zip(years, MONTHS, Y, strict=True)]
    np.testing.assert_array_equal(read("Year,Month,cases", *rows).dates, MONTHS)
    tops = "Bath,young", ",old", "Ely,young", ",old"
    rows = [f"{',' if k else x},{k},{y + m}" for m, x in enumerate(tops) for k, y in enumerate(Y)]
    panel = sbi.read_panel(stream("town,age,week,cases", *rows))
    assert list(panel) == ["Bath/young", "Bath/old", "Ely/young", "Ely/old"]
    assert (panel["Ely/old"]["cases"] - 3).tolist() == Y


def test_an_empty_label_is_no_merged_cell():
    places = "Hubei,China", ",Chad", ",Peru"
    rows = [f"{x},{k},{y + m}" for k, y in enumerate(Y) for m, x in enumerate(places)]
    assert read("province,country,week,cases", *rows, unit="Hubei")["cases"].tolist() == Y


@pytest.mark.parametrize("second", ["Date", "Date.1"])
def test_series_side_by_side_keep_their_own_dates(second):
    header = f"Date,A,{second},B"
    rows = [f"{a:%F},1.5,{b:%F},{y}" for a, b, y in zip(DAYS, WEEKS, Y, strict=True)]
    with pytest.raises(ValueError, match=r"different times.*--column"):
        read(header, *rows)
    np.testing.assert_array_equal(read(header, *rows, columns="B").dates, WEEKS)
    np.testing.assert_array_equal(read(header, *rows, columns="A").dates, DAYS)
    assert read(header, *rows, row_order="file").dates is None
    rows = [f"{a:%F},1.5,{a:%F},{y}" for a, y in zip(DAYS, Y, strict=True)]
    assert read(header, *rows)["B"].tolist() == Y


def test_biweeks_that_count_down_are_reversed():
    with pytest.warns(ReadingWarning, match="backwards"):
        found = read("biweek,cases", *(f"{8 - k},{y}" for k, y in enumerate(Y[::-1])))
    assert found["cases"].tolist() == Y


@pytest.mark.parametrize("mark", ",\t")
def test_points_that_may_group_thousands_are_not_guessed(mark):
    rows = [mark.join(row) for row in [("t", "n"), ("1", "987"), ("2", "1.020"), ("3", "1.134")]]
    with pytest.raises(ValueError, match="--decimal"):
        read(*rows)
    assert read(*rows, decimal="comma")["n"].tolist() == [987, 1020, 1134]
    assert read(*rows[:1], *rows[2:])["n"].tolist() == [1.02, 1.134]


@pytest.mark.parametrize(
    ("mark", "grouping", "decimal"), [(";", ",", "point"), (",", ".", "comma")]
)
def test_counts_that_cross_a_thousand_are_not_taken_for_decimals(mark, grouping, decimal):
    counts = [809, 987, 1023, 1134]
    rows = [
        f"t{mark}n",
        *(f"{k}{mark}" + f"{n:,}".replace(",", grouping) for k, n in enumerate(counts)),
    ]
    with pytest.raises(ValueError, match=r"line 4.*--decimal"):
        read(*rows)
    assert read(*rows, decimal=decimal)["n"].tolist() == counts


def test_a_market_that_opens_on_sunday_night_has_no_gaps():
    hours = pd.date_range("2021-01-04", periods=400, freq="h")
    hours = hours[(hours + pd.Timedelta(hours=2)).day_of_week < 5]
    found = read("date,y", *(f"{hour},1.5" for hour in hours), gaps="close")
    assert found.times.tolist() == list(range(1, len(hours) + 1))


def test_infinite_durations_are_no_times_of_day():
    assert read("time,y", "inf,1.5", "inf,2.5")["y"].tolist() == [1.5, 2.5]
