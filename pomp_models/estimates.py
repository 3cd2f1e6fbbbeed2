"""A fit in place of parameter values."""

from typing import Any

from sbi_meta.core.result import Result


class Estimated(Result):
    """A result that has a value for every parameter of its model."""

    def _values(self) -> dict[str, float]:
        raise NotImplementedError


def estimate_of(params: Any) -> Any:
    """Every parameter's value in a fit from `infer`, `mif` or `pmcmc`; else `params` itself."""
    if not isinstance(params, Result):
        return params
    if isinstance(params, Estimated):
        return params._values()
    if not hasattr(params, "approximation"):
        raise TypeError(
            f"params is a {type(params).__name__}, which does not know the values that were held "
            "fixed. Give a dict of values, or a fit from infer, mif or pmcmc."
        )
    return params.params  # type: ignore[attr-defined]
