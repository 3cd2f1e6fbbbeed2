"""Summary statistics of each row, read as one or more time series. They need no training."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sbi_meta.core import checks
from sbi_meta.eligibility.features.rows import as_matrix


def _centred(x: np.ndarray) -> np.ndarray:
    shifted = x - x[..., :1]  # So that a constant series gives exact zeros.
    return shifted - shifted.mean(axis=-1, keepdims=True)


def _sd(x: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(_centred(x) ** 2, axis=-1))


def _scores(x: np.ndarray) -> np.ndarray:
    sd = _sd(x)[..., None]
    return _centred(x) / np.where(sd > 0, sd, 1.0)


def _skewness(x: np.ndarray) -> np.ndarray:
    z = _scores(x)
    return np.mean(z * z * z, axis=-1)


def _excess_kurtosis(x: np.ndarray) -> np.ndarray:
    squares = _scores(x) ** 2
    return np.where(squares.any(axis=-1), np.mean(squares**2, axis=-1) - 3, 0.0)


def _lag_one(x: np.ndarray) -> np.ndarray:
    z = _scores(x)
    return np.sum(z[..., 1:] * z[..., :-1], axis=-1) / x.shape[-1]


def _correlation(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.mean(_scores(x) * _scores(y), axis=-1)


_STATISTICS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "mean": lambda x: x.mean(axis=-1),
    "sd": _sd,
    "skewness": _skewness,
    "excess_kurtosis": _excess_kurtosis,
    "acf1": _lag_one,
    "squares_acf1": lambda x: _lag_one(x**2),
    "zero_share": lambda x: np.mean(x == 0, axis=-1),
    "median": lambda x: np.median(x, axis=-1),
    "min": lambda x: x.min(axis=-1),
    "max": lambda x: x.max(axis=-1),
}
_USUAL = ("mean", "sd", "skewness", "excess_kurtosis", "acf1", "squares_acf1")


@dataclasses.dataclass(frozen=True)
class SummaryFeatures:
    """Made by `summary_features`."""

    series: int
    statistics: tuple[str, ...]

    def __call__(self, rows: Any) -> np.ndarray:
        rows = as_matrix("rows", rows)
        if rows.shape[1] % self.series or rows.shape[1] < 2 * self.series:
            raise ValueError(
                f"rows has {rows.shape[1]} outputs, which do not make {self.series} series of one "
                "length, with at least 2 values each. Change `series` in summary_features."
            )
        x = rows.reshape(len(rows), self.series, -1)
        columns = [_STATISTICS[name](x) for name in self.statistics]
        return np.stack(columns, axis=-1).reshape(len(rows), -1)

    @property
    def names(self) -> list[str]:
        """A name for each feature, in order."""
        return [f"{name}[{k}]" for k in range(self.series) for name in self.statistics]

    @property
    def fingerprint(self) -> str:
        """Differs whenever the features do."""
        return repr(self)


def summary_features(*, series: int = 1, statistics: Sequence[str] = _USUAL) -> SummaryFeatures:
    """Summarise each row by a few statistics.

    Parameters
    ----------
    series
        How many series of equal length lie end to end in a row: 2 for returns and volumes.
    statistics
        The default six, and also ``"zero_share"``, ``"median"``, ``"min"`` and ``"max"``. Moments
        have divisor n. Those of shape and dependence are 0 for a constant series.

    Returns
    -------
    SummaryFeatures
        A function from rows to their statistics.

    Examples
    --------
    >>> summary_features(statistics=["mean", "max"])([[1, 2, 6]])
    array([[3., 6.]])
    """
    names = [checks.choice("statistics", x, list(_STATISTICS)) for x in checks.listed(statistics)]
    if not names:
        raise ValueError(f"statistics is empty. Choose from: {', '.join(_STATISTICS)}.")
    return SummaryFeatures(checks.whole_number("series", series), tuple(dict.fromkeys(names)))


@dataclasses.dataclass(frozen=True)
class StylisedFeatures:
    """Made by `stylised_features`."""

    names = ("autocorrelation", "excess_kurtosis", "volatility_clustering", "volume_volatility")

    def __call__(self, rows: Any) -> np.ndarray:
        rows = as_matrix("rows", rows)
        if rows.shape[1] % 2 or rows.shape[1] < 6:
            raise ValueError(
                f"rows has {rows.shape[1]} outputs. The stylised facts need 3 or more returns, "
                "and then as many volumes."
            )
        r, volumes = np.split(rows, 2, axis=1)
        columns = [
            _correlation(r[:, :-1], r[:, 1:]),
            _excess_kurtosis(r),
            _correlation(r[:, :-1] ** 2, r[:, 1:] ** 2),
            _correlation(volumes, np.abs(r)),
        ]
        return np.column_stack(columns)

    @property
    def fingerprint(self) -> str:
        """Differs whenever the features do."""
        return repr(self)


def stylised_features() -> StylisedFeatures:
    """Four stylised facts of a day's returns and volumes (Bai and others, 2022, appendix B.3).

    They are the correlation of successive returns, their excess kurtosis, the correlation of
    successive squared returns, and that of the volume with the size of the return. Each is 0 where
    a series is constant.

    Returns
    -------
    StylisedFeatures
        A function from rows, each of returns and then as many volumes, to those four.

    Examples
    --------
    >>> stylised_features()([[1, -2, 3, -4, 10, 20, 30, 40]]).round(2)
    array([[-0.99, -1.52,  1.  ,  1.  ]])
    """
    return StylisedFeatures()
