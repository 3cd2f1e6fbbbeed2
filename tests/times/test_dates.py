"""Dates reach the model, in whichever form they come."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import pomp_models as pm
import sbi_meta as sbi

pytestmark = pytest.mark.filterwarnings("error")

WEEKS = pd.date_range("2020-12-07", periods=6, freq="7D")
Y = np.array([1.5, 1.0, 3.5, np.nan, 4.0, 7.0])
FRAME = pd.DataFrame({"date": WEEKS, "y": Y}).dropna()


def clock(data, **options):
    """The state is the time, so that the likelihood is exact and shows the model's clock."""
    return pm.Model(
        data,
        states=["x"],
        params={"sd": 1.0},
        rinit=lambda t: t,
        rprocess=lambda x, dt: x + dt,
        dmeasure=lambda y, x, sd: pm.normal_logpdf(y, x, sd),
        rmeasure=lambda x: x,
        particles=2,
        **options,
    )


def assert_times(model, times):
    np.testing.assert_allclose(model.times, times)
    assert pm.pfilter(model).loglik == pytest.approx(np.nansum(norm.logpdf(Y, times)))


@pytest.mark.parametrize(
    "data",
    [
        FRAME,
        FRAME[::-1],
        FRAME.set_index("date"),
        FRAME.set_index("date").to_period("W"),
        FRAME.set_index("date").tz_localize("Asia/Tokyo"),
        FRAME.assign(date=FRAME.date.dt.date),
        FRAME.assign(date=FRAME.date.dt.to_period("W")),
        FRAME.assign(date=FRAME.date.dt.strftime("%G-W%V")),
        FRAME.assign(date=FRAME.date.dt.strftime("%d/%m/%Y")).set_index("date"),
        {"y": FRAME.set_index("date").y},
        {"day": FRAME.date.to_numpy(), "y": FRAME.y.to_numpy()},
    ],
)
def test_each_form_of_dates_gives_the_same_model(data):
    with pytest.warns(pm.DataWarning) as caught:
        model = clock(data)
    assert "1 missing observation(s) were put in, from 2020-12-28" in str(caught[0].message)
    assert_times(model, np.arange(1, 7))
    np.testing.assert_array_equal(model.dates, WEEKS)


def test_a_file_that_was_read_keeps_its_dates():
    found = sbi.read_observations(io.StringIO(FRAME.to_csv(index=False)), gaps="missing")
    for model in clock(found), clock(found, times=found.times, t0=0), clock({"y": Y}, times=WEEKS):
        assert_times(model, np.arange(1, 7))
        np.testing.assert_array_equal(model.dates, WEEKS)


def test_the_unit_the_start_and_the_covariates_may_be_given_in_the_calendars_terms():
    data = pd.DataFrame({"y": Y}, WEEKS)
    assert_times(clock(data, time_unit="day"), 7 * np.arange(1, 7))
    assert_times(clock(data, time_unit="year", dt=0.001), 7 / 365.25 * np.arange(1, 7))
    assert clock(data, t0="2020-11-16").t0 == -2
    table = pm.Covariates(pd.to_datetime(["2020-11-30", "2021-01-11"]), {"z": [0, 60]})
    model = clock(data, covariates=table)
    np.testing.assert_allclose(model.covariates.at(model.times)["z"], 10 * np.arange(1, 7))
    with pytest.raises(pm.ModelError, match="the data have none"):
        clock({"y": Y}, covariates=table)


def test_irregular_dates_are_counted_in_days_aloud():
    days = np.array([1, 4, 14, 33, 35, 60])
    data = {"date": np.datetime64("2020-01-01") + days, "y": Y}
    with pytest.warns(pm.DataWarning, match="in days"):
        assert_times(clock(data), days)
    assert_times(clock(data, time_unit="week", stepping="once"), days / 7)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pd.concat([FRAME, FRAME]), {}, "2 rows for 2020-12-07.*Panel"),
        (FRAME.assign(end=FRAME.date), {}, "'date' and 'end'"),
        (FRAME.assign(date=FRAME.date.shift()), {}, "'NaT' is not a date"),
        ({"date": ["01/02/2020", "02/01/2020"], "y": [1, 2]}, {}, "dmy or mdy"),
        ({"y": pd.to_timedelta([1, 2], "D")}, {}, "durations"),
        (FRAME[::-1], {"times": range(5), "t0": 0}, "Sort them"),
        ({"y": Y}, {"time_unit": "day"}, "goes with dates"),
    ],
)
def test_dates_that_cannot_serve_are_refused(data, options, message):
    with pytest.raises(pm.ModelError, match=message):
        clock(data, **options)


def test_simulations_tables_and_plots_show_the_dates():
    model = clock(pd.DataFrame({"y": Y}, WEEKS))
    simulated, run = pm.simulate(model), pm.pfilter(model)
    for frame in simulated, run.to_frame():
        np.testing.assert_array_equal(frame.date, WEEKS)
    np.testing.assert_array_equal(run.plot().axes[0].lines[0].get_xdata(), WEEKS)
    with pytest.warns(pm.DataWarning, match="oldest first"):
        assert model.with_data(simulated[::-1]).data["y"].tolist() == [1, 2, 3, 4, 5, 6]


def test_built_in_models_take_dated_series():
    with pytest.warns(pm.DataWarning, match="gaps"):
        dated = pm.linear_gaussian(FRAME)
    assert pm.kalman(dated).loglik == pm.kalman(pm.linear_gaussian(Y)).loglik
    returns = pd.Series([1.0, -1.0] * 5, pd.bdate_range("2021-01-04", periods=10))
    assert pm.stochastic_volatility(returns).times.tolist() == list(range(1, 11))
    with pytest.raises(pm.ModelError, match="not numeric"):
        pm.normal_normal(FRAME.date)
    with pytest.warns(pm.DataWarning, match="look like prices"):
        pm.stochastic_volatility(70 + np.sin(np.arange(20)))


COUNTS = np.array([3.0, 1.0, 8.0, np.nan, 4.0, 7.0])
NEWEST_FIRST = pd.Series(COUNTS, WEEKS).dropna()[::-1]


def by_particles(y):
    pytest.importorskip("particles")
    return pm.from_particles(lambda: None, y).data


@pytest.mark.parametrize(
    "taken",
    [
        lambda y: pm.consett(y).data["reports"],
        lambda y: pm.measles(cases=y).data["cases"],
        lambda y: pm.cholera(deaths=y).data["deaths"],
        lambda y: pm.from_filterpy(lambda: None, y).data[:, 0],
        by_particles,
    ],
)
def test_no_model_with_a_memory_runs_a_dated_series_backwards_or_over_a_gap(taken):
    with pytest.warns(pm.DataWarning, match="gaps|order of date"):
        np.testing.assert_array_equal(taken(NEWEST_FIRST), COUNTS, strict=True)


def test_times_that_the_model_does_not_take_are_pointed_out():
    whole = pd.DataFrame({"y": Y})
    with pytest.warns(pm.DataWarning, match="index is uneven"):
        clock(whole.dropna())
    with pytest.warns(pm.DataWarning, match="Row 0 of data is for 6"):
        clock(whole, times=range(1, 7), t0=0).with_data(whole.assign(time=np.arange(1, 7))[::-1])
    with pytest.warns(pm.DataWarning, match="Row 0 of data is for 6"):
        clock(whole).with_data(whole.assign(time=np.arange(6, 12)))
    with pytest.warns(pm.DataWarning, match="is for 2020-12-14"):
        clock(whole.set_index(WEEKS)).with_data(whole.set_index(WEEKS.shift(1)))
    clock(whole[::2]), clock(whole).with_data(whole.assign(time=np.arange(1, 7)))


@pytest.mark.parametrize("as_index", [False, True])
def test_short_months_under_their_heading(as_index):
    months = pd.date_range("1986-07", periods=12, freq="MS")
    frame = pd.DataFrame({"Month": [f"{x.month}/{x:%y}" for x in months], "y": np.arange(12.0)})
    with pytest.warns(pm.DataWarning, match="put in order"):
        model = clock((frame.set_index("Month") if as_index else frame)[::-1])
    np.testing.assert_array_equal(model.dates, months)
    assert model.data["y"].tolist() == list(range(12))


def test_numbers_as_text_under_a_heading_that_mentions_a_month_are_no_dates():
    frame = pd.DataFrame({"monthly": ["1.5", "1.7", "1.9", "2.1"]})
    assert pm.linear_gaussian(frame).dates is None
