"""A box of parameter values, and candidates drawn from it."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from sbi_meta.core import checks, limits


class Candidates(dict[str, np.ndarray]):
    """Values by name. They remember their log scales, for the plots."""

    log: tuple[str, ...] = ()


class Box:
    """A range for each parameter.

    Parameters
    ----------
    ranges
        ``(low, high)`` by name.
    log
        The parameters to spread evenly on a log scale.
    integer
        The parameters that take whole numbers, both ends included.

    Examples
    --------
    >>> Box({"rate": (0.1, 10)}, log=["rate"]).sample(8, rng=1)["rate"].shape
    (8,)
    """

    def __init__(
        self,
        ranges: Mapping[str, tuple[float, float]],
        *,
        log: Iterable[str] = (),
        integer: Iterable[str] = (),
    ) -> None:
        if not (isinstance(ranges, Mapping) and ranges and all(isinstance(x, str) for x in ranges)):
            raise ValueError(f"ranges is {ranges!r:.60}. Give a dict such as {{'mu': (0, 2)}}.")
        limits.check_size(1, len(ranges))
        self.log = _among("log", log, list(ranges))
        self.integer = _among("integer", integer, list(ranges))
        self.ranges = {name: self._checked_range(name, ends) for name, ends in ranges.items()}

    def __repr__(self) -> str:
        return f"Box({self.ranges}, log={self.log}, integer={self.integer})"

    def _checked_range(self, name: str, ends: tuple[float, float]) -> tuple[float, float]:
        values = checks.finite(f"The range of {name}", ends)
        if values.shape != (2,) or values[0] >= values[1]:
            remedy = "Give (low, high), with low below high."
        elif name in self.log and values[0] <= 0:
            remedy = "On a log scale, give ends above 0."
        elif name in self.integer and (np.any(values % 1) or np.abs(values).max() > 2**52):
            remedy = "For an integer parameter, give whole numbers of size under 2**52."
        else:
            return float(values[0]), float(values[1])
        raise ValueError(f"The range of {name} is {ends!r:.60}. {remedy}")

    def sample(self, count: int, *, method: str = "sobol", rng: checks.Seed = None) -> Candidates:
        """Draw `count` candidates: ``"uniform"``, or a scrambled ``"sobol"`` sequence."""
        count, dim = checks.whole_number("count", count), len(self.ranges)
        limits.check_size(count, dim)
        generator = checks.generator(rng)
        if checks.choice("method", method, ["sobol", "uniform"]) == "uniform":
            return self._from_unit(generator.random((count, dim)))
        from scipy.stats import qmc

        sobol = qmc.Sobol(dim, bits=52, seed=generator)
        return self._from_unit(sobol.random_base2(math.ceil(math.log2(count)))[:count])

    def _span(self, name: str) -> tuple[float, float]:
        """The ends on the drawing scale. Each integer owns the reals that round to it."""
        margin = 0.5 if name in self.integer else 0.0
        low, high = self.ranges[name][0] - margin, self.ranges[name][1] + margin
        return (math.log(low), math.log(high)) if name in self.log else (low, high)

    def _from_unit(self, unit: np.ndarray) -> Candidates:
        """The candidates at the rows of `unit`, which lie in the unit cube."""
        candidates = Candidates()
        candidates.log = self.log
        for name, share in zip(self.ranges, unit.T, strict=True):
            low, high = self._span(name)
            values = low * (1 - share) + high * share
            values = np.clip(np.exp(values) if name in self.log else values, *self.ranges[name])
            candidates[name] = np.rint(values).astype(np.int64) if name in self.integer else values
        return candidates

    def _to_unit(self, candidates: Mapping[str, np.ndarray]) -> np.ndarray:
        shares = []
        for name in self.ranges:
            low, high = self._span(name)
            values = np.log(candidates[name]) if name in self.log else candidates[name]
            shares.append((values - low) / (high - low))
        return np.column_stack(shares)

    def _rounded(self, unit: np.ndarray) -> np.ndarray:
        """Points of the unit cube, moved to where their integer parameters really are."""
        whole = [name in self.integer for name in self.ranges]
        return np.where(whole, self._to_unit(self._from_unit(unit)), unit)


def _among(argument: str, chosen: Iterable[str], names: list[str]) -> tuple[str, ...]:
    if not isinstance(chosen, Iterable):
        raise ValueError(f"{argument} is {chosen!r}. Give a list of names, such as {names[:1]}.")
    listed = checks.listed(chosen)
    checks.known_names(argument, listed, names)
    return tuple(name for name in names if name in listed)
