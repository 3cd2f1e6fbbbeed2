"""A file, a frame of dates and a frame of numbered days order their rows alike."""

import io

import numpy as np
import pandas as pd
import pytest

import pomp_models as pm
import sbi_meta as sbi
from sbi_meta.io import ReadingWarning


def frames(days):
    days, y = pd.to_datetime(days), np.arange(len(days)) ** 2 + 0.5
    dated = pd.DataFrame({"date": days, "y": y})
    return dated, dated.assign(date=days.strftime("%Y%m%d").astype(int))


def read(frame):
    return sbi.read_observations(io.StringIO(frame.to_csv(index=False)))


@pytest.mark.parametrize("frame", frames(pd.date_range("2021-03-01", periods=9).delete(3)[::-1]))
def test_rows_are_reversed_and_gaps_are_filled_alike(frame):
    expected = np.insert(frame["y"].to_numpy()[::-1], 3, np.nan)
    with pytest.warns(ReadingWarning):
        np.testing.assert_array_equal(read(frame)["y"], expected)
    with pytest.warns(pm.DataWarning):
        np.testing.assert_array_equal(pm.linear_gaussian(frame).data["y"].ravel(), expected)


def test_a_mistyped_year_is_described_alike():
    dated, numbered = frames([*pd.date_range("2021-03-01", periods=9), pd.Timestamp("2031-03-10")])
    fault = "are far apart: .* between 2021-03-09 and 2031-03-10"
    with pytest.raises(ValueError, match=f"{fault}.*--gaps close"):
        read(dated)
    with pytest.raises(pm.ModelError, match=fault):
        pm.linear_gaussian(dated)
    with pytest.warns(pm.DataWarning, match=f"{fault}.*stay as they are"):
        pm.linear_gaussian(numbered)
