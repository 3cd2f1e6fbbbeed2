"""The engine of a coupled filter, and the settings that tune it to a model and its data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pomp_models.engine.engine import Engine, new_cloud
from pomp_models.engine.workbench import Workbench
from pomp_models.kernels import coupled_draws
from pomp_models.kernels.filtering import Cloud
from pomp_models.kernels.jit import aligned
from pomp_models.kernels.sorted_resampling import FIRST_STATE, Sorter
from pomp_models.kernels.streams import new_streams
from pomp_models.kernels.vectors import WIDTH
from pomp_models.model.model import Model

MOST_SHIFT = 8.0
_VERSION = 1
_REMEDY = "Use the settings that coupled() returns for the same model and data."


@dataclass(frozen=True, eq=False)
class Coupling:
    """Any values keep the filter unbiased. Good ones, from a pilot run, make it precise.

    Attributes
    ----------
    keys : ndarray, shape (0 to 2, n_states)
        The coefficients of the standardised states in each sorting key. A state that the next step
        does not read needs none.
    strip
        The length of the strips that a second key sorts, over the root of the particles.
    shift, sharpness : ndarray, shape (n_times,)
        The look ahead: the logit of the rank that it favours, and how narrowly, from 0 to 1.
    allocation : ndarray, shape (n_times,)
        The relative number of particles at each observation.
    """

    keys: np.ndarray
    strip: float
    shift: np.ndarray
    sharpness: np.ndarray
    allocation: np.ndarray

    @classmethod
    def untuned(cls, model: Model) -> Self:
        """Sorts by the sum of the states, with no look ahead and equally many particles."""
        n, dim = len(model.times), len(model.state_names)
        keys = np.full((0 if model.program().ignores_order else 1, dim), dim**-0.5)
        return cls(keys, 0.0, np.zeros(n), np.zeros(n), np.ones(n))

    def to_json(self) -> dict[str, Any]:
        return {"version": _VERSION} | {k: np.round(x, 3).tolist() for k, x in vars(self).items()}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], model: Model) -> Self:
        try:
            values: dict[str, Any] = {
                k: np.array(stored[k], dtype=float) for k in cls.__dataclass_fields__
            }
            values["strip"] = float(values["strip"])
            version, found = stored["version"], cls(**values)
        except (KeyError, TypeError, ValueError, IndexError):
            raise ValueError(f"These are not the settings of a coupled filter. {_REMEDY}") from None
        if version != _VERSION:
            raise ValueError(
                f"The coupling's settings have the unknown version {version}. {_REMEDY}"
            )
        n, dim = len(model.times), len(model.state_names)
        by_time = (found.shift, found.sharpness, found.allocation)
        if found.keys.shape not in ((0,), (1, dim), (2, dim)) or any(
            x.shape != (n,) for x in by_time
        ):
            raise ValueError(
                f"The coupling's settings are not for {n} observations of {dim} states. {_REMEDY}"
            )
        if not (
            all(np.isfinite(x).all() for x in values.values())
            and found.strip >= 0
            and (np.abs(found.shift) <= MOST_SHIFT).all()
            and ((found.sharpness >= 0) & (found.sharpness <= 1) & (found.allocation > 0)).all()
        ):
            raise ValueError(f"The coupling's settings are out of range. {_REMEDY}")
        return found

    def sizes(self, particles: int) -> np.ndarray:
        """The particles at each observation, with that mean. Many come in whole vectors."""
        if particles < 2 * WIDTH:
            return np.full(len(self.allocation), particles)
        unit = WIDTH if particles >= 8 * WIDTH else 1
        # Each observation gets one unit, and its share of the others.
        wanted = np.maximum(self.allocation / self.allocation.mean() * particles / unit - 1, 0)
        shares = np.cumsum(wanted) / wanted.sum() * len(wanted) * (particles / unit - 1)
        return unit * (1 + np.diff(np.rint(shares), prepend=0).astype(np.int64))


class CoupledEngine(Engine):
    """Runs whole filters with a mean of `particles`, on one thread.

    A pilot may ask for the `history` of that many observations at a time. Its particles must be
    equally many throughout.
    """

    def __init__(self, model: Model, particles: int, coupling: Coupling, history: int = 0) -> None:
        self.coupling, sizes = coupling, coupling.sizes(particles)
        self._most = int(sizes.max())
        super().__init__(model, particles)
        keys = self._keys()
        width, dim = self._cloud.weights.shape[-1], keys.shape[-1]
        self.history = np.empty(
            (*keys.shape[:-2], history, FIRST_STATE + dim, self._most), np.float32
        )
        sorter = Sorter(
            sizes=np.r_[sizes, sizes[-1]].astype(np.int64),
            keys=keys,
            strip=float(coupling.strip),
            tilts=np.column_stack([np.exp(coupling.shift), coupling.sharpness]),
            carried=aligned(width),
            floats=aligned(3, width),
            moments=aligned(2, dim),
            indices=np.zeros((3, width), np.uint32),
            starts=np.zeros(2 * width, np.uint32),
            history=self.history,
        )
        self._sorter = tuple(sorter)

    def _keys(self) -> np.ndarray:
        return np.ascontiguousarray(self.coupling.keys).reshape(-1, self._n_states)

    def _new_cloud(self) -> Cloud:
        streams = new_streams(1, coupled_draws.stream_length(len(self.model.units)))
        return new_cloud(self._most, self.program.carried_rows, streams)

    def _workbench(self, components: list[str]) -> Workbench:
        return Workbench(self.program, components, is_coupled=True)
