"""Tables whose rows are a sample, though a column is headed as a time is."""

import io

import numpy as np
import pandas as pd
import pytest

import sbi_meta as sbi
from sbi_meta.io import ReadingWarning

pytestmark = pytest.mark.filterwarnings("error")


def read(frame, **options):
    return sbi.read_observations(io.StringIO(frame.to_csv(index=False)), **options)


def survey(rng):
    return {
        "year": rng.choice([2007, 2008, 2009], 200),
        "sex": rng.choice(["f", "m"], 200),
        "species": rng.choice(["a", "b", "c"], 200),
        "age": rng.integers(1, 9, 200),
    }


def returns_with_only_their_year(rng):
    return {"Year": np.repeat([2001, 2002, 2003], 70), "Direction": rng.choice(["Up", "Down"], 210)}


def durations_sorted_by_group(rng):
    durations = np.sort(rng.exponential(30, (2, 40)).round(3)).ravel()
    return {"time": durations, "group": np.repeat([1, 2], 40)}


@pytest.mark.parametrize("make", [survey, returns_with_only_their_year, durations_sorted_by_group])
def test_a_covariate_or_a_duration_is_an_observation(make):
    frame = pd.DataFrame(make(rng := np.random.default_rng(1)))
    frame["y"] = rng.normal(size=len(frame))
    numeric = frame.select_dtypes("number").to_dict("list")
    with pytest.warns(ReadingWarning, match="taken for an observation.*--time-column none"):
        found = read(frame)
    for y in found, read(frame, time_column="none"), read(frame, row_order="file"):
        assert {name: x.tolist() for name, x in y.items()} == numeric
        assert y.times.tolist() == list(range(1, len(frame) + 1))


@pytest.mark.parametrize(
    "labels",
    [
        {"herd": ["x", "y", "z"]},
        {"herd": [11, 12, 13]},
        {"sex": ["f", "m"], "band": [0, 5, 10]},
        {"a": [1, 2], "b": [1, 2, 3], "c": [7, 9]},
    ],
)
@pytest.mark.parametrize("share", [1, 0.7])
def test_a_panel_is_no_sample(labels, share):
    grid = pd.MultiIndex.from_product(
        [range(2001, 2009), *labels.values()], names=["year", *labels]
    )
    frame = grid.to_frame().sample(frac=share, random_state=1).sort_index()
    frame["y"] = np.random.default_rng(1).normal(size=len(frame))
    with pytest.raises(ValueError, match=r"several units|repeat\(s\)"):
        read(frame)
    assert read(frame, time_column="none")["y"].tolist() == frame["y"].tolist()


def test_replicates_within_towns_are_no_sample():
    frame = pd.DataFrame({"week": np.repeat(range(1, 7), 6), "town": ["Bath", "Ely"] * 18})
    with pytest.raises(ValueError, match="several units, by town"):
        read(frame.assign(y=np.arange(36) ** 2))


def test_labelled_weeks_beside_their_year_are_no_sample():
    weeks = pd.date_range("2020-10-05", periods=60, freq="7D")
    frame = pd.DataFrame({"Yil": weeks.strftime("%G"), "Hafta": weeks.strftime("H%V")})
    with pytest.raises(ValueError, match=r"Hafta.*part of the time"):
        read(frame.assign(n=np.arange(60) ** 2))


@pytest.mark.parametrize("weeks", [np.repeat(range(1, 9), 2)[1:], [*range(1, 9), *range(1, 7)]])
def test_a_panel_that_lost_its_labels_is_no_sample(weeks):
    with pytest.raises(ValueError, match=r"repeat\(s\).*--time-column none"):
        read(pd.DataFrame({"week": weeks, "y": np.arange(len(weeks)) ** 2}))


def test_years_that_run_backwards_are_no_sample():
    with pytest.raises(ValueError, match=r"repeat\(s\)"):
        read(pd.DataFrame({"year": np.repeat([2003, 2002, 2001], 12), "y": np.arange(36) ** 2}))


def test_a_numeric_column_of_the_time_can_still_be_asked_for():
    frame = pd.DataFrame({"year": 2020, "week": [4, 3, 1], "cases": [9, 5, 2]})
    y = read(frame, row_order="date", gaps="missing")
    assert list(y) == ["cases"]
    np.testing.assert_equal([y["week"], y["cases"]], [[1, np.nan, 3, 4], [2, np.nan, 5, 9]])
    with pytest.raises(KeyError, match="deaths"):
        y["deaths"]
