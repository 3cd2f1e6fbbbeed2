"""Parameters: their names, defaults and ranges, and the coordinates in which they are searched."""

import math
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence, Sized
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import softmax

from sbi_meta.core import checks, doubts
from sbi_meta.core.protocols import Abilities
from sbi_meta.core.transforms import TRANSFORMS, Transform, as_transform

Declared = Mapping[Any, Any]
"""From a name to what `as_transform` takes, or from a tuple of names to ``"simplex"``."""
Derived = Mapping[str, Callable[[dict[str, float]], float]]
"""Functions of the natural-scale parameters, by name."""

SUM_TOLERANCE = 1e-6


class NaturalValues(dict[str, float]):
    """Values by name that are known to be on the natural scale, such as an estimate.

    `beside` has the values that the other parameters had.
    """

    def __init__(self, values: Any = (), *, beside: Mapping[str, float] | None = None) -> None:
        super().__init__(values)
        self.beside = {name: x for name, x in (beside or {}).items() if name not in self}


def as_dict(argument: str, values: Any) -> dict[Any, Any]:
    """Values by name, from a dict, a Series or None."""
    if hasattr(values, "doubts"):  # A result has keys too, but they are not parameters.
        raise ValueError(
            f"{argument} is a whole result. Give its values: fit.params after infer, "
            "and fit.estimate after mif."
        )
    if values is not None and not hasattr(values, "keys"):
        raise ValueError(f"{argument} is {values!r}. Give a dict from name to value.")
    return {} if values is None else dict(values)


class ParameterSpace:
    """The parameters of a model, a simulator or a set of simulations.

    Attributes
    ----------
    defaults : dict
        Each parameter's value when it is left out, or None.
    fixed : tuple of str
        Those whose value the user chose. A simplex's other members make room for them.
    transforms : dict of Transform
        By name. A share of a simplex, taken alone, has the logit.
    simplexes : tuple of tuples
        The groups of names that sum to one.
    vectors : dict of tuples
        The entries of each vector, such as ``b[1]`` and ``b[2]`` for ``b``.
    """

    def __init__(
        self,
        defaults: Mapping[str, float | None] | Iterable[str],
        declared: Declared | None = None,
        fixed: Iterable[str] = (),
    ) -> None:
        self.defaults: dict[str, Any] = (
            dict(defaults) if isinstance(defaults, Mapping) else dict.fromkeys(defaults)
        )
        self.fixed = tuple(fixed)
        self.vectors: dict[str, tuple[str, ...]] = {}
        for name in self.defaults:
            if (vector := str(name).partition("[")[0]) != name and vector not in self.defaults:
                self.vectors[vector] = (*self.vectors.get(vector, ()), name)
        if declared is not None and not isinstance(declared, Mapping):
            example = next(iter(self.defaults), "kappa")
            raise ValueError(
                f"transform is {declared!r}. Give a dict such as {{{example!r}: 'log'}}."
            )
        self.transforms: dict[str, Transform] = dict.fromkeys(self.defaults, TRANSFORMS["none"])
        self.simplexes: tuple[tuple[str, ...], ...] = ()
        for key, kind in (declared or {}).items():
            for group in self._groups(key if isinstance(key, tuple) else (key,)):
                self._declare(group, kind)

    def _groups(self, names: tuple[str, ...]) -> list[tuple[str, ...]]:
        """One vector is the group of its entries. Several that match make a group at each index."""
        entries = [self.vectors.get(name, (name,)) for name in names]
        if len(names) > 1 and len({*map(len, entries)}) == 1:
            return list(zip(*entries, strict=True))
        return [sum(entries, ())]

    def _declare(self, group: tuple[str, ...], kind: Any) -> None:
        checks.known_names("transform", group, self.names)
        is_simplex = isinstance(kind, str) and kind.lower() == "simplex" and len(set(group)) > 1
        transform = TRANSFORMS["logit"] if is_simplex else as_transform(", ".join(group), kind)
        self.transforms |= dict.fromkeys(group, transform)
        if is_simplex:
            others = [x for x in self.simplexes if set(x) != set(group)]
            if shared := [name for other in others for name in other if name in group]:
                raise ValueError(f"{shared[0]} is in two simplexes. Put each name in at most one.")
            self.simplexes = (*others, tuple(sorted(group)))

    @classmethod
    def of(cls, simulator: Any, names: Iterable[str], declared: Declared | None = None) -> Self:
        """A simulator's space, with `names` added and `declared` taking precedence."""
        offered = Abilities(simulator)
        if not isinstance(own := offered.space, ParameterSpace):
            kinds = offered.transforms
            mentioned = [x for key in kinds for x in (key if isinstance(key, tuple) else [key])]
            own = cls(dict.fromkeys(mentioned) | dict(offered.defaults), kinds)
        if declared is not None and not isinstance(declared, Mapping):
            return cls(names, declared)  # The constructor then raises an error that explains it.
        defaults = dict.fromkeys(own.entries(names)) | own.defaults
        kept = {key: kind for key, kind in own.declared.items() if key not in (declared or {})}
        return cls(defaults, kept | dict(declared or {}), own.fixed)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.defaults)

    @property
    def declared(self) -> dict[Any, Any]:
        """What would declare these transforms again."""
        return dict.fromkeys(self.simplexes, "simplex") | self.transforms

    def with_fixed(self, values: Mapping[str, float]) -> Self:
        """The same space, with `values` in place of those defaults."""
        checks.known_names("fixed", values := self.expand(values), self.names)
        return type(self)(self.defaults | dict(values), self.declared, {*self.fixed, *values})

    def expand(self, values: Mapping[str, Any], *, has_ranges: bool = False) -> dict[str, Any]:
        """`values`, with each vector spelt out. An entry that is given by its own name stands.

        A vector takes one value for all its entries, a list in their order, or a dict by index.
        If `has_ranges`, a tuple is one value: a range.
        """
        spread: dict[str, Any] = {}
        for name, value in values.items():
            if (entries := self.vectors.get(name)) is None:
                continue
            if hasattr(value, "keys") and list(value.keys()) != list(range(len(entries))):
                own = {f"{name}[{index}]": x for index, x in dict(value).items()}
                checks.known_names(name, own, entries)
                spread |= own
            elif isinstance(value, Mapping):
                raise ValueError(f"{name} counts from 0. Its entries are {checks.some(entries)}.")
            elif not isinstance(value, Sized) or isinstance(value, (str, tuple)[: 1 + has_ranges]):
                spread |= dict.fromkeys(entries, value)
            elif len(value) == len(entries):
                spread |= dict(zip(entries, value, strict=True))  # type: ignore[call-overload]
            else:
                raise ValueError(
                    f"{name} has {len(value)} values. Give one, or one for each of "
                    f"{checks.some(entries)}."
                )
        return spread | {name: x for name, x in values.items() if name not in self.vectors}

    def entries(self, names: Iterable[str]) -> list[str]:
        """`names`, with each vector spelt out."""
        return [entry for name in names for entry in self.vectors.get(name, (name,))]

    def resolve(self, params: Mapping[str, float] | None) -> dict[str, float]:
        """Every parameter's checked value, in the order of `names`."""
        given = as_dict("params", params)
        given = self.expand(given) if self.vectors else given
        values = self.defaults | given
        unknown = [name for name in given if name not in self.defaults]
        absent = [name for name, value in values.items() if value is None]
        if unknown or absent:
            faults = [f"unknown: {checks.with_suggestions(unknown, self.names)}"] * bool(unknown)
            faults += [f"without a value: {', '.join(map(repr, absent))}"] * bool(absent)
            raise ValueError(
                f"Parameters {'; '.join(faults)}. The model has: {', '.join(self.names)}."
            )
        for name, value in values.items():
            if not isinstance(value, float | numbers.Real):
                raise ValueError(f"{name} is {value!r}. Give one number.")
            values[name] = float(value)
        self._complete_simplexes(values, {*given, *self.fixed})
        self.check(values)
        if isinstance(params, NaturalValues):
            _note_other_values(values, params.beside)
        return values

    def normalised(self, values: Mapping[str, Any], loose: Iterable[str]) -> dict[str, Any]:
        """`values`, with the `loose` shares scaled to fit in their simplex."""
        values = dict(values)
        for group in self.simplexes:
            if scaled := [name for name in group if name in loose]:
                held = [x for x in group if x not in scaled and (x in values or x in self.fixed)]
                room = 1 - sum((self.defaults | values)[name] for name in held)
                total = sum(values[name] for name in scaled)
                if len(scaled) + len(held) < len(group):  # Leave some for the other members.
                    room = np.minimum(total, room * len(scaled) / (len(scaled) + 0.1))
                values |= {name: values[name] * room / total for name in scaled}
        return values

    def completed(self, varied: Mapping[str, float]) -> dict[str, float]:
        """`varied`, and every other parameter that has a default, without any check."""
        values = {name: x for name, x in self.defaults.items() if x is not None} | dict(varied)
        self._complete_simplexes(values, {*varied, *self.fixed})
        return values

    def _complete_simplexes(self, values: dict[str, float], given: set[str]) -> None:
        """Let a simplex's members that were not given share, in proportion, what is left."""
        for group in self.simplexes:
            rest = [name for name in group if name not in given]
            held = sum(values.get(name, 0) for name in rest)
            if len(rest) < len(group) and held > 0:
                left = max(0.0, 1 - sum(values[name] for name in group if name in given))
                values.update({name: values[name] * left / held for name in rest})

    def check(self, values: Mapping[str, float], interior: Iterable[str] = ()) -> None:
        """Refuse values out of range, and for the names in `interior`, on its edge too."""
        interior = set(interior)
        for name, value in values.items():
            low, high = self.transforms[name].low, self.transforms[name].high
            inside = low < value < high or (name not in interior and low <= value <= high)
            if not (inside and abs(value) < np.inf):
                strictly = "strictly " if name in interior else ""
                raise ValueError(
                    f"{name} is {value!r}. Give a finite value {strictly}between {low:g} and "
                    f"{high:g}, on the natural scale."
                )
        for group in self.simplexes:
            if all(name in values for name in group):
                _check_sum(group, sum(values[name] for name in group), 1.0)

    def held(self, group: Sequence[str], varied: Collection[str]) -> dict[str, float]:
        """The members of a simplex that keep a fixed value while others vary."""
        return {x: self.defaults[x] for x in group if x in self.fixed and x not in varied}

    def coordinates(self, start: Mapping[str, float]) -> "Coordinates":
        """For a search over the names in `start`, with as few coordinates as they have freedom.

        A simplex's members that are neither varied nor fixed take up what is left. If there are
        none, the largest varied share does.
        """
        free, groups, kept = list(start), [], dict[str, float]()
        for group in self.simplexes:
            if not (varied := [name for name in group if name in start]):
                continue
            kept |= (held := self.held(group, start))
            total, implied = 1 - sum(held.values()), None
            if len(varied) + len(held) == len(group):
                if len(varied) == 1:
                    raise ValueError(
                        f"{varied[0]} cannot vary while {', '.join(held)} are fixed, as they form "
                        "a simplex. Vary another of them too, or leave one unset."
                    )
                _check_sum(varied, sum(start[name] for name in varied), total)
                implied = max(varied, key=start.__getitem__)
                free.remove(implied)
                varied.remove(implied)
            groups.append(_Shares(tuple(varied), total, True, implied))
        return Coordinates(free, {name: self.transforms[name] for name in start}, groups, kept)

    def check_walk(self, names: Collection[str]) -> None:
        """Refuse a share that is to move alone: it would stay at its start, as if estimated."""
        for group in self.simplexes:
            if len(moving := [name for name in group if name in names]) == 1:
                raise ValueError(
                    f"Nothing can move {moving[0]} while the rest of its simplex "
                    f"({', '.join(group)}) stays fixed. Let another of them move too."
                )

    def walking_coordinates(self, names: Sequence[str], rest: Mapping[str, float]) -> "Coordinates":
        """For a random walk in `names`, one coordinate each, with the others as in `rest`.

        Moving shares are logs, divided by their sum on the way back, so that each is perturbed
        alike. They share what the resting ones leave.
        """
        groups = [
            _Shares(moving, 1 - sum(rest[x] for x in group if x not in names), False, None)
            for group in self.simplexes
            if (moving := tuple(name for name in names if name in group))
        ]
        return Coordinates(names, {name: self.transforms[name] for name in names}, groups)

    def to_json(self) -> dict[str, Any]:
        return {
            "defaults": {k: None if x is None else float(x) for k, x in self.defaults.items()},
            "transforms": {name: kind.to_json() for name, kind in self.transforms.items()},
            "simplexes": [list(group) for group in self.simplexes],
            "fixed": list(self.fixed),
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        simplexes = {tuple(group): "simplex" for group in stored["simplexes"]}
        return cls(stored["defaults"], simplexes | stored["transforms"], stored["fixed"])


def _note_other_values(values: Mapping[str, float], fitted: Mapping[str, float]) -> None:
    changed = {x: y for x, y in fitted.items() if not math.isclose(values.get(x, y), y)}
    if changed:
        message = (
            f"That estimate goes with {checks.named_values(changed)}, but the model's defaults "
            "were used. Give the fit's `params`, which has every value."
        )
        doubts.warn([UserWarning(message)])


def _check_sum(names: Sequence[str], total: float, wanted: float) -> None:
    if abs(total - wanted) > SUM_TOLERANCE:
        raise ValueError(
            f"{', '.join(names)} sum to {total:.8g}. They form a simplex: make them sum to "
            f"{wanted:.8g}."
        )


class _Shares(NamedTuple):
    """Varied members of a simplex, which divide `total`.

    With a remainder, a coordinate is log(share / remainder), and `implied` may name that
    remainder. Without, it is log(share).
    """

    names: tuple[str, ...]
    total: float
    has_remainder: bool
    implied: str | None

    def to_estimation(self, values: Mapping[str, Any]) -> dict[str, Any]:
        remainder: Any = 1.0
        if self.implied is not None:
            remainder = values[self.implied]
        elif self.has_remainder:
            remainder = self.total - sum(values[name] for name in self.names)
            if np.any(remainder <= 0):
                raise ValueError(
                    f"{', '.join(self.names)} leave nothing for the rest of their simplex. Make "
                    f"them sum to less than {self.total:.8g}."
                )
        return {name: np.log(values[name] / remainder) for name in self.names}

    def to_natural(self, logs: list[Any]) -> dict[str, Any]:
        remainder = [np.zeros_like(logs[0])] * self.has_remainder
        shares = self.total * softmax(np.array(logs + remainder), axis=0)
        return dict(zip([*self.names, *filter(None, [self.implied])], shares, strict=False))


class Coordinates:
    """Unbounded coordinates for some parameters: every point of theirs is a valid value.

    Attributes
    ----------
    names : tuple of str
        The parameter that each coordinate belongs to.
    transforms : dict of Transform
        For every parameter that moves, which includes a share that the others imply.
    held : dict
        The fixed members of the simplexes that move.
    """

    def __init__(
        self,
        names: Sequence[str],
        transforms: dict[str, Transform],
        shares: list[_Shares],
        held: Mapping[str, float] | None = None,
    ) -> None:
        self.names, self.transforms, self.dim = tuple(names), transforms, len(names)
        self.held = dict(held or {})
        # One share against the whole remainder is just its own transform.
        self._shares = [
            x for x in shares if not (x.has_remainder and len(x.names) == x.total == 1) or x.implied
        ]
        self._joint = {x for group in self._shares for x in (*group.names, group.implied) if x}
        self.limits = np.array([transforms[name].limit for name in self.names])

    def is_own(self, name: str) -> bool:
        """Whether a parameter's transformed value is itself one of the coordinates."""
        return name in self.transforms and name not in self._joint

    def to_estimation(self, values: Mapping[str, Any]) -> np.ndarray:
        """Points with one coordinate along the last axis, from natural values by name."""
        columns = {x: kind.to_estimation(x, values[x]) for x, kind in self.transforms.items()}
        for group in self._shares:
            columns |= group.to_estimation(values)
        return np.stack([columns[name] for name in self.names], axis=-1)

    def to_natural(self, points: np.ndarray) -> dict[str, Any]:
        """Natural values by name, from points with one coordinate along the last axis."""
        columns = {name: points[..., k] for k, name in enumerate(self.names)}
        values = {x: self.transforms[x].to_natural(columns[x]) for x in columns if self.is_own(x)}
        for group in self._shares:
            values |= group.to_natural([columns[name] for name in group.names])
        return {name: values[name] for name in self.transforms}

    def to_own_scales(self, points: np.ndarray) -> dict[str, Any]:
        """Each parameter under its own transform, which for a share is not its coordinate."""
        columns = {name: points[..., k] for k, name in enumerate(self.names)}
        if self._shares:
            natural = self.to_natural(points)
            for name in self._joint:
                inside = np.clip(natural[name], 1e-300, 1 - 2**-53)
                columns[name] = self.transforms[name].forward(inside)
        return {name: columns[name] for name in self.transforms}

    def log_jacobian(self, natural: Mapping[str, Any]) -> Any:
        """log |d natural / d coordinates|, at one point or at a column of each."""
        own = [x for x in self.transforms if self.is_own(x)]
        total = sum(self.transforms[name].log_slope(natural[name]) for name in own)
        for group in self._shares:
            shares = [natural[name] for name in group.names]
            shares += [1 - sum(shares) / group.total] * group.has_remainder
            total = total + np.log(shares).sum(axis=0)
        return total

    def to_json(self) -> dict[str, Any]:
        kinds = {name: kind.to_json() for name, kind in self.transforms.items()}
        return {"names": self.names, "transforms": kinds, "shares": self._shares, "held": self.held}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        kinds = {name: as_transform(name, kind) for name, kind in stored["transforms"].items()}
        shares = [_Shares(tuple(names), *rest) for names, *rest in stored["shares"]]
        return cls(stored["names"], kinds, shares, stored["held"])
