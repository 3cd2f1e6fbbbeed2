"""A partially observed Markov process: data, and four functions that describe one particle."""

import functools
import hashlib
import keyword
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Literal, Self

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from pomp_models.checks import particle_count
from pomp_models.covariates import Covariates
from pomp_models.errors import ModelError
from pomp_models.kernels.filtering import Schedule
from pomp_models.program import Program
from pomp_models.schedule import increasing_times, plan_steps
from sbi_meta.core.checks import known_names, whole_number
from sbi_meta.core.space import Declared, ParameterSpace


class Model:
    """A latent Markov process, observed with noise.

    Each function handles one particle. It takes, by name, whichever of the states, parameters,
    covariates and ``t`` it needs, and ``rng`` if it draws. Other values that it reads, such as
    global constants, are fixed when the model is built.

    Parameters
    ----------
    data
        One series for each observed variable, as a dict or DataFrame. A 2-D series is a vector
        observation. NaN marks a missing value.
    states
        The names of the states, or a dict from name to length for vectors (None for a number).
    params
        A dict of default values, with None where there is no default, or just the names.
    rinit
        Returns the states at `t0`, as a dict.
    rprocess
        Returns the states after one step from ``t``, of length ``dt``.
    dmeasure
        Also takes the observed variables, and returns their log density. If it returns one for
        each variable, as a dict or a vector, the missing ones are left out.
    rmeasure
        Returns simulated values of the observed variables. Only `simulate` needs it.
    times
        The observation times; 1, 2, ... by default.
    t0
        When the process starts. Required with `times`; 0 otherwise.
    dt, stepping
        ``"discrete"`` takes steps of exactly `dt`, ``"euler"`` the fewest equal steps of at most
        `dt` that reach the next observation, and ``"once"`` one step however long. The default
        is Euler steps if `dt` is given, and else discrete steps of 1.
    covariates
        A table of known quantities.
    accumulators
        States that restart at zero at `t0` and after every observation time.
    transforms
        By parameter, ``"log"``, ``"logit"``, bounds such as ``(-1, 1)``, or a pair of functions
        ``(forward, inverse)``; or ``"simplex"`` for a tuple of parameters.
    particles
        How many particles a filter uses unless told otherwise.
    """

    def __init__(
        self,
        data: Mapping[str, ArrayLike],
        *,
        states: Sequence[str] | Mapping[str, int | None],
        params: Mapping[str, float | None] | Sequence[str],
        rinit: Callable[..., Any],
        rprocess: Callable[..., Any],
        dmeasure: Callable[..., Any] | None = None,
        rmeasure: Callable[..., Any] | None = None,
        times: ArrayLike | None = None,
        t0: float | None = None,
        dt: float | None = None,
        stepping: Literal["discrete", "euler", "once"] | None = None,
        covariates: Covariates | None = None,
        accumulators: Sequence[str] = (),
        transforms: Declared | None = None,
        particles: int = 1000,
    ) -> None:
        self._data = _checked_data(data)
        n = len(next(iter(self._data.values())))
        if times is not None and t0 is None:
            raise ModelError(
                "times is given without t0. Give the time at which the process starts."
            )
        self.t0 = float(t0 or 0.0)
        self.times = increasing_times("times", np.arange(1, n + 1) if times is None else times)
        self.times.flags.writeable = False
        if len(self.times) != n:
            raise ModelError(
                f"times has {len(self.times)} entries and data has {n}. Make them agree."
            )
        self.particles = particle_count(particles)
        self._states = {
            name: None if length is None else whole_number(f"The length of {name!r}", length)
            for name, length in _by_name("states", states).items()
        }
        # Sorted, so that the order in which they were written cannot change a seeded result.
        self._defaults = dict(sorted(_by_name("params", params).items()))
        if covariates is not None and not isinstance(covariates, Covariates):
            raise ModelError("covariates must be a table: pass Covariates(times, values).")
        self._covariates = sorted(covariates.values) if covariates else []
        _check_names([*self._data, *self._states, *self._defaults, *self._covariates])
        self._accumulators = list(_by_name("accumulators", accumulators))
        known_names("accumulators", self._accumulators, self._states, ModelError)
        self._declared = dict(transforms or {})
        try:
            self.space = ParameterSpace(self._defaults, self._declared)
        except ValueError as error:
            raise ModelError(str(error)) from None
        functions = {"rinit": rinit, "rprocess": rprocess}
        for name, function in (("dmeasure", dmeasure), ("rmeasure", rmeasure)):
            if function is not None:
                functions[name] = function
        self._functions = functions
        self._programs: dict[tuple[str, ...], Program] = {}
        stepping = stepping or ("discrete" if dt is None else "euler")
        self._schedule = self._plan(1.0 if dt is None else dt, stepping, covariates)

    @property
    def data(self) -> Mapping[str, np.ndarray]:
        """The observations, by name."""
        return MappingProxyType(self._data)

    @property
    def params(self) -> Mapping[str, float | None]:
        """Each parameter's default value."""
        return MappingProxyType(self._defaults)

    @property
    def transforms(self) -> Declared:
        """The declared transforms."""
        return MappingProxyType(self._declared)

    @property
    def state_names(self) -> tuple[str, ...]:
        """The states, with a vector ``x`` spelt out as ``x1``, ``x2``, ..."""
        return _spelt_out(self._states)

    @property
    def observed_names(self) -> tuple[str, ...]:
        """The observed variables, spelt out like `state_names`."""
        return _spelt_out(self._observed)

    def with_data(self, data: Mapping[str, ArrayLike]) -> Self:
        """The same model with other observations, such as one simulation from `simulate`."""
        shapes = {name: values.shape for name, values in self._data.items()}
        columns = {}
        for name, length in self._observed.items():
            parts = [name] if name in data else _spelt_out({name: length})
            if absent := [part for part in parts if part not in data]:
                raise ModelError(
                    f"data has no {absent[0]!r}. Give: {', '.join(self.observed_names)}."
                )
            columns[name] = (
                data[name] if name in data else np.column_stack([data[x] for x in parts])
            )
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        other._data = _checked_data(columns)
        if (given := {name: values.shape for name, values in other._data.items()}) != shapes:
            raise ModelError(f"data has shapes {given}. Give {shapes}, or build a new model.")
        clock = self._schedule.observations[:, : len(self._schedule.start)]
        other._schedule = self._schedule._replace(**other._observations(clock))
        return other

    def __repr__(self) -> str:
        return (
            f"<Model: {len(self.times)} observations of {', '.join(self._data)}; "
            f"states {', '.join(self._states)}; parameters {', '.join(self._defaults)}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle cannot carry functions defined in a script or notebook.
        return _restore, (type(self), cloudpickle.dumps(vars(self)))

    @property
    def _observed(self) -> dict[str, int | None]:
        return {name: y.shape[1] if y.ndim == 2 else None for name, y in self._data.items()}

    @functools.cached_property
    def _is_iid(self) -> bool:
        return self._program().memoryless and bool(np.all(np.diff(self._schedule.first_step) == 1))

    def _program(self, swarm: tuple[str, ...] = ()) -> Program:
        if swarm not in self._programs:
            self._programs[swarm] = Program(
                self._functions,
                self._states,
                self._observed,
                list(self._defaults),
                self._covariates,
                self._accumulators,
                swarm,
            )
        return self._programs[swarm]

    def _plan(self, dt: float, stepping: str, covariates: Covariates | None) -> Schedule:
        starts, lengths, first_step = plan_steps(self.t0, self.times, dt, stepping)
        n = len(self.times)
        clock = [np.r_[self.t0, self.times, starts], np.r_[np.zeros(n + 1), lengths]]
        if covariates is not None:
            values = covariates.at(clock[0])
            clock += [values[name] for name in self._covariates]
        now = np.column_stack(clock)
        places = self._program().states
        rows = [row for name in self._accumulators for row in places[name].indices]
        return Schedule(
            start=now[0].copy(),
            steps=now[n + 1 :].copy(),
            first_step=first_step,
            **self._observations(now[1 : n + 1]),
            accumulators=np.array(rows, dtype=np.int64),
        )

    def _observations(self, clock: np.ndarray) -> dict[str, np.ndarray]:
        observed = np.column_stack(list(self._data.values()))
        return {
            "observations": np.ascontiguousarray(np.column_stack([clock, observed])),
            "missing": np.isnan(observed).all(axis=1),
        }

    def _digest(self) -> str | None:
        """A hash of all that decides a filter's result, where the functions could be traced."""
        if not self._program().compiled:
            return None
        digest = hashlib.sha256(repr((self._program().source, self._defaults)).encode())
        for array in self._schedule:
            digest.update(array.tobytes())
        return digest.hexdigest()


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"model is a {type(model).__name__}. Give a pomp_models.Model, such as "
            "stochastic_volatility(y)."
        )


def _restore(kind: type[Model], pickled: bytes) -> Model:
    model = kind.__new__(kind)
    vars(model).update(cloudpickle.loads(pickled))
    return model


def _spelt_out(lengths: Mapping[str, int | None]) -> tuple[str, ...]:
    return tuple(
        name if length is None else f"{name}{i + 1}"
        for name, length in lengths.items()
        for i in range(length or 1)
    )


def _by_name(argument: str, given: Any) -> dict[str, Any]:
    if hasattr(given, "keys"):
        return dict(given)
    names = [given] if isinstance(given, str) else list(given)
    if len(set(names)) < len(names):
        raise ModelError(f"{argument} is {names}, with a name twice. List each once.")
    return dict.fromkeys(names)


def _check_names(names: list[str]) -> None:
    for name, uses in Counter([*names, "t", "dt", "rng"]).items():
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise ModelError(f"{name!r} cannot be a function's argument. Choose another name.")
        if uses > 1:
            raise ModelError(
                f"The name {name!r} has two meanings. Observed variables, states, parameters and "
                "covariates each need their own, other than t, dt and rng."
            )


def _checked_data(data: Any) -> dict[str, np.ndarray]:
    if not hasattr(data, "columns") and not (isinstance(data, Mapping) and data):
        raise ModelError("data needs names. Give a dict such as {'y': values}, or a DataFrame.")
    checked = {}
    for name, series in data.items():
        try:
            values: np.ndarray = np.ma.filled(np.ma.array(series, dtype=float, copy=True), np.nan)
        except (TypeError, ValueError) as error:
            raise ModelError(f"data[{name!r}] is not numeric ({error}). Give numbers.") from None
        if values.ndim not in (1, 2) or not values.size:
            raise ModelError(
                f"data[{name!r}] has shape {values.shape}. Give one row for each time."
            )
        if np.isinf(values).any():
            raise ModelError(
                f"data[{name!r}] is infinite in row {np.argwhere(np.isinf(values))[0, 0]} "
                "(counting from 0). Correct it, or mark it missing with NaN."
            )
        values.flags.writeable = False
        checked[name] = values
    if len({len(values) for values in checked.values()}) > 1:
        lengths = ", ".join(f"{name}: {len(values)}" for name, values in checked.items())
        raise ModelError(f"data has series of different lengths ({lengths}). Fill gaps with NaN.")
    return checked
