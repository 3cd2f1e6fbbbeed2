"""A fit in place of parameter values."""

from dataclasses import dataclass, field
from typing import Any

from sbi_meta.core.result import Result
from sbi_meta.core.space import ParameterSpace


@dataclass(frozen=True, eq=False, repr=False)
class Estimated(Result):
    """A result that has a value for every parameter of its model."""

    _particles: int | None = field(default=None, kw_only=True)

    def _values(self) -> dict[str, float]:
        raise NotImplementedError


def fixed_values(simulator: Any) -> dict[str, float]:
    """Those that it was given in place of its model's defaults."""
    space = ParameterSpace.of(simulator, ())
    return {name: space.defaults[name] for name in space.fixed}


def least_particles(model: Any, params: Any) -> int:
    """The model's own number of particles, or more if `params` is a fit that used more."""
    if isinstance(params, Estimated):
        used = [params._particles]
    else:
        used = [x["particles"] for x in params.rounds] if hasattr(params, "rounds") else []
    return int(max([model.particles, *filter(None, used)]))


def estimate_of(params: Any) -> Any:
    """Every parameter's value in a fit from `infer`, `mif` or a sampler; else `params` itself."""
    if not isinstance(params, Result):
        return params
    if isinstance(params, Estimated):
        return params._values()
    if not hasattr(params, "approximation"):
        raise TypeError(
            f"params is a {type(params).__name__}, which does not know the values that were held "
            "fixed. Give a dict of values, or a fit from infer, mif, posterior or pmcmc."
        )
    return params.params  # type: ignore[attr-defined]
