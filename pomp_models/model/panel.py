"""Independent units with shared and unit-specific parameters (Bretó, Ionides and King, 2020).

The log-likelihood is the sum over units u of l_u(shared, specific_u).
"""

import hashlib
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

from pomp_models.errors import ModelError
from pomp_models.estimates import estimate_of
from pomp_models.model.model import Model, check_model
from sbi_meta.core.checks import known_names, listed, some
from sbi_meta.core.doubts import Doubt
from sbi_meta.core.space import Declared, ParameterSpace, as_dict


class Panel:
    """Several towns, patients or other units, each a model with its own data, times and covariates.

    It goes wherever a model does in `simulate`, `pfilter`, `mif`, `pmcmc` and `loglik_simulator`.
    Units with the same functions share their machine code.

    Parameters
    ----------
    units
        The models, by name.
    specific
        The parameters of which each unit has its own, called ``rho[a]``, ``rho[b]`` and so on.
        The others are shared, and have a default only where the units agree on it.

    Examples
    --------
    >>> import pomp_models as pm
    >>> series = {"a": [0.5, -1.0], "b": [2.0, 0.1, -0.3]}
    >>> panel = pm.Panel({u: pm.stochastic_volatility(y) for u, y in series.items()}, ["mu"])
    >>> list(panel.params)
    ['kappa', 'tau', 'mu[a]', 'mu[b]']
    >>> panel.params_of("b", {"mu[b]": 0.4})
    {'kappa': 0.8, 'mu': 0.4, 'tau': 1.0}
    """

    def __init__(self, units: Mapping[Any, Model], specific: Sequence[str] | str = ()) -> None:
        if not isinstance(units, Mapping) or len({*map(str, units)}) != len(units) or not units:
            raise ModelError("units needs different names. Give a dict such as {'Bath': model}.")
        self.units = {str(name): model for name, model in units.items()}
        for model in self.units.values():
            check_model(model)
            if model.units:
                raise ModelError(
                    "A panel's models cannot have units. Put all the units in one model."
                )
        every = dict.fromkeys(name for model in self.units.values() for name in model.params)
        self._own = ParameterSpace(every)
        self.specific = tuple(self._own.entries(listed(specific)))
        known_names("specific", self.specific, every, ModelError)
        self.names = {
            unit: {x: f"{x}[{unit}]" if x in self.specific else x for x in model.params}
            for unit, model in self.units.items()
        }
        """For each unit, the panel's name of each of its parameters."""
        self.space = self._joint_space()
        self.particles = max(model.particles for model in self.units.values())

    def _joint_space(self) -> ParameterSpace:
        defaults: dict[str, Any] = {}
        declared: dict[Any, Any] = {}
        for unit, names in self.names.items():
            space = self.units[unit].space
            for group in space.simplexes:
                if len({name in self.specific for name in group}) > 1:
                    raise ModelError(f"{some(group)} form a simplex. Make all or none specific.")
                declared[tuple(names[x] for x in group)] = "simplex"
            for own, name in names.items():
                if defaults.setdefault(name, space.defaults[own]) != space.defaults[own]:
                    defaults[name] = None
                transform = space.transforms[own]
                if declared.setdefault(name, transform).name != transform.name:
                    raise ModelError(f"The units transform {name} differently. Make them agree.")
        order = sorted(defaults, key=lambda name: name not in self._own.defaults)
        return ParameterSpace({name: defaults[name] for name in order}, declared)

    @property
    def params(self) -> Mapping[str, float | None]:
        """Each parameter's default value."""
        return MappingProxyType(self.space.defaults)

    @property
    def transforms(self) -> Declared:
        return self.space.declared

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        units = self.units.items()
        return tuple(type(x)(f"{unit}: {x}") for unit, model in units for x in model.doubts)

    @property
    def is_iid(self) -> bool:
        """Never, since the units differ."""
        return False

    @property
    def fingerprint(self) -> str | None:
        each = {unit: model.fingerprint for unit, model in self.units.items()}
        return self._hash(each) if all(each.values()) else None

    @property
    def former_fingerprint(self) -> tuple[str, bool] | None:
        each = {u: x for u, model in self.units.items() if (x := model.former_fingerprint)}
        if len(each) < len(self.units):
            return None
        return self._hash({u: x[0] for u, x in each.items()}), all(x[1] for x in each.values())

    def _hash(self, each: Mapping[str, str | None]) -> str:
        return hashlib.sha256(repr((each, sorted(self.specific))).encode()).hexdigest()

    def expand(self, values: Mapping[str, Any] | None) -> dict[str, Any]:
        """`values`, with an entry such as ``rho`` given to each unit that has none of its own."""
        spread: dict[Any, Any] = {}
        given = self._own.expand(as_dict("params", values), has_ranges=True)
        bare = {key: _names_in(key) for key in given if {*self.specific} & {*_names_in(key)}}
        for key, group in bare.items():
            for names in self.names.values():
                if names.keys() >= {*group}:
                    own = tuple(names[x] for x in group)
                    spread[own if isinstance(key, tuple) else own[0]] = given[key]
        return spread | {key: x for key, x in given.items() if key not in bare}

    def resolve(self, params: Mapping[str, float] | None) -> dict[str, float]:
        """Every parameter's checked value."""
        given = self.expand(params)
        if open_ := [x for x, value in self.params.items() if value is None and x not in given]:
            raise ValueError(
                f"The units have no common default for {some(open_, 20)}. Give a value for each, "
                "or list it in specific."
            )
        return self.space.resolve(given)

    def params_of(self, unit: Any, params: Any = None) -> dict[str, float]:
        """One unit's parameters under its model's names, from the panel's values or its fit."""
        known_names("unit", [str(unit)], self.units)
        return self.split(estimate_of(params))[str(unit)]

    def split(self, params: Mapping[str, float] | None) -> dict[str, dict[str, float]]:
        """`params_of` every unit."""
        values = self.resolve(params)
        return {u: {x: values[name] for x, name in own.items()} for u, own in self.names.items()}

    def __repr__(self) -> str:
        shared = [name for name in self.params if name in self._own.defaults]
        return (
            f"<Panel: {len(self.units)} units ({some(list(self.units))}); shared "
            f"{', '.join(shared) or 'none'}; specific {', '.join(self.specific) or 'none'}>"
        )


def _names_in(key: Any) -> tuple[str, ...]:
    """A transform may be declared for several names at once."""
    return key if isinstance(key, tuple) else (key,)
