"""A guess never removes a column, moves a row or merges units without a warning."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pomp_models as pm
import sbi_meta as sbi
from sbi_meta.io import ReadingWarning
from sbi_meta.times.table import headings

pytestmark = pytest.mark.filterwarnings("error")

DAYS = pd.date_range("2021-03-01", periods=12)
Y = [7.5, 3.25, 9.0, 4.5, 8.0, 1.5, 6.0, 2.75, 5.5, 9.25, 0.5, 4.0]


def stream(table):
    return io.StringIO(table if isinstance(table, str) else table.to_csv(index=False))


def read(table, **options):
    return sbi.read_observations(stream(table), **options)


def assert_holds(found, columns):
    np.testing.assert_equal(
        dict(found), {name: np.asarray(x, float) for name, x in columns.items()}
    )


def known_words():
    """The words in the reader's own patterns, so that a new one is tried too."""
    forms = [x for x in vars(headings).values() if isinstance(x, re.Pattern)]
    forms += [*headings.PARTS.values(), *(x[0] for x in headings.SHORT)]
    patterns = [re.sub(r"\\\w|\(\?(P<\w+>|i:)", " ", form.pattern) for form in forms]
    shortest = [re.sub(r"\([^()]*\)\?|.\?|\[(.)[^]]*\]", r"\1", x) for x in patterns]
    longest = [re.sub(r"\[[^]]*(.)\]|[?()]", r"\1", x) for x in patterns]
    words = {x for text in patterns + shortest + longest for x in re.findall(r"[^\W\d_]+", text)}
    return sorted(words.union(headings.COUNTERS, ["Unnamed: 0", "candidate", "kW"]) - {"#"})


WORDS = known_words()
RANGES = [(0, 5), (1, 13), (0, 24), (1, 53), (60, 100), (1990, 2030), (3e4, 7e4), (2e8, 4e9)]


def test_the_words_include_those_of_every_kind():
    assert {"kw", "hr", "jahr", "period", "mm", "index", "state", "timestamp"} <= set(WORDS)


@settings(max_examples=300)
@given(
    names=st.lists(st.sampled_from(WORDS), min_size=1, max_size=4, unique_by=str.casefold),
    spell=st.sampled_from([str, str.upper, str.title]),
    step=st.sampled_from(["D", "7D", "MS", "h"]),
    seed=st.integers(0, 2**32),
)
def test_beside_a_clean_date_numbers_under_any_heading_come_back_unchanged(
    names, spell, step, seed
):
    assert_unchanged(list(map(spell, names)), step, np.random.default_rng(seed))


def test_each_known_word_in_turn():
    rng = np.random.default_rng(1)
    for k in range(0, len(WORDS), 3):
        assert_unchanged(list({x.casefold(): x for x in WORDS[k : k + 3]}.values()), "D", rng)


def assert_unchanged(names, step, rng):
    days, columns = pd.date_range("2021-03-01", periods=30, freq=step), {}
    for name in names:
        values = rng.uniform(*RANGES[rng.integers(len(RANGES))], len(days))
        columns[name] = np.floor(values) if rng.random() < 0.7 else values.round(2)
    frame = pd.DataFrame(columns)
    frame.insert(rng.integers(len(names) + 1), "observed_date", days)
    for found in read(frame), sbi.read_observations(frame):
        assert_holds(found, columns)
        np.testing.assert_array_equal(found.dates, days)


@pytest.mark.parametrize(
    "columns",
    [
        {"kW": [5, 7, 6, 9, 12, 11, 8, 7, 5, 6, 9, 10], "temp": Y},
        {"kW": range(21, 33), "temp": Y},
        {"HR": [72, 75, 71, 68, 80, 77, 74, 73, 70, 69, 76, 78], "sbp": Y},
        {"HR": [72] * 12, "sbp": Y},
        {"hr": [8, 7, 6, 8, 9, 7, 5, 8, 7, 6, 9, 8], "minute": range(0, 60, 5), "y": Y},
        {"year": [1961, *[np.nan] * 10, 1975], "period": np.repeat([1, 2], 6), "y": Y},
    ],
)
def test_measurements_beside_a_date_are_kept(columns):
    frame = pd.DataFrame({"date": DAYS, **columns})
    assert_holds(found := read(frame), columns)
    np.testing.assert_array_equal(found.dates, DAYS)
    np.testing.assert_array_equal(pm.linear_gaussian(frame).data["y"], frame.iloc[:, 1:])
    long = pd.concat(
        [frame.assign(town="Bath"), frame.assign(town="Ely", **{next(iter(columns)): 3})]
    )
    if "year" not in columns:
        assert_holds(sbi.read_panel(stream(long))["Bath"], columns)


@pytest.mark.parametrize("step", ["D", "7D", "MS", "5h"])
def test_columns_that_agree_with_the_date_are_set_aside(step):
    days = pd.date_range("2020-11-01", periods=90, freq=step)
    parts = {
        "year": days.year,
        "fiscal year": (days + pd.DateOffset(months=9)).year,
        "quarter": days.quarter,
        "month": days.month,
        "KW": days.isocalendar().week.to_numpy(int),
        "day": days.day,
        "hour": days.hour,
        "t": range(1, 91),
        "timestamp": days.as_unit("s").asi8,
    }
    found = read(pd.DataFrame({"date": days, **parts, "y": np.resize(Y, 90)}))
    assert list(found) == ["y"] and found["KW"].tolist() == parts["KW"].tolist()


@pytest.mark.parametrize(
    "S",
    [
        [2000, 1999, 1998, 1997, 1995],
        [2000, 1999, 1998, 1997, 1996],
        [1901, 1902, 1903, 1904, 1906],
    ],
)
def test_counts_near_two_thousand_stand_as_they_are(S):
    columns = {"S": S, "I": [1, 2, 3, 4, 6]}
    assert_holds(read(pd.DataFrame(columns)), columns)


@pytest.mark.parametrize(
    "columns",
    [
        {"candidate": [41200, 38950, 45010, 39900, 52000], "other": [5, 3, 8, 4, 1]},
        {"candidate": [31200, 38950, 45010, 49900, 52000], "other": [5, 3, 8, 4, 1]},
        {"candidate": [12, 48, 51, 97, 130], "other": [5, 3, 8, 4, 1]},
        {"T": [280, 290, 300, 310, 320], "V": [2.3, 2.4, 2.5, 2.55, 2.6]},
        {"length": [0.2, 0.4, 0.6, 0.8, 1.0], "period": [0.9, 1.27, 1.55, 1.79, 2.01]},
        {"time": [5, 8, 23, 27, 61], "status": [1, 1, 0, 1, 0]},
        {"t": [5, 8, 23, 27, 61], "status": [1, 1, 0, 1, 0]},
        {"year": [2011, 2012, 2013, 2014, 2015], "kW": [5, 9, 4, 7, 8], "y": [5, 3, 8, 4, 1]},
        {"dose": [1, 2, 3, 4, 5], "response": [5, 3, 8, 4, 1]},
    ],
    ids=lambda columns: ",".join(columns),
)
def test_a_measurement_is_kept_or_its_loss_is_pointed_out(columns):
    measured = {name: x for name, x in columns.items() if name != "year"}
    with warnings.catch_warnings(record=True, action="always") as notes:
        found = read(pd.DataFrame(columns))
    lost = set(measured) - set(found)
    assert all(re.search(f"column {x} .*--(time-)?column", str(notes[0].message)) for x in lost)
    if not lost:
        assert_holds(found, measured)
    assert_holds(read(pd.DataFrame(columns), columns=list(columns), time_column="none"), columns)


def test_years_under_a_heading_that_mentions_them_order_the_rows():
    with pytest.warns(ReadingWarning, match="reversed"):
        assert_holds(read("AYear,n\n2004,5\n2003,3\n2002,8\n2001,4\n"), {"n": [4, 8, 3, 5]})


@pytest.mark.parametrize(
    "times",
    [
        {"date": pd.date_range("2021-03-01", periods=6, freq="7D")},
        {"year": 2021, "month": range(1, 7)},
        {"t": range(1, 7)},
    ],
)
def test_a_power_that_rises_with_the_time_is_no_week(times):
    columns = {"kW": [30, 31, 32, 33, 34, 35], "y": Y[:6]}
    assert_holds(read(pd.DataFrame(columns | times)), columns)


def test_a_built_in_model_points_out_a_doubtful_time_too():
    frame = pd.DataFrame({"T": [280, 290, 300, 310], "V": [2.3, 2.4, 2.5, 2.6]})
    with pytest.warns(pm.DataWarning, match="Column T was taken for the time.*time_column"):
        pm.linear_gaussian(frame)
    assert list(read(frame, time_column="T")) == ["V"]


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("town,2020\nBath,71\nEly,20\n", ["2020"]),
        ("Gemeinde,2019,2020\nUlm,1971,2100\nKiel,2020,1800\n", ["2019", "2020"]),
        ("sample,400,450\na,0.12,0.31\nb,0.2,0.4\n", ["400", "450"]),
        ("400,450\n0.12,0.31\n0.2,0.4\n", ["400", "450"]),
    ],
)
def test_a_row_that_may_be_the_header_is_pointed_out(content, names):
    with pytest.warns(ReadingWarning, match="line 1.*--header yes"):
        read(content)
    assert list(read(content, header=True)) == names
    assert len(read(content, header=False).times) == 3


@pytest.mark.parametrize("header", [None, True])
@pytest.mark.parametrize("mark", [",", " "])
def test_a_header_in_a_comment_leaves_all_rows(header, mark):
    file, values = io.StringIO(), np.array([[5, 1], [9, 3], [4, 2]])
    np.savetxt(file, values, "%d", mark, header=f"cases{mark}deaths")
    assert_holds(read(file.getvalue(), header=header), {"cases": [5, 9, 4], "deaths": [1, 3, 2]})


@pytest.mark.parametrize(
    "labels",
    [
        ["AA", "Aa", "aa"],
        ["None", "Low", "NA"],
        ["Nan", "null", "Tak"],
        ["0A", "A", "A."],
        ["None", "NA"],
        ["None", "10"],
    ],
)
def test_exact_labels_win(labels):
    rows = [(x, week, 10 * k + week**2) for k, x in enumerate(labels) for week in (1, 2, 3)]
    frame = pd.DataFrame(rows, columns=["group", "week", "y"])
    for panel in sbi.read_panel(stream(frame)), sbi.read_panel(frame):
        assert list(panel) == labels
    for k, label in enumerate(labels):
        assert read(frame, unit=label)["y"].tolist() == [10 * k + 1, 10 * k + 4, 10 * k + 9]


def test_a_word_for_a_missing_value_is_still_one_among_numbers():
    assert_holds(read("a,b\n5,None\nnull,2.5\n3,1\n"), {"a": [5, np.nan, 3], "b": [np.nan, 2.5, 1]})


def test_labels_that_start_with_none_are_still_text():
    assert_holds(read("dose,y\nnone,5\nlow,3\nhigh,8\n"), {"y": [5, 3, 8]})


def test_a_label_in_two_columns_is_refused():
    places = [("Georgia", "US"), ("Ohio", "US"), ("Tbilisi", "Georgia")]
    rows = [(*x, week, 10 * k + week**2) for k, x in enumerate(places) for week in (1, 2, 3)]
    frame = pd.DataFrame(rows, columns=["state", "country", "week", "y"])
    with pytest.raises(
        ValueError, match=r"column state or 'Georgia' in column country.*--unit-col"
    ):
        read(frame, unit="Georgia")
    assert read(frame, unit="Georgia", unit_column="country")["y"].tolist() == [21, 24, 29]
    assert read(frame, unit=["Georgia", "US"])["y"].tolist() == [1, 4, 9]


def test_a_panel_gives_one_warning_for_all_its_gaps():
    rows = [(f"u{k}", w, w * k) for k in range(207) for w in range(1, 9) if k > 170 or w != 4]
    with pytest.warns(ReadingWarning, match="like 170 other") as notes:
        sbi.read_panel(stream(pd.DataFrame(rows, columns=["town", "week", "y"])))
    assert len(notes) == 1


def test_the_layout_says_what_was_taken_for_what():
    frame = pd.DataFrame({"date": DAYS, "month": 3, "kW": Y, "note": "ok"})
    frame = pd.concat([frame.assign(town="Bath"), frame.assign(town="Ely")]).drop(4)[::-1]
    layout = read(frame, unit="Ely", gaps="missing", row_order="date").layout
    roles = ["time", "set aside", "observed", "set aside", "unit"]
    assert [(x.name, x.role) for x in layout.columns] == list(zip(frame, roles, strict=True))
    for said in "agrees with the time", "put in order", "put in, from 2021-03-05", "unit: day":
        assert said in str(layout)


@pytest.mark.parametrize("heading", ["time", "Time", "t", "day", "hour"])
def test_uneven_times_beside_a_measurement_give_no_warning(heading):
    frame = pd.DataFrame({heading: [0.25, 0.5, 1, 2, 3.5, 7, 12], "conc": Y[:7]})
    for table in frame, frame.assign(drug="A"):
        assert_holds(found := read(table), {"conc": Y[:7]})
        assert found.times.tolist() == frame[heading].tolist()


@pytest.mark.parametrize(
    "columns",
    [
        {"time": [5, 8, 23, 27, 61], "status": [1, 1, 1, 1, 1]},
        {"time": [5, 8, 23, 27, 61], "status": [2, 1, 2, 2, 1], "age": Y[:5]},
        {"time": [5, 8, 23, 27, 61], "fate": list("ddada"), "age": Y[:5]},
        {"time": [5, 8, 8, 27, 61], "age": Y[:5]},
    ],
)
def test_ties_or_an_indicator_suggest_sorted_durations(columns):
    with pytest.warns(ReadingWarning) as notes:
        read(pd.DataFrame(columns))
    assert re.search("sorted durations.*--time-column", str(notes[0].message))


@pytest.mark.parametrize("heading", ["dose", "weight"])
def test_a_count_of_the_rows_gives_a_warning_only_if_it_is_left_out(heading):
    frame = pd.DataFrame({heading: range(1, 13), "date": DAYS, "y": Y})
    with pytest.warns(ReadingWarning, match=f"column {heading} was taken to number the rows"):
        assert list(read(frame)) == ["y"]
    assert list(read(frame, columns=[heading, "y"])) == [heading, "y"]
    assert list(read(frame.drop(columns="y"))) == [heading]


WIDE = "town,Lat,Long,1/22/20,1/23/20,1/24/20\nBath,51.4,-2.4,3,5,4\nEly,52.4,0.3,7,9,8\n"


def test_a_wide_table_names_the_columns_that_it_leaves_out():
    with pytest.warns(ReadingWarning, match="Lat.*Long were left out.*--column value") as notes:
        assert_holds(sbi.read_panel(stream(WIDE))["Ely"], {"value": [7, 9, 8]})
    assert len(notes) == 1
    assert_holds(read(WIDE, unit="Ely", columns="value"), {"value": [7, 9, 8]})
    assert_holds(read(WIDE, columns="Lat"), {"Lat": [51.4, 52.4]})
    with pytest.raises(ValueError, match="is 'value'"):
        read("t,y\n1,5\n2,3\n", columns="value")


def test_similar_labels_are_merged_only_with_a_warning():
    table = "town,week,y\nMalmö,1,5\nLund,1,1\nMalmö,2,7\nLund,2,2\nmalmö,3,6\nLund,3,4\n"
    with pytest.warns(ReadingWarning, match="'malmö' as 'Malmö'.*--unit-column"):
        assert_holds(sbi.read_panel(stream(table))["Malmö"], {"y": [5, 7, 6]})
    assert_holds(read(table, unit="Malmö", unit_column="town"), {"y": [5, 7, 6]})
    assert_holds(read(table, unit="Lund"), {"y": [1, 2, 4]})


@pytest.mark.parametrize(("heading", "options"), [("site", {}), ("plot", {"unit_column": "plot"})])
def test_numeric_labels_keep_their_spelling(heading, options):
    labels = ["1.1", "1.10", "2"]
    rows = [(x, week, 10 * k + week**2) for k, x in enumerate(labels) for week in (1, 2, 3)]
    frame = pd.DataFrame(rows, columns=[heading, "week", "y"])
    wide = frame.pivot(index=heading, columns="week", values="y").add_prefix("Week ").reset_index()
    for source in [stream(frame)] + [stream(wide), frame] * (not options):
        panel = sbi.read_panel(source, **options)
        assert list(panel) == labels and next(iter(panel["1.10"].values())).tolist() == [11, 14, 19]
    assert_holds(read(frame, unit="1.10", **options), {"y": [11, 14, 19]})


def test_a_measurement_may_be_written_in_two_ways():
    assert_holds(read("t,area\n1,1.1\n2,1.10\n3,2.5\n"), {"area": [1.1, 1.1, 2.5]})
