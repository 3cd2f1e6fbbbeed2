"""Runs a model's routines, and turns their faults into errors in the model's own terms.

This is the whole interface on which the verbs are built: `Engine` filters, all at once or an
observation at a time, and `sample_paths` simulates, from the start or from given states.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pomp_models.checks import particle_count
from pomp_models.compiler.blocks import ParticleError
from pomp_models.compiler.contract import KNOWN_REMEDY
from pomp_models.components.runge_kutta import warn_if_unstable
from pomp_models.engine.threads import new_signals, run_in_threads, thread_count
from pomp_models.engine.workbench import Workbench, checked_workbench
from pomp_models.errors import ModelError
from pomp_models.kernels import filtering, machine, resampling, scheduling
from pomp_models.kernels.filtering import Cloud, Schedule
from pomp_models.kernels.jit import LANES, aligned, compiling
from pomp_models.kernels.signatures import SIGNATURES
from pomp_models.kernels.streams import draw_seeds, new_streams, seeded_streams
from pomp_models.model.model import Model
from pomp_models.model.program import FILTER, Program
from pomp_models.model.variables import size_of
from sbi_meta.core import stopping
from sbi_meta.core.checks import named_values

ONE_GROUP = 20_000
"""Up to this many particles, a filter is one group, and so runs on one thread."""
_GROUP = 32 * LANES  # Small enough to share out evenly, and to stay in a core's own cache
_MOST_GROUPS = 256
_FILTER_COST = 10  # Nanoseconds to weigh and resample a particle
_SLOWER = 30  # For a model that is not vectorised
_BRIEF = 2e8  # Nanoseconds. Shorter work is done in the calling thread, and not interrupted.
_WORTH_THREADS = 5e5  # Nanoseconds: several times what starting one takes


class Engine:
    """The memory for filters of one model and number of particles. Not shared between threads.

    Call `start`, and then `filter` over consecutive ranges of observations. After observation i,
    ``predicted(i)``, `weights` and `ancestors` describe it, until the next call.

    Parameters
    ----------
    threads
        The most that one filter may use, or None for every core. The results do not depend on it.
    program
        By default the model's usual one. `iterate` needs one whose parameters take a walk.
    ess_below
        Asks for effective sample sizes. Those above this may be lower bounds, which cost nothing.

    Attributes
    ----------
    params : dict
        Every parameter's value in the run under way.
    pieces : ndarray, shape (n_times,)
        Its log-likelihood pieces, as far as it has got.
    ess : ndarray, shape (n_times,)
        Its effective sample sizes, if `ess_below` was given; 0 where every weight was.
    """

    def __init__(
        self,
        model: Model,
        particles: int | None = None,
        *,
        threads: int | None = 1,
        program: Program | None = None,
        ess_below: float = 0.0,
    ) -> None:
        self.model, self.program = model, program or model.program()
        require(self.program, "dmeasure", "filter")
        self.particles = particle_count(model.particles if particles is None else particles)
        self._cloud = self._new_cloud()
        if ess_below:
            shape = (len(model.times), *self._cloud.weights.shape[:-1])
            ess = np.full(shape, float(self.particles))
            self._cloud = self._cloud._replace(ess=ess, ess_exact_below=float(ess_below))
        self.ess = self._cloud.ess
        self._sorter: tuple[Any, ...] | None = None
        self._threads = thread_count(threads, len(self._cloud.streams))
        self._signals = new_signals()
        self._claims = aligned(len(self._cloud.streams) + len(model.units), 8).view(np.int64)
        self._benches: list[Workbench] = []
        self._schedule = tuple(model.schedule)
        self._n_states = size_of(model.variables.states)
        self._is_across = self.particles == 1 and model.is_iid

    def start(self, params: Mapping[str, float] | None, rng: np.random.Generator) -> None:
        """Begin a run. Parameters left out keep the model's defaults."""
        self.params = self.model.space.resolve(params)
        self._prepare(self.params)
        seeded_streams(rng, self._cloud.streams)
        self.pieces = np.empty(len(self.model.times))

    def filter(self, begin: int, end: int) -> None:
        """Assimilate observations ``begin:end``."""
        self._assimilate([self.params], _NO_SEEDS, begin, end, self.pieces[None])
        self._last = end - 1

    def predicted(self, i: int) -> np.ndarray:
        """The particles that observation i has just weighed, a row a state. Copy it to keep it."""
        return self._carried(i)[: self._n_states, : self.particles]

    @functools.cached_property
    def block_states(self) -> list[np.ndarray]:
        """The rows of `predicted` that are resampled together: here, all of them."""
        return [np.arange(self._n_states)]

    @property
    def is_weighed(self) -> np.ndarray:
        """Whether there is anything to learn at each time."""
        return ~self.model.schedule.missing

    def filtered(self, i: int) -> np.ndarray:
        """Equally weighted particles given observation i, a row a state."""
        return self.predicted(i)[:, self.ancestors]

    def filter_mean(self, i: int) -> np.ndarray:
        return weighted_mean(self.predicted(i), self.weights)

    @property
    def weights(self) -> np.ndarray:
        """Their weights, of which the largest is 1; all 1 where there was nothing to learn."""
        if self.model.schedule.missing[self._last] or self.pieces[self._last] == -np.inf:
            return np.ones(self.particles)
        cloud = self._cloud
        if len(cloud.streams) == 1:
            return cloud.weights[: self.particles].copy()
        factors = cloud.tallies[:-1, resampling.FACTOR]
        return cloud.weights[: self.particles] * factors.repeat(np.diff(cloud.bounds))

    @property
    def ancestors(self) -> np.ndarray:
        """Which of them each particle of the next step continues. Copy it to keep it."""
        return self._cloud.ancestors[..., : self.particles]

    def filter_many(
        self, points: Sequence[Mapping[str, float]], rngs: Sequence[np.random.Generator]
    ) -> np.ndarray:
        """The pieces of one whole filter for each point, a row each, on one thread."""
        resolved = [self.model.space.resolve(params) for params in points]
        pieces = np.empty((len(points), len(self.model.times)))
        if resolved:
            self._prepare(resolved[0])
            groups = len(self._cloud.streams)
            seeds = np.array([draw_seeds(rng, groups) for rng, _ in zip(rngs, points, strict=True)])
            self._assimilate(resolved, seeds, 0, pieces.shape[1], pieces)
        return pieces

    def iterate(
        self,
        params: Mapping[str, float],
        positions: np.ndarray,
        step_sizes: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """One pass of iterated filtering. `pieces` then holds those of the perturbed model.

        Parameters
        ----------
        positions : ndarray, shape (swarm, particles)
            Each particle's parameters, in the walk's coordinates.
        step_sizes : ndarray, shape (n_times, swarm)
            The standard deviations of their steps before each observation.

        Returns
        -------
        ndarray
            The positions after the last observation, resampled.
        """
        n, rows = len(self.model.times), self._position_rows
        self._prepare(self.model.space.resolve(params), positions[:, 0])
        self.start(params, rng)
        shifts = [np.zeros_like(step_sizes)] * bool(self.program.copies)
        self._cloud = self._cloud._replace(walk=np.hstack([step_sizes, *shifts]).astype(float, "C"))
        self._cloud.states[0, rows, : self.particles] = positions
        self.ancestors[:] = np.arange(self.particles)
        self.filter(0, n)
        return self._resampled(self._cloud.states[n % 2], rows)

    @property
    def _position_rows(self) -> np.ndarray:
        return np.arange(self._n_states, self.program.carried_rows)

    def _resampled(self, states: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return states[rows][:, self.ancestors]

    def _new_cloud(self) -> Cloud:
        size = self.particles * self.program.terms
        groups = min(8 * -(-size // (8 * _GROUP)), _MOST_GROUPS, -(-self.particles // LANES))
        streams = new_streams(1 if size <= ONE_GROUP else groups)
        return new_cloud(self.particles, self.program.carried_rows, streams)

    def _workbench(self, components: list[str]) -> Workbench:
        return Workbench(self.program, components)

    def _prepare(self, params: dict[str, float], position: np.ndarray | None = None) -> None:
        program = self.program
        if self._benches and self._benches[0].slow == program.slow:
            return
        components = [name for name in (*FILTER, "perturb") if name in program.contracts]
        checked_workbench(program, components, self.model.schedule, params, position)
        if self._is_across and program.is_compiled and "across" in program.plans:
            components.append("across")
        with compiling():
            threads = self._threads if program.is_compiled else 1
            self._benches = [self._workbench(components) for _ in range(threads)]
        bench = self._benches[0]
        for k, each_bench in enumerate(self._benches):
            first_group = k * len(self._cloud.streams) // len(self._benches)
            each_bench.turn[scheduling.FIRST_TASK] = first_group
        # Nanoseconds for a whole filter, and for its longest interval.
        first_step, step = (
            self.model.schedule.first_step,
            max(map(bench.cost, ("rprocess", "proposal"))),
        )
        each = (
            _FILTER_COST * program.terms
            + step
            + sum(map(bench.cost, ("dmeasure", "perturb", "rinit")))
        )
        n, longest = len(first_step) - 1, int(np.diff(first_step).max())
        # A slow routine's cost is infinite, and must not be multiplied by no steps.
        self._whole_cost = self.particles * (max(int(first_step[-1]), 1) * step + n * each)
        self._most_cost = self.particles * (max(longest, 1) * step + each)

    def _assimilate(
        self,
        points: list[dict[str, float]],
        seeds: np.ndarray,
        begin: int,
        end: int,
        pieces: np.ndarray,
    ) -> None:
        cost = len(points) * min(self._whole_cost, (end - begin) * self._most_cost)
        is_batch, signals = len(seeds) > 0, self._signals
        benches = self._benches[: 1 if is_batch or cost < _WORTH_THREADS else None]
        vectors = np.array([[*params.values()] for params in points], dtype=float)
        team = tuple(scheduling.Team(signals, self._claims, len(benches) == 1))
        shared: tuple[Any, ...] = (self._schedule, tuple(self._cloud), team, vectors, seeds)
        if is_batch and benches[0].routines["across"]:
            loop, shared = filtering.assimilate_independent, (*shared, pieces)
        else:
            loop, own = self._loop()
            shared = (*shared, begin, end, pieces, *own, self._sorter)
        self._claims[:] = 0
        status, bench = run_loop(loop, benches, shared, signals, cost)
        if status != filtering.DONE:
            params = points[bench.position[filtering.RUN]]
            if status == filtering.ILLEGAL_DENSITY:
                raise self._illegal_density(bench, params)
            raise explained_fault(self.model, bench, params)

    def _loop(self) -> tuple[Any, tuple[Any, ...]]:
        """The compiled loop, and the arguments that are its own."""
        return filtering.assimilate, ()

    def _carried(self, i: int) -> np.ndarray:
        """The states at observation i, and then any position of the walk."""
        return self._cloud.states[1 - i % 2]

    def _illegal_density(self, bench: Workbench, params: dict[str, float]) -> ModelError:
        i, log_weights = bench.position[filtering.OBSERVATION], self._cloud.log_weights
        now, rows = self.model.schedule.observations[i], bench.block.rows
        culprit = tuple(np.argwhere(~(log_weights[..., : self._cloud.bounds[-1]] < np.inf))[0])
        bench.block.now[: len(now)] = now
        rows[: self.program.carried_rows, 0] = self._carried(i)[:, culprit[-1]]
        if walk := self.program.walk:
            natural = walk.to_natural(rows[self.program.carried_rows - walk.dim :, 0])
            for name, row in self.program.swarm_rows.items():
                rows[row, 0] = natural.get(name, params[name])
        remedy = "A log density must be finite or -inf: check the values below."
        if "proposal" in self.program.contracts:
            remedy = (
                "That includes the proposal's log_weight, which must be finite or -inf too. Where "
                "an observation is partly missing, the proposal gets NaN: use np.where and "
                "np.isnan to take rprocess's step there, with a log_weight of 0."
            )
        elif np.isnan(now).any():
            remedy = (
                "This observation is partly missing: return one log density for each observed "
                "variable, as a dict or a vector, and the missing ones are left out." + KNOWN_REMEDY
            )
        cause = f"it returned {log_weights[culprit]}. {remedy[:-1]}"
        return _error(self.model, bench, params, "dmeasure", 0, cause)


_compiled: set[tuple[Any, bool]] = set()  # Each loop, and whether it was for a plain filter
_NO_SEEDS = np.empty((0, 0, 0), np.uint64)


def weighted_mean(states: np.ndarray, weights: np.ndarray) -> np.ndarray:
    alive = weights > 0  # A particle of no weight may be infinite.
    return states[:, alive] @ weights[alive] / weights.sum()


def new_cloud(particles: int, rows: int, streams: np.ndarray) -> Cloud:
    """The memory for that many particles, with a group for each stream."""
    groups = len(streams)
    blocks = np.arange(groups + 1) * -(-particles // LANES) // groups
    width = particles + 8 + -particles % 8  # Room for a last, partly used vector
    return Cloud(
        states=aligned(2, rows, width),
        ancestors=np.zeros(width, np.uint32),
        log_weights=aligned(width),
        weights=aligned(width),
        cumulative=aligned(width),
        bounds=np.minimum(blocks * LANES, particles),
        tallies=aligned(groups + 1, resampling.TALLY_WIDTH),
        streams=streams,
        walk=np.empty((0, 0)),
        ess=np.empty(0),
        ess_exact_below=0.0,
    )


def sample_paths(
    model: Model,
    params: Mapping[str, float] | None,
    count: int,
    rng: np.random.Generator,
    *,
    schedule: Schedule | None = None,
    states: np.ndarray | None = None,
    swarm: Mapping[str, np.ndarray] | None = None,
    measure: bool = True,
) -> np.ndarray:
    """Simulate `count` paths.

    Parameters
    ----------
    schedule
        From `Model.schedule_for`; by default the model's own.
    states : ndarray, shape (count, n_states)
        Where each path is at the schedule's start; by default, drawn from `rinit`.
    swarm
        For parameters that differ between the paths, `count` natural values each, taken as valid.
    measure
        Whether to draw the observed variables too.

    Returns
    -------
    ndarray, shape (count, n_times, columns)
        The states at each time, and then any observed variables.
    """
    swarm = dict(sorted((swarm or {}).items()))
    program, schedule = model.program(tuple(swarm)), schedule or model.schedule
    if measure:
        require(program, "rmeasure", "simulate data")
    first_path = {name: float(each[0]) for name, each in swarm.items()}
    values = model.space.resolve({**first_path, **(params or {})} if swarm else params)
    components = ["rinit", "rprocess", *["rmeasure"] * measure]
    bench = checked_workbench(program, components, model.schedule, values)
    n_states = program.carried_rows
    given = np.zeros((count, n_states if swarm else 0)) if states is None else states
    own = [swarm.get(name, np.full(count, values[name])) for name in program.swarm_rows]
    initial = np.column_stack([given, *own]).astype(float, order="C")
    rows = np.r_[:n_states, program.result_row : program.rows if measure else 0].astype(np.int64)
    paths = np.empty((count, len(schedule.observations), len(rows)))
    recording = len(rows) + (bench.cost("rmeasure") if measure else 0)
    stepping = (len(schedule.steps) + 1) * bench.cost("rprocess") + bench.cost("rinit")
    cost = count * (stepping + paths.shape[1] * recording)
    (stream,), signals = seeded_streams(rng, new_streams(1)), new_signals()
    vector = np.array([*values.values()], dtype=float)
    inputs = (tuple(schedule), stream, signals, vector, initial, states is None)
    shared = (*inputs, measure, rows, paths)
    if run_loop(filtering.sample_paths, [bench], shared, signals, cost)[0] != filtering.DONE:
        raise explained_fault(model, bench, values)
    return paths


def check_paths(paths: np.ndarray, names: Sequence[str], times: np.ndarray, what: str) -> None:
    """Refuse a NaN from `sample_paths`. In `what`, ``{}`` stands for the path's number."""
    if np.isnan(paths).any():
        path, i, k = np.argwhere(np.isnan(paths))[0]
        raise ModelError(
            f"{names[k]} is NaN at time {times[i]:.10g} of {what.format(path)}. Look for a root or "
            "logarithm of a negative number, or 0 / 0, in the model's functions."
        )


def affordable_particles(model: Model, work: float) -> float:
    """How many particles one filter may have, for `work` steps of one state of one particle."""
    cost = (len(model.schedule.steps) + len(model.times)) * len(model.state_names)
    return work / cost / (1 if model.program().is_compiled else _SLOWER)


def require(program: Program, component: str, purpose: str) -> None:
    if component not in program.contracts:
        other = ", or use method='ensemble'" * (
            component == "dmeasure" and "rmeasure" in program.contracts
        )
        raise ModelError(f"The model has no {component}. Give it one in order to {purpose}{other}.")


def run_loop(
    loop: Any, benches: list[Workbench], shared: tuple[Any, ...], signals: np.ndarray, cost: float
) -> tuple[int, Workbench]:
    """Run a compiled loop on each bench. Return how it ended, and on which bench it failed."""
    stopping.check()
    signals[: scheduling.YIELD] = 0
    if (variant := (loop, shared[-1] is None)) not in _compiled:
        with compiling():
            loop.compile(tuple(map(loop.typeof_pyval, (benches[0].bench, *shared))))
        _compiled.add(variant)
    if len(benches) == 1 and cost < _BRIEF:
        return _job(loop, benches[0], shared), benches[0]
    jobs: list[Callable[[], int]] = [functools.partial(_job, loop, x, shared) for x in benches]
    outcomes = zip(run_in_threads(jobs, signals), benches, strict=True)
    return max(outcomes, key=lambda outcome: outcome[0] not in (filtering.DONE, filtering.STOPPED))


def _job(loop: Any, bench: Workbench, shared: tuple[Any, ...]) -> int:
    status = loop(bench.bench, *shared)  # Holding `bench` keeps its machine code alive.
    if bench.work[machine.UNSTABLE]:
        bench.work[machine.UNSTABLE] = 0
        warn_if_unstable(True)
    return status


def explained_fault(model: Model, bench: Workbench, params: dict[str, float]) -> BaseException:
    routine = machine.ROUTINES[bench.position[filtering.ROUTINE]]
    component = "rprocess" if routine == "interval" else routine
    if not bench.errors:
        return _error(model, bench, params, component, *bench.broken_rule(component))
    if not isinstance(error := bench.errors.pop(), ParticleError):
        return error
    explained = _error(model, bench, params, component, error.lane, str(error))
    explained.__cause__ = error.__cause__
    return explained


def _error(
    model: Model, bench: Workbench, params: dict[str, float], component: str, lane: int, cause: str
) -> ModelError:
    variables, now, column = model.variables, bench.block.now, bench.block.rows[:, lane]
    reads = SIGNATURES[component].reads if component in SIGNATURES else ("states",)
    data = {"known": variables.known, "observed": variables.observed}
    columns = variables.spelt_out({x: n for k in data if k in reads for x, n in data[k].items()})
    swarm = {name: column[row] for name, row in bench.program.swarm_rows.items()}
    covariates = variables.spelt_out(variables.covariates)
    context = {
        "observation": dict(zip(columns, now[2 + len(covariates) :], strict=False)),
        "state": dict(zip(model.state_names if "states" in reads else (), column, strict=False)),
        "covariates": dict(zip(covariates, now[2:], strict=False)),
        "parameters": params | swarm,
    }
    lines = [f"  {title}: {named_values(values)}" for title, values in context.items() if values]
    return ModelError("\n".join([f"{component} failed at time {now[0]:.10g}: {cause}.", *lines]))
