"""The ensemble Kalman filter (Evensen, 1994), which needs no measurement density.

At an observation y, each member x draws several observations from `rmeasure`. Let m and V be the
mean and covariance of all those draws, and C their covariance with the states. The piece of the
log-likelihood is the log density of y under N(m, V), and each member moves by C V^-1 (y - its own
first draw). For a linear Gaussian model, that is Kalman's filter in the limit of many members.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import linalg

from pomp_models.checks import particle_count
from pomp_models.engine.engine import explained_fault, require, run_loop
from pomp_models.engine.threads import new_signals
from pomp_models.engine.workbench import Workbench, checked_workbench
from pomp_models.errors import ModelError
from pomp_models.kernels import coupled_draws, filtering
from pomp_models.kernels.jit import aligned, compiling, padded
from pomp_models.kernels.streams import new_streams, seeded_streams
from pomp_models.model.model import Model

_DRAWS = 4  # For each member. Their mean stands for its expected observation.
_COMPONENTS = ("rinit", "rprocess", "rmeasure")
_CONTINUOUS = (
    "The ensemble filter shifts the states by any amount, so it suits continuous ones. For counts "
    "or bounded states use a particle filter, or model their logs."
)


def enough_members(model: Model) -> int:
    """So many that their sampling error moves an estimate by a tenth of its interval at most.

    With p variables at n times, J members bias a variance by a share of about p / 2J, and its
    standard error is a share of about sqrt(2 / np).
    """
    p = len(model.observed_names)
    return round(p * (p * len(model.times)) ** 0.5)


class EnsembleEngine:
    """Used as an `Engine` is. Its draws keep their random numbers when the parameters move."""

    def __init__(self, model: Model, particles: int | None = None) -> None:
        self.model, self.program = model, model.program()
        require(self.program, "rmeasure", "use the ensemble filter")
        usual = max(model.particles, enough_members(model))
        self.particles = particle_count(usual if particles is None else particles)
        self._data = model.schedule.observations[:, -len(model.observed_names) :]
        if self.particles <= (least := self._data.shape[1] + 1):
            raise ValueError(
                f"particles is {self.particles}, too few for the covariance of the observations. "
                f"Give the ensemble filter over {least}, or leave the number out."
            )
        width = padded(self.particles)
        self._states = aligned(len(model.state_names), width)
        self._drawn = aligned(self._data.shape[1], _DRAWS, width)
        self._streams = new_streams(1, coupled_draws.stream_length(len(model.units)))
        self._signals = new_signals()
        self._bench: Workbench | None = None

    def start(self, params: Mapping[str, float] | None, rng: np.random.Generator) -> None:
        self.params = self.model.space.resolve(params)
        if self._bench is None or self._bench.slow != self.program.slow:
            checked_workbench(self.program, _COMPONENTS, self.model.schedule, self.params)
            with compiling():
                self._bench = Workbench(self.program, _COMPONENTS, is_coupled=True)
            self._costs = [self._bench.cost(name) for name in _COMPONENTS[1:]]
        seeded_streams(rng, self._streams)
        self.pieces = np.zeros(len(self.model.times))

    def filter(self, begin: int, end: int) -> None:
        for i in range(begin, end):
            self._move(i)
            states, is_seen = self.predicted(i), ~np.isnan(self._data[i])
            self._change = np.zeros((1, 1))
            if is_seen.any():
                self.pieces[i] = self._assimilate(i, is_seen)
                self._change = self._update(states)

    def filter_many(
        self, points: Sequence[Mapping[str, float]], rngs: Sequence[np.random.Generator]
    ) -> np.ndarray:
        pieces = np.empty((len(points), len(self.model.times)))
        for row, params, rng in zip(pieces, points, rngs, strict=True):
            self.start(params, rng)
            self.filter(0, len(row))
            row[:] = self.pieces
        return pieces

    def predicted(self, i: int) -> np.ndarray:
        return self._states[:, : self.particles]

    def filtered(self, i: int) -> np.ndarray:
        return self.predicted(i) + self._change

    def filter_mean(self, i: int) -> np.ndarray:
        return self.filtered(i).mean(axis=1)

    def _update(self, states: np.ndarray) -> np.ndarray:
        """How the observation moves the members."""
        covariance = states @ self._expected.T  # The expected observations have a mean of 0.
        gain = linalg.cho_solve(self._root, covariance.T / (self.particles - 1), check_finite=False)
        return gain.T @ self._innovations

    def _move(self, i: int) -> None:
        assert self._bench is not None
        if i:
            self._states[:, : self.particles] += self._change
        schedule, (step, draw) = self.model.schedule, self._costs
        steps = max(int(schedule.first_step[i + 1] - schedule.first_step[i]), 1)
        vector = np.array([*self.params.values()], dtype=float)
        shared = (tuple(schedule), self._streams[0], self._signals, vector, i, self.particles)
        shared += (self._states, self._drawn)  # type: ignore[assignment]
        cost = self.particles * (steps * step + _DRAWS * draw)
        status, _ = run_loop(filtering.move_ensemble, [self._bench], shared, self._signals, cost)
        if status != filtering.DONE:
            error = explained_fault(self.model, self._bench, self.params)
            if i and isinstance(error, ModelError):
                error.args = (f"{error}\n{_CONTINUOUS}",)
            raise error

    def _assimilate(self, i: int, is_seen: np.ndarray) -> float:
        drawn = self._drawn[slice(None) if is_seen.all() else is_seen, :, : self.particles]
        with np.errstate(all="ignore"):
            mean = drawn.mean(axis=(1, 2))
            drawn -= mean[:, None, None]
            pooled = drawn.reshape(len(mean), -1)
            covariance = pooled @ pooled.T / (_DRAWS * (self.particles - 1))
        try:
            self._root = linalg.cho_factor(covariance, lower=True)
        except ValueError:  # It is singular, or not finite.
            fault = "has no variance" if np.isfinite(covariance).all() else "is not finite"
            raise ModelError(
                f"At time {self.model.timeline.label(i)}, some combination of the values that "
                f"rmeasure simulates {fault}. {_CONTINUOUS}"
            ) from None
        residual, first = self._data[i, is_seen] - mean, drawn[:, 0]
        self._expected = np.einsum("ikj->ij", drawn) / _DRAWS
        self._innovations = (residual + first.mean(axis=1))[:, None] - first
        distance = residual @ linalg.cho_solve(self._root, residual, check_finite=False)
        log_root = np.log(self._root[0].diagonal()).sum()
        return float(-0.5 * distance - log_root - 0.5 * len(mean) * np.log(2 * np.pi))
