"""Elapsed time is real time: nights, months, zones and calendars of weeks."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import pomp_models as pm
import sbi_meta as sbi
from sbi_meta.cli import main
from sbi_meta.io import ReadingWarning

pytestmark = pytest.mark.filterwarnings("error")

HOUR = pd.Timedelta("1h")


def read(frame, **options):
    return sbi.read_observations(io.StringIO(frame.to_csv(index=False)), **options)


def series(dates):
    return pd.DataFrame({"date": dates, "y": np.sin(np.arange(len(dates)))})


def clock(data, **options):
    functions = {
        "rinit": lambda: 0.0,
        "rprocess": lambda x, dt: x + dt,
        "dmeasure": lambda y, x: pm.normal_logpdf(y, x, 100),
    }
    return pm.Model(data, states=["x"], params={}, particles=2, **functions | options)


@pytest.mark.parametrize("days", ["D", "B"])
@pytest.mark.parametrize("hours", [[8, 12, 16], [8, 13, 18], [8, 12, 16, 21], [9, 9.25, 9.5]])
def test_nights_keep_their_length(days, hours):
    starts = pd.date_range("2021-03-01", periods=12, freq=days)
    moments = pd.DatetimeIndex([day + k * HOUR for day in starts for k in hours])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*missing observation.*were put in")
        model = clock(series(moments), time_unit="hour", stepping="once")
        found, real = read(series(moments)), np.diff(moments) / HOUR
    np.testing.assert_allclose(np.diff(model.times[~np.isnan(model.data["y"])]), real)
    steps = np.diff(found.times[~np.isnan(found["y"])])
    np.testing.assert_allclose(steps / steps[0], real / real[0])


@pytest.mark.parametrize("absent", [range(20, 28), range(5, 165, 20)])
def test_weekdays_without_a_count_are_gaps(absent):
    days = pd.bdate_range("2021-03-01", periods=200)
    frame = pd.DataFrame({"date": days, "y": np.arange(200) * 7 % 11})
    with pytest.warns(ReadingWarning, match="8 missing.*weekends were closed.*--gaps"):
        found = read(frame.drop(absent))
    with pytest.warns(pm.DataWarning, match="8 missing.*gaps="):
        model = clock(frame.drop(absent))
    for y, dates in (found["y"], found.dates), (model.data["y"], model.dates):
        np.testing.assert_array_equal(y, frame.y.mask(frame.index.isin(absent)))
        np.testing.assert_array_equal(dates, days)


def test_returns_follow_their_market_in_silence(capsys):
    path = pm.data_path("oil_returns.csv")
    frame = pd.read_csv(path)
    with pytest.warns(ReadingWarning, match="trading days.*--gaps"):
        by_default = sbi.read_observations(path)
    for data in frame, by_default, sbi.read_observations(path, gaps="close"):
        np.testing.assert_array_equal(pm.stochastic_volatility(data).data["r"], frame["return"])
    with pytest.warns(pm.DataWarning, match="trading days.*gaps="):
        pm.linear_gaussian(frame)
    main(["pfilter", "volatility", str(path)])
    assert "gaps" not in capsys.readouterr().err


@pytest.mark.parametrize("step", ["MS", "ME", "QS"])
def test_months_have_their_own_lengths(step):
    months = pd.date_range("2019-12-01", periods=12, freq=step)
    days = (months - months[0]).days
    model = clock(series(months[1:9]), time_unit="day")
    assert [model.t0, *model.times] == days[:9].tolist()
    ahead = pm.forecast(model, horizon=3, rng=1)
    assert ahead.times.tolist() == days[9:].tolist()
    np.testing.assert_array_equal(ahead.dates, months[9:])
    np.testing.assert_allclose(
        np.diff(clock(series(months), time_unit="year", dt=1).times, 2), 0, atol=1e-12
    )


@pytest.mark.parametrize("zone", ["UTC", "Europe/Berlin", "America/New_York"])
@pytest.mark.parametrize("start", ["2021-03-27", "2021-03-30", "2021-10-30"])
@pytest.mark.parametrize("step", ["h", "24h"])
def test_covariates_and_forecasts_meet_the_data_at_the_same_instants(zone, start, step):
    hours = pd.date_range(start, periods=60, freq="h", tz="Europe/Berlin")
    wider = pd.date_range(hours[0] - 240 * HOUR, hours[-1] + 48 * HOUR, freq=step)
    table = pm.Covariates(wider.tz_convert(zone), {"z": (wider - hours[0]) / HOUR})
    for data in series(hours), read(series(hours)):
        model = clock(data, covariates=table)
        np.testing.assert_allclose(model.covariates.at(model.times)["z"], range(60), atol=1e-6)
    later = (hours[-1:] + 3 * HOUR).tz_convert(zone)
    assert pm.forecast(model, times=later, rng=1).times.tolist() == [63]


SUNDAYS = pd.date_range("2026-01-04", periods=6, freq="7D")
LABELS = [f"2026-W{k:02}" for k in range(1, 7)]


@pytest.mark.parametrize("heading", ["epiweek", "cdc_week", "MMWR week"])
@pytest.mark.parametrize("weeks", [range(202601, 202607), LABELS])
def test_a_heading_names_the_calendar_of_weeks(heading, weeks):
    frame = series(weeks).rename(columns={"date": heading})
    for found in read(frame), clock(frame):
        np.testing.assert_array_equal(found.dates, SUNDAYS)


def test_weeks_of_covariates_and_forecasts_follow_the_data():
    table = pm.Covariates(["2025-W53", *LABELS, "2026-W09"], {"z": [0, 1, 2, 3, 4, 5, 6, 9]})
    model = clock(read(series(LABELS), time_format="cdc-week"), covariates=table)
    np.testing.assert_allclose(model.covariates.at(model.times)["z"], range(1, 7))
    ahead = pm.forecast(model, times=["2026-W08"], rng=1)
    assert ahead.times.tolist() == [8] and ahead.dates[0] == np.datetime64("2026-02-22")


def test_observed_names_the_columns():
    frame = pd.DataFrame({"year": [2003, 2002, 2001], "y": [3.0, 1, 2], "n": 9, "note": "ok"})
    with pytest.warns(pm.DataWarning, match="oldest first"):
        model = clock(frame, observed=["y"], known=["n"])
    assert model.data["y"].tolist() == [2, 1, 3] and model.observed_names == ("y",)
    assert [x.role for x in model.layout.columns] == ["time", "observed", "known", "set aside"]
    # A column that is named is observed, though no function spells it out.
    model = clock(frame, observed=["year", "y"])
    assert model.data["year"].tolist() == [2003, 2002, 2001] and "year" in model.observed_names
    with pytest.raises(pm.ModelError, match="did you mean 'year'"):
        clock(frame, observed=["yaer"])
