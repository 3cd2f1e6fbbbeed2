"""A frame's times reach the model when they are numbers or labels, too."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import pomp_models as pm
import sbi_meta as sbi

pytestmark = pytest.mark.filterwarnings("error")

Y = np.array([1.5, 1.0, 3.5, 2.0, np.nan, 4.0, 7.0, 9.5, 8.0, 11.0])
WEEKS = pd.date_range("2020-11-30", periods=10, freq="7D")  # 2020 has a week 53.
MONTHS = pd.date_range("2020-08-01", periods=10, freq="MS")
YEAR, WEEK = (WEEKS.isocalendar()[part].to_numpy(int) for part in ("year", "week"))
COUNT = np.arange(1, 11)
SPELLINGS = {
    "year and week": ({"year": YEAR, "week": WEEK}, WEEKS),
    "week and year": ({"ISO week": WEEK, "ISO year": YEAR.astype(float)}, WEEKS),
    "202053": ({"yearweek": 100 * YEAR + WEEK}, WEEKS),
    "20201130": ({"date": WEEKS.strftime("%Y%m%d").astype(int)}, WEEKS),
    "Unix": ({"timestamp": WEEKS.as_unit("s").asi8}, WEEKS),
    "month's name": ({"year": MONTHS.year, "month": MONTHS.strftime("%b")}, MONTHS),
    "decimal year": ({"time": 2020 + COUNT / 12}, None),
    "year": ({"year": 1990 + COUNT}, None),
    "t": ({"t": COUNT}, None),
    "label": ({"week": [f"Week {k}" for k in COUNT]}, None),
    "duration": ({"elapsed": WEEKS - WEEKS[0]}, None),
}
FRAME = pd.DataFrame({"year": YEAR, "week": WEEK, "y": Y})
NEWEST_FIRST = FRAME.dropna()[::-1].reset_index(drop=True)


def clock(data, **options):
    """The state is the time, so that the likelihood is exact and shows the model's clock."""
    functions = {
        "rinit": lambda: 0.0,
        "rprocess": lambda x, dt: x + dt,
        "dmeasure": lambda y, x: pm.normal_logpdf(y, x, 1),
        "rmeasure": lambda x: {"y": x},
    }
    return pm.Model(data, states=["x"], params={}, particles=2, **functions | options)


def assert_rows(model, y):
    np.testing.assert_array_equal(model.data["y"], y, strict=True)
    exact = np.nansum(norm.logpdf(y, np.arange(1, len(y) + 1)))
    assert pm.pfilter(model).loglik == pytest.approx(exact)


@pytest.mark.parametrize("as_index", [False, True])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_gives_the_model_of_the_clean_series(spelling, as_index):
    columns, dates = SPELLINGS[spelling]
    whole = pd.DataFrame({**columns, "y": Y})
    whole = whole.set_index(list(columns)) if as_index else whole
    with pytest.warns(pm.DataWarning, match="run backwards and have gaps.*1 missing observation"):
        untidy, built_in = (build(whole.dropna()[::-1]) for build in (clock, pm.linear_gaussian))
    for model in clock(whole), untidy:
        assert list(model.data) == ["y"]
        assert_rows(model, Y)
        np.testing.assert_array_equal(model.dates, dates)
    assert pm.kalman(built_in).loglik == pm.kalman(pm.linear_gaussian(Y)).loglik


def test_the_columns_of_a_time_are_still_found_and_are_never_observations():
    assert clock(FRAME).data["week"].tolist() == WEEK.tolist()
    assert pm.linear_gaussian(FRAME.assign(date=WEEKS)).observed_names == ("y1",)
    assert pm.normal_normal(FRAME).fingerprint == pm.normal_normal(Y).fingerprint
    assert pm.linear_gaussian(FRAME[["week"]]).data["y"][:, 0].tolist() == WEEK.tolist()


def test_months_that_pandas_sorted_by_name_are_put_in_order():
    series = pd.Series(Y, name="y").groupby([MONTHS.year, MONTHS.strftime("%b")]).mean()
    with pytest.warns(pm.DataWarning, match="are out of order, so the rows were put in order"):
        assert_rows(clock(series.rename_axis(["year", "month"]).to_frame()), Y)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_other_data_for_the_same_model_are_put_in_order_too(spelling):
    whole = pd.DataFrame({**SPELLINGS[spelling][0], "y": Y})
    model = clock(whole.assign(y=0.0))
    with pytest.warns(pm.DataWarning, match="oldest first"):
        assert_rows(model.with_data(whole.dropna()[::-1]), Y)
    assert_rows(model.with_data(pm.simulate(model)), COUNT.astype(float))


@pytest.mark.parametrize("town", [["A", "B"], [7, 3]])
@pytest.mark.parametrize("by", [["town", "year", "week"], ["year", "week", "town"]])
def test_two_towns_are_never_one_series(town, by):
    long = pd.concat([FRAME.assign(town=x) for x in town]).sort_values(by).set_index(by)
    for build in clock, pm.linear_gaussian:
        with pytest.raises(pm.ModelError, match=r"several units, by town.*read_panel"):
            build(long)
    assert_rows(clock(long.xs(town[0], level="town", drop_level=False)), Y)
    assert_rows(clock(sbi.read_panel(long)[str(town[1])]), Y)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FRAME.assign(week=[*WEEK[:-1], 4]), {}, "have 1 repeat"),
        (FRAME.assign(week=[*WEEK[:-1], 77]), {}, "'2021 77' in column year and week is not a"),
        ({"day": (COUNT + 4) % 10 + 1, "y": Y}, {}, "are out of order"),
        ({"n": 100 - COUNT, "y": Y}, {"known": ["n"]}, "n counts as a time does"),
        # These may be the rows' old numbers, in a slice that the user reversed.
        (pd.DataFrame({"y": Y}, 2000 - COUNT), {}, "the index run backwards"),
        # The user's covariates, or functions, were matched to the rows as they stand.
        (NEWEST_FIRST, {"covariates": pm.Covariates([0, 9], {"z": [0, 1]})}, "run backwards"),
        (
            {"date": 20200100 + np.array([1, 3, 6, 11, 13, 16, 21, 23, 26, 31]), "y": Y},
            {"covariates": pm.Covariates([0, 10], {"z": [0, 1]})},
            "are uneven",
        ),
        (
            NEWEST_FIRST,
            {"known": ["week"], "dmeasure": lambda y, x, week: pm.normal_logpdf(y, x, 1)},
            "run backwards",
        ),
    ],
)
def test_where_the_times_leave_doubt_the_rows_stay_as_they_are(data, options, message):
    with pytest.warns(pm.DataWarning, match=f"{message}.*stay as they are"):
        assert_rows(clock(data, **options), np.asarray(data["y"]))


@pytest.mark.parametrize("rows", [8, 12])
def test_times_of_another_length_never_cut_the_data(rows):
    with pytest.raises(pm.ModelError, match="different lengths"):
        clock({"year": 1990 + COUNT, "y": np.zeros(rows)})


def test_the_users_own_times_decide():
    assert_rows(clock(FRAME.dropna(), times=range(1, 10), t0=0), Y[~np.isnan(Y)])
    with pytest.warns(pm.DataWarning, match="run backwards, but times increase"):
        clock(NEWEST_FIRST, times=range(1, 10), t0=0)
    with pytest.warns(pm.DataWarning, match="are uneven, but the model counts"):
        clock({"time": COUNT**2, "y": Y})


@pytest.mark.parametrize("options", [{"dt": 0.5}, {"rprocess": lambda t, dt: t + dt}])
def test_a_model_that_reads_the_clock_is_told_which_it_has(options):
    with pytest.warns(pm.DataWarning, match="in year start 1991, 1992, but the model counts"):
        assert_rows(clock({"year": 1990 + COUNT, "y": Y}, **options), Y)
    assert_rows(clock({"week": COUNT, "y": Y}, **options), Y)


def test_what_is_no_series_is_left_alone():
    sample = pd.concat([NEWEST_FIRST.assign(site=k) for k in (1, 2)], ignore_index=True)
    model = clock(sample, rprocess=lambda: 0.0, known=["site"])
    assert model.data["y"].tolist() == sample.y.tolist()
    assert_rows(clock(pd.DataFrame({"y": Y})[::-1]), Y[::-1])
    assert_rows(clock(FRAME[["year", "y"]]), Y)
    durations = clock({"time": 11.0 - COUNT}, dmeasure=lambda time: -time, rmeasure=None)
    assert durations.data["time"][0] == 10


def test_functions_that_use_a_column_of_times_keep_it():
    yearly = {"year": 1990 + COUNT, "y": COUNT}
    model = clock(yearly, rmeasure=lambda x: {"year": 1990 + x, "y": x})
    assert pm.simulate(model).year.tolist() == yearly["year"].tolist()
    with pytest.warns(pm.DataWarning, match="the model counts"):  # It takes t as well.
        model = clock(yearly, dmeasure=lambda **given: -given["YEAR".lower()], rmeasure=None)
    assert pm.pfilter(model).loglik == pytest.approx(-yearly["year"].sum())


def test_the_reader_takes_a_frame_or_a_series_and_leaves_it_unchanged():
    frame = NEWEST_FIRST.copy()
    for data in frame, frame.set_index(["year", "week"]).y:
        found = sbi.read_observations(data, gaps="missing", row_order="date")
        np.testing.assert_array_equal(found["y"], Y)
        np.testing.assert_array_equal(found.dates, WEEKS)
    assert frame.equals(NEWEST_FIRST)
