"""What the user asked of `infer`."""

from dataclasses import dataclass

import numpy as np

from sbi_meta.core.space import Coordinates, ParameterSpace
from sbi_meta.metamodel.analysis import Options
from sbi_meta.search import effort
from sbi_meta.search.profile.place import Place, first_place
from sbi_meta.search.targets import Target
from sbi_meta.search.window.explorer import WIDEST_PLAIN, least_budget

MOST_FOR_WINDOW = 8  # Parameters. A quartic in more has over 700 terms.
_INSET = 1e-3  # Of a range, so that one which ends at a bound stays off it.


@dataclass(frozen=True)
class Problem:
    """`box` has each ranged parameter's ends, and `reach` the first window's half-widths."""

    space: ParameterSpace
    start: dict[str, float]
    reach: np.ndarray
    box: dict[str, tuple[float, float]]
    targets: dict[str, Target]
    wanted: tuple[str, ...]
    method: str
    options: Options
    levels: np.ndarray
    data: str | None = None  # The simulator's `data_fingerprint`

    @property
    def coordinates(self) -> Coordinates:
        return next(iter(self.targets.values())).coordinates

    @property
    def centre(self) -> np.ndarray:
        return self.coordinates.to_estimation(self.start)

    @property
    def level(self) -> float:
        return float(self.levels.max())

    @property
    def usual_budget(self) -> int:
        dim = self.coordinates.dim
        return max(effort.USUAL_BUDGET * dim, 2 * least_budget(dim))

    @property
    def ceiling(self) -> int:
        return effort.ceiling(self.coordinates.dim, len(self.wanted), is_global=bool(self.box))

    @property
    def is_small(self) -> bool:
        return self.coordinates.dim <= MOST_FOR_WINDOW

    @property
    def uses_window(self) -> bool:
        return self.method == "metamodel" or (self.method == "auto" and self.is_small)

    def place(self, point: np.ndarray, axes: np.ndarray) -> Place:
        names = self.coordinates.names
        ranges = [np.ptp(self.box[name]) / 2 if name in self.box else np.inf for name in names]
        widest = np.minimum(WIDEST_PLAIN * self.reach, ranges)
        return first_place(point, axes, self.coordinates.limits, widest)

    def from_box(self, unit: np.ndarray) -> np.ndarray:
        """Points from rows in the unit cube, evenly on the natural scale.

        A positive range that spans orders of magnitude is filled evenly on the log scale.
        """
        values = {name: np.full(len(unit), x) for name, x in self.start.items()}
        for (name, (low, high)), share in zip(self.box.items(), unit.T, strict=True):
            share = _INSET + (1 - 2 * _INSET) * share
            is_wide = self.space.transforms[name].name == "log" and 0 < 100 * low < high
            values[name] = low * (high / low) ** share if is_wide else low + share * (high - low)
        return self.coordinates.to_estimation(self.space.normalised(values, self.box))
