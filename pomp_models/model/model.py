"""A partially observed Markov process: data, and four functions that describe one particle."""

import copy
import hashlib
import keyword
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Literal, Self

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from pomp_models.checks import particle_count
from pomp_models.compiler.fingerprint import rounded
from pomp_models.compiler.freezing import freeze
from pomp_models.components.gillespie import in_model
from pomp_models.errors import ModelError
from pomp_models.kernels.filtering import Schedule
from pomp_models.kernels.signatures import SIGNATURES
from pomp_models.model import dated
from pomp_models.model.covariates import Covariates, CovariatesAt, check_covariates
from pomp_models.model.data import GivenData, checked, compare_times
from pomp_models.model.program import Program
from pomp_models.model.row_times import RowTimes
from pomp_models.model.schedule import plan_steps
from pomp_models.model.units import check_lengths, unit_names, with_unit_columns
from pomp_models.model.variables import Variables
from pomp_models.model.walk import new_walk
from sbi_meta.core.checks import known_names, listed, whole_number
from sbi_meta.core.doubts import Doubt
from sbi_meta.core.space import Declared, ParameterSpace
from sbi_meta.times.layout import Layout
from sbi_meta.times.timeline import Observations


class Model:
    """A latent Markov process, observed with noise.

    Each function handles one particle. It takes, by name, whichever of the states, parameters,
    covariates and ``t`` it needs, and ``rng`` if it draws. Other values that it reads, such as
    global constants and helper functions, are fixed when the model is built.

    Parameters
    ----------
    data
        One series for each observed variable, as a dict or DataFrame. A 2-D series is a vector
        observation. NaN marks a missing value. An index or columns of dates, or of numbers such as
        a year and a week, give the times: rows are put in order, and a time that a regular series
        lacks becomes a missing observation.
    states
        The names of the states, or a dict from name to length for vectors (None for a number).
    params
        A dict of default values, with None where there is no default, or just the names. A list
        is a vector: functions get it whole, and elsewhere its entries are ``b[1]``, ``b[2]``, ...
    rinit
        Returns the states at `t0`, as a dict.
    rprocess
        Returns the states after one step from ``t``, of length ``dt``.
    dmeasure
        Also takes the observed variables, and returns their log density. If it returns one for
        each variable, as a dict or a vector, the missing ones are left out.
    rmeasure
        Returns simulated values of the observed variables, for `simulate` and the ensemble filter.
    proposal
        A step that particle filters take in place of `rprocess`, unless the next observation is
        missing. It may also take that observation. It returns the states and ``"log_weight"``: the
        log of the step's density under `rprocess`, less that under the proposal.
    units
        The names of coupled units, such as towns. Each state and observed variable is then a
        vector with an entry for each, and so are `dmeasure`'s result and any ``"log_weight"``.
        `data` may be what `sbi_meta.read_panel` returns.
    specific
        The parameters of which each unit has its own, called ``rho[a]``, ``rho[b]`` and so on.
        Functions get them as vectors. A default is one value, a list, or a dict by unit.
    times
        The observation times, as numbers or dates, or the name of their column in `data`. By
        default 1, 2, ...
    t0
        When the process starts. Required with `times` that are numbers. Otherwise it is one step
        before the first observation.
    time_unit : {"year", "quarter", "month", "week", "day", "hour", "minute", "second"}
        What ``t``, `dt` and rates are measured in, if the times are dates. By default it is the
        series' own step, such as a week or a trading day, or a day if it has none.
    dt, stepping
        ``"discrete"`` takes steps of exactly `dt`, ``"euler"`` the fewest equal steps of at most
        `dt` that reach the next observation, and ``"once"`` one step however long. The default
        is Euler steps if `dt` is given, and else discrete steps of 1.
    covariates
        A table of known quantities.
    accumulators
        States that restart at zero at `t0` and after every observation time.
    observed
        The columns of `data` that are observed. Any others give the time, are `known`, or are set
        aside. By default, all that neither give the time nor are `known`.
    known
        Columns of `data` that are not random, such as a sample size. `dmeasure` and `rmeasure` may
        take them, and they play no part in whether an observation is missing.
    transforms
        By parameter, ``"log"``, ``"logit"``, bounds such as ``(-1, 1)``, or a pair of functions
        ``(forward, inverse)``; or ``"simplex"`` for a tuple of parameters.
    particles
        How many particles a filter uses unless told otherwise.

    Attributes
    ----------
    space : ParameterSpace
        The parameters' defaults and transforms.
    times, dates : ndarray
        When each observation was made. `dates` is None unless the data had them, and `timeline`
        converts between the two.
    layout : Layout
        Print it to see what each column of the data was taken for, and why.
    doubts : tuple
        Reasons to think that the data do not suit the model. A fit repeats them.
    units : tuple of str
        The coupled units' names, if it has any.
    variables, schedule
        With `program` and `schedule_for`, all that `pomp_models.engine` needs of a model.

    Examples
    --------
    >>> import pomp_models as pm
    >>> survey = pm.Model(
    ...     {"positive": [3, np.nan, 5], "tested": [10, 0, 12]},
    ...     known=["tested"],
    ...     states=["share"],
    ...     params={"p": 0.3},
    ...     rinit=lambda p: p,
    ...     rprocess=lambda share: share,
    ...     dmeasure=lambda positive, tested, share: pm.binomial_logpmf(positive, tested, share),
    ... )
    >>> round(pm.pfilter(survey).loglik, 4)
    -3.1632
    """

    def __init__(
        self,
        data: Mapping[str, ArrayLike],
        *,
        states: Sequence[str] | Mapping[str, int | None],
        params: Mapping[str, Any] | Sequence[str],
        rinit: Callable[..., Any],
        rprocess: Callable[..., Any],
        dmeasure: Callable[..., Any] | None = None,
        rmeasure: Callable[..., Any] | None = None,
        proposal: Callable[..., Any] | None = None,
        units: Sequence[str] | None = None,
        specific: Sequence[str] | str = (),
        times: ArrayLike | None = None,
        t0: Any = None,
        time_unit: str | None = None,
        dt: float | None = None,
        stepping: Literal["discrete", "euler", "once"] | None = None,
        covariates: Covariates | None = None,
        accumulators: Sequence[str] = (),
        observed: Sequence[str] | None = None,
        known: Sequence[str] = (),
        transforms: Declared | None = None,
        particles: int = 1000,
    ) -> None:
        known = tuple(_by_name("known", known))
        named = None if observed is None else tuple(_by_name("observed", observed))
        self.units = unit_names(units)
        table = GivenData(
            with_unit_columns(data, self.units), times, named, known, dmeasure, rmeasure
        )
        self.doubts: tuple[Doubt, ...] = ()
        self.particles = particle_count(particles)
        state_lengths = {
            name: (len(self.units) or None)
            if length is None
            else whole_number(f"The length of {name!r}", length)
            for name, length in _by_name("states", states).items()
        }
        # Sorted, so that the order in which they were written cannot change a seeded result.
        defaults = dict(sorted(_by_name("params", params).items()))
        check_covariates(covariates)
        covariate_lengths = (
            {x: covariates.lengths[x] for x in sorted(covariates.values)} if covariates else {}
        )
        names = [*state_lengths, *defaults, *covariate_lengths]
        _check_names([*table.columns, *names, *["log_weight"] * (proposal is not None)])
        accumulators = tuple(_by_name("accumulators", accumulators))
        known_names("accumulators", accumulators, state_lengths, ModelError)
        known_names("known", known, table.columns, ModelError)
        lengths = {name: y.shape[1] if y.ndim == 2 else None for name, y in table.columns.items()}
        if len(known) == len(lengths):
            raise ModelError("known names every column of data. Leave out those that are random.")
        self.variables = Variables(
            states=state_lengths,
            observed={name: length for name, length in lengths.items() if name not in known},
            known={name: length for name, length in lengths.items() if name in known},
            params=_entries(defaults, listed(specific), self.units),
            covariates=covariate_lengths,
            accumulators=accumulators,
            units=self.units,
            specific=tuple(listed(specific)),
        )
        check_lengths("state", state_lengths, self.units)
        check_lengths("observed variable", self.variables.observed, self.units)
        self._declared = dict(transforms or {})
        try:
            bare = ParameterSpace(self.variables.param_names)
            self._defaults = bare.defaults | bare.expand(defaults)
            self.space = ParameterSpace(self._defaults, self._declared)
        except ValueError as error:
            raise ModelError(str(error)) from None
        rprocess = in_model(rprocess, {*names, "t"})
        given = {"rinit": rinit, "rprocess": rprocess, "dmeasure": dmeasure, "rmeasure": rmeasure}
        given["proposal"] = proposal
        self._functions = freeze(
            {name: f for name, f in given.items() if f is not None or SIGNATURES[name].is_required}
        )
        self._programs: dict[Any, Program] = {}
        is_sample = self.program().ignores_order  # Traced now, so that mistakes show early.
        # Covariates at the times 1, 2, ... were matched to the rows as they stand.
        is_matched = table.fixes_rows or bool(covariates and not covariates.is_dated)
        self._may_move = not (is_sample or is_matched)
        line, self.t0 = table.timeline(t0, time_unit, self._may_move, is_sample)
        takes_t = any("t" in x.inputs for x in self.program().contracts.values())
        if table.found and times is None and line.dates is None and (takes_t or dt is not None):
            table.found.check_clock()
        self.timeline, self.times, self.dates = line, line.times, line.dates
        self.times.flags.writeable = False
        self.layout = Layout(table.roles(), line)
        self._data = checked({name: line.take(y) for name, y in table.columns.items()})
        self._of_time = {name: line.take(x) for name, x in table.of_time.items()}
        self.covariates = covariates and covariates.on(line, self.units)
        if self.covariates and self.covariates.lengths != covariate_lengths:
            raise ModelError("A covariate has columns for other units too. Leave those out.")
        self._stepping = (
            1.0 if dt is None else dt,
            stepping or ("discrete" if dt is None else "euler"),
        )
        self.schedule = self.schedule_for(self.times, self.t0, self._data)

    @property
    def data(self) -> Mapping[str, np.ndarray]:
        """The observations, by name. A column that gave the time is not listed, but is found."""
        return MappingProxyType(Observations(self._data, self.timeline, self._of_time, self.layout))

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
        """The states, with a vector ``x`` spelt out as ``x1``, ``x2``, ..., or ``x[unit]``."""
        return self.variables.spelt_out(self.variables.states)

    @property
    def observed_names(self) -> tuple[str, ...]:
        """The observed variables, spelt out like `state_names`."""
        return self.variables.spelt_out(self.variables.observed)

    @property
    def is_iid(self) -> bool:
        """Whether the functions see neither the past nor the clock, and take one step a time."""
        return self.program().is_memoryless and bool((np.diff(self.schedule.first_step) == 1).all())

    @property
    def fingerprint(self) -> str | None:
        """A hash of all that decides a filter's result, or None if that cannot be told."""
        if (code := self.program().fingerprint) is None:
            return None
        defaults = [np.nan if x is None else x for x in self._defaults.values()]
        return _hash((code, list(self._defaults)), map(rounded, [defaults, *self.schedule]))

    @property
    def former_fingerprint(self) -> tuple[str, bool] | None:
        """Version 0.2's, and whether any other certainly means another model."""
        if (former := self.program().former_fingerprint) is None:
            return None
        return _hash((former[0], self._defaults), (x.tobytes() for x in self.schedule)), former[1]

    def with_data(self, data: Mapping[str, ArrayLike]) -> Self:
        """The same model with other observations, such as one simulation from `simulate`.

        Known columns that are left out keep their values.
        """
        variables, columns = self.variables, dict[str, Any](self._data)
        data = with_unit_columns(data, self.units)
        for name, length in {**variables.observed, **variables.known}.items():
            parts = variables.spelt_out({name: length})
            absent = [part for part in parts if part not in data]
            if name in data:
                columns[name] = data[name]
            elif not absent:
                columns[name] = np.column_stack([data[x] for x in parts])
            elif name in variables.observed:
                raise ModelError(
                    f"data has no {absent[0]!r}. Give: {', '.join(self.observed_names)}."
                )
        other = copy.copy(self)
        dates = data.dates if isinstance(data, Observations) else None
        readings = dated.split_dates(data)[1]
        line = dated.timeline_of(readings, self.timeline.kind) if readings else None
        if self._may_move and not line:
            found = RowTimes.find(data, [*self.observed_names, *self.state_names])
            line = found.timeline(kind=self.timeline.kind) if found else None
        if line:
            dates = line.dates
            new = {name: y for name, y in columns.items() if y is not self._data[name]}
            columns |= {name: line.take(y) for name, y in checked(new).items()}
        other._data, other.doubts = checked(columns), ()
        shapes, given = ({k: y.shape for k, y in x.data.items()} for x in (self, other))
        if given != shapes:
            raise ModelError(f"data has shapes {given}. Give {shapes}, or build a new model.")
        if dates is not None and self.dates is not None:
            compare_times(dates, self.dates)
        elif not readings and "time" in data and "time" not in {*columns, *self._of_time}:
            times = np.asarray(data["time"])  # As from `simulate`
            compare_times(times[line.order] if line else times, self.times)
        clock = self.schedule.observations[:, : len(self.schedule.start)]
        other.schedule = self.schedule._replace(**self._observations(clock, other.data))
        return other

    def program(
        self,
        swarm: Sequence[str] = (),
        resting: Mapping[str, float] | None = None,
        *,
        by_unit: bool = False,
    ) -> Program:
        """The model's routines, with the parameters in `swarm` differing between particles.

        Given the `resting` values of the others, those take a random walk, as in `mif`. If that is
        `by_unit`, each unit has its own copy of the shared ones.
        """
        shares = [name for group in self.space.simplexes for name in group if name not in swarm]
        key = (tuple(swarm), resting and tuple(resting[name] for name in shares), by_unit)
        if key not in self._programs:
            walk = (
                new_walk(self.space, self.variables, swarm, resting, by_unit) if resting else None
            )
            self._programs[key] = Program(self._functions, self.variables, tuple(swarm), walk)
        return self._programs[key]

    def schedule_for(
        self,
        times: np.ndarray,
        t0: float,
        data: Mapping[str, ArrayLike] | None = None,
        covariates: CovariatesAt | None = None,
    ) -> Schedule:
        """The model's kind of steps from `t0` through the increasing `times`.

        Columns that `data` leaves out are missing. `covariates` stands in for the model's table.
        """
        starts, lengths, first_step = plan_steps(t0, times, *self._stepping)
        n = len(times)
        clock = [np.r_[t0, times, starts], np.r_[np.zeros(n + 1), lengths]]
        if self.covariates is not None:
            values = (covariates or self.covariates.at)(clock[0])
            clock += [values[name] for name in self.variables.covariates]
        now = np.column_stack(clock)
        places = self.program().states
        rows = [row for name in self.variables.accumulators for row in places[name].indices]
        return Schedule(
            start=now[0].copy(),
            steps=now[n + 1 :].copy(),
            first_step=first_step,
            **self._observations(now[1 : n + 1], data or {}),
            accumulators=np.array(rows, dtype=np.int64),
        )

    def _observations(self, clock: np.ndarray, data: Mapping[str, Any]) -> dict[str, np.ndarray]:
        def columns(lengths: Mapping[str, int | None]) -> list[np.ndarray]:
            return [
                np.reshape(data[name], (len(clock), length or 1))
                if name in data
                else np.full((len(clock), length or 1), np.nan)
                for name, length in lengths.items()
            ]

        observed = np.hstack(columns(self.variables.observed))
        table = np.hstack([clock, *columns(self.variables.known), observed])
        return {"observations": np.ascontiguousarray(table), "missing": np.isnan(observed).all(1)}

    def __repr__(self) -> str:
        variables, line = self.variables, self.timeline
        what = ", ".join(variables.observed) + f" in {len(self.units)} units" * bool(self.units)
        if self.dates is not None:
            what += f" from {line.label(0)}, time unit: {line.unit}"
        return (
            f"<Model: {len(self.times)} observations of {what}; "
            f"states {', '.join(variables.states)}; parameters {', '.join(variables.params)}>"
        )

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle cannot carry functions defined in a script or notebook.
        return _restore, (type(self), cloudpickle.dumps(vars(self)))


def _hash(text: object, parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join([repr(text).encode(), *parts])).hexdigest()


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        hint = " For a panel, give one of its units." if hasattr(model, "units") else ""
        raise TypeError(
            f"model is a {type(model).__name__}. Give a pomp_models.Model, such as "
            f"stochastic_volatility(y).{hint}"
        )


def with_transforms(model: Model, transforms: Declared) -> Model:
    """The same model, with these in place of its own transforms."""
    other = copy.copy(model)
    other._declared, other._programs = dict(transforms), {}
    other.space = ParameterSpace(model.params, transforms)
    return other


def _restore(kind: type[Model], pickled: bytes) -> Model:
    model = kind.__new__(kind)
    vars(model).update(cloudpickle.loads(pickled))
    return model


def _by_name(argument: str, given: Any) -> dict[str, Any]:
    if hasattr(given, "keys"):
        return dict(given)
    names = listed(given)
    if len(set(names)) < len(names):
        raise ModelError(f"{argument} is {names}, with a name twice. List each once.")
    return dict.fromkeys(names)


def _entries(
    defaults: Mapping[str, Any], specific: list[str], units: Sequence[str]
) -> dict[str, tuple[str, ...] | None]:
    """The names of each vector parameter's entries, with None for a number."""
    if specific and not units:
        raise ModelError("specific goes with units. Name the units, or leave it out.")
    known_names("specific", specific, defaults, ModelError)
    entries: dict[str, tuple[str, ...] | None] = {}
    for name, value in defaults.items():
        shape = np.shape(np.array(value, dtype=object))
        if len(shape) > 1 or shape == (0,) or (isinstance(value, Mapping) and name not in specific):
            raise ModelError(
                f"The default of {name} is {value!r}. Give a number or a list of them; for a value "
                "in each unit, name it in specific."
            )
        indices = units if name in specific else range(1, sum(shape) + 1)
        entries[name] = tuple(f"{name}[{index}]" for index in indices) or None
    return entries


def _check_names(names: list[str]) -> None:
    for name, uses in Counter([*names, "t", "dt", "rng"]).items():
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise ModelError(
                f"{name!r} cannot be a function's argument. Choose another name, of letters, "
                "digits and underscores; for a column, give data such as {'y': table[column]}."
            )
        if uses > 1:
            raise ModelError(
                f"The name {name!r} has two meanings. Observed variables, states, parameters and "
                "covariates each need their own, other than t, dt and rng."
            )
