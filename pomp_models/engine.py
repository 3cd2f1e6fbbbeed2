"""Runs a model's kernels, and turns their faults into errors in the model's own terms."""

from collections.abc import Mapping, Sequence

import numpy as np

from pomp_models.checks import particle_count
from pomp_models.compiler.fallback import ParticleError
from pomp_models.errors import ModelError
from pomp_models.kernels import filtering
from pomp_models.kernels.jit import LANES
from pomp_models.kernels.streams import draw_seed, restart
from pomp_models.model import Model
from sbi_meta.core.checks import named_values


class Engine:
    """The memory and kernels for one model and number of particles. Not shared between threads."""

    def __init__(self, model: Model, particles: int | None, swarm: tuple[str, ...] = ()) -> None:
        self.model, self.schedule = model, model._schedule
        particles = model.particles if particles is None else particles
        self.particles = particle_count(particles)
        self.program = model._program(swarm)
        self.buffers = self.program.buffers(self.particles)
        self.rows = self.buffers.work.reshape(-1, LANES)
        # numba dispatches on plain tuples much faster than on named ones.
        self._fixed = (tuple(self.schedule), tuple(self.buffers), self.particles)

    def start(self, params: Mapping[str, float] | None, rng: np.random.Generator) -> None:
        self.params = self.model.space.resolve(params)
        self._vector = np.array(list(self.params.values()), dtype=float)
        restart(self.buffers.stream, draw_seed(rng))
        self.pieces = np.empty(len(self.model.times))

    def require(self, component: str, purpose: str) -> None:
        if component not in self.program.contracts:
            raise ModelError(f"The model has no {component}. Give it one in order to {purpose}.")

    def filter(self, begin: int, end: int) -> None:
        """Assimilate observations ``begin:end``."""
        self.require("dmeasure", "filter")
        try:
            status = self.program.filter_loop()(*self._fixed, self._vector, begin, end, self.pieces)
        except ParticleError as error:
            raise self._error(*self._under_way(), error.lane, str(error)) from error.__cause__
        self._check(status)

    def filter_many(
        self, points: Sequence[Mapping[str, float]], rngs: Sequence[np.random.Generator]
    ) -> np.ndarray:
        """The pieces of one whole filter for each point, a row each."""
        pieces = np.empty((len(points), len(self.model.times)))
        if not self.program.compiled:
            for k, (params, rng) in enumerate(zip(points, rngs, strict=True)):
                self.start(params, rng)
                self.filter(0, pieces.shape[1])
                pieces[k] = self.pieces
        elif points:
            resolved = [self.model.space.resolve(params) for params in points]
            vectors = np.array([list(params.values()) for params in resolved], dtype=float)
            seeds = np.array([draw_seed(rng) for rng, _ in zip(rngs, points, strict=True)])
            loop = self.program.batch_loop(self.particles == 1 and self.model._is_iid)
            status = loop(*self._fixed, vectors, seeds, 0, pieces.shape[1], pieces)
            self.params = resolved[self.buffers.position[2]]
            self._check(status)
        return pieces

    def _check(self, status: int) -> None:
        if status == filtering.ILLEGAL_DENSITY:
            raise self._illegal_density()
        if status != filtering.DONE:
            raise self._broken_rule(*self._under_way())

    def set_swarm(self, i: int, values: np.ndarray) -> None:
        """Give the particles about to meet observation i their own parameters, a row each."""
        states, ancestors = self.buffers.states[i % 2], self.buffers.ancestors[: self.particles]
        n_states = len(states) - len(values)
        # Children of one parent now differ, so resample here rather than in the kernel.
        states[:n_states, : self.particles] = states[:n_states, ancestors]
        states[n_states:, : self.particles] = values
        ancestors[:] = np.arange(self.particles)

    def predicted(self, i: int) -> np.ndarray:
        """The particles that observation i has just weighed, one row a state."""
        return self.buffers.states[1 - i % 2, :, : self.particles]

    def call(self, component: str, n: int, now: np.ndarray) -> None:
        """Run one kernel on the first `n` columns of `rows`."""
        work, scratch = self.buffers.work, self.buffers.scratch
        try:
            fault = self.program.kernel(component)(
                work, scratch, n, self._vector, now, self.buffers.stream
            )
        except ParticleError as error:
            raise self._error(component, now, error.lane, str(error)) from error.__cause__
        if fault:
            raise self._broken_rule(component, now)

    def _under_way(self) -> tuple[str, np.ndarray]:
        i, step, _ = self.buffers.position
        if step == filtering.AT_START:
            return "rinit", self.schedule.start
        if step == filtering.AT_OBSERVATION:
            return "dmeasure", self.schedule.observations[i]
        return "rprocess", self.schedule.steps[step]

    def _broken_rule(self, component: str, now: np.ndarray) -> ModelError:
        numbers, values = self.rows[self.program.fault_row : self.program.fault_row + 2]
        lane = int(np.flatnonzero(numbers)[0])
        rule = self.program.sources[component].rules[int(numbers[lane]) - 1]
        return self._error(component, now, lane, f"{rule}, but is {values[lane]:.10g}")

    def _illegal_density(self) -> ModelError:
        i = self.buffers.position[0]
        now = self.schedule.observations[i]
        log_weights = self.buffers.log_weights[: self.particles]
        culprit = np.flatnonzero(~(log_weights < np.inf))[0]
        self.rows[: self.program.result_row, 0] = self.predicted(i)[:, culprit]
        remedy = "A log density must be finite or -inf: check the values below"
        if np.isnan(now).any():
            remedy = (
                "This observation is partly missing: return one log density for each observed "
                "variable, as a dict or a vector, and the missing ones are left out"
            )
        return self._error("dmeasure", now, 0, f"it returned {log_weights[culprit]}. {remedy}")

    def _error(self, component: str, now: np.ndarray, lane: int, cause: str) -> ModelError:
        model, column = self.model, self.rows[:, lane]
        observed_from = 2 + len(model._covariates)
        swarm = {name: column[place.start] for name, place in self.program.swarm.items()}
        context = {
            "observation": dict(zip(model.observed_names, now[observed_from:], strict=False)),
            "state": dict(zip(model.state_names, column, strict=False)),
            "covariates": dict(zip(model._covariates, now[2:], strict=False)),
            "parameters": self.params | swarm,
        }
        if component == "rinit":
            del context["state"]
        lines = [
            f"  {title}: {named_values(values)}" for title, values in context.items() if values
        ]
        return ModelError(
            "\n".join([f"{component} failed at time {now[0]:.10g}: {cause}.", *lines])
        )
