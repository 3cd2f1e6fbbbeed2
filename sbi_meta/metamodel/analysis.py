"""The options that `ht` and `ci` share, and what either method works out from them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sbi_meta.core import checks
from sbi_meta.core.doubts import Doubt, ExtrapolationWarning
from sbi_meta.metamodel.fit import Fit
from sbi_meta.metamodel.sample import Sample
from sbi_meta.metamodel.simll import CASES
from sbi_meta.metamodel.slope import Slope


@dataclass
class Options:
    target: str = "parameter"
    method: str = "quadratic"
    case: str | None = None
    auto_adjust: bool = False
    k1_method: str = "batch"
    batch_size: int | None = None
    max_lag: int | None = None
    mc_correction: str = "none"
    degree: int | None = None
    rng: checks.Seed = None

    def __post_init__(self) -> None:
        self.case = "stationary" if self.case is None else self.case
        for name, options in (
            ("method", ("quadratic", "robust")),
            ("case", CASES),
            ("k1_method", ("batch", "blocks", "autocov")),
            ("mc_correction", ("none", "Wishart")),
        ):
            setattr(self, name, checks.choice(name, getattr(self, name), options))
        for name, least in (("batch_size", 1), ("max_lag", 0), ("degree", 2)):
            if getattr(self, name) is not None:
                setattr(self, name, checks.whole_number(name, getattr(self, name), least))
        self.auto_adjust = checks.flag("auto_adjust", self.auto_adjust)
        robust = self.method == "robust"
        for clash, option, needs in (
            (robust and self.auto_adjust, "auto_adjust", "method='quadratic'"),
            (robust and self.k1_method == "autocov", "k1_method='autocov'", "method='quadratic'"),
            (robust and self.target == "moments", "test='moments'", "method='quadratic'"),
            (
                not robust and self.degree not in (None, 2),
                f"degree={self.degree}",
                "method='robust'",
            ),
            (
                self.mc_correction == "Wishart" and (robust or self.target != "parameter"),
                "mc_correction='Wishart'",
                "the parameter test with method='quadratic'",
            ),
        ):
            if clash:
                raise ValueError(f"{option} goes only with {needs}. Leave one of the two out.")


class BlockFits(NamedTuple):
    """The polynomial, fitted to each block of observations."""

    coefficients: np.ndarray  # A row a block
    squares: np.ndarray  # Each simulation's squared weighted residuals, summed over the blocks
    scaled_squares: np.ndarray  # The same, with each over its block's size


@dataclass
class Analysis:
    """A fitted metamodel with its uncertainty."""

    options: Options
    sample: Sample
    fit: Fit
    slope: Slope
    fields: dict[str, Any]  # Under R's names, on the estimation scale.
    doubts: list[Doubt] = field(default_factory=list)
    anchor: np.ndarray | None = None  # Where the pieces' slopes are taken; else at z = 0.
    blocks: BlockFits | None = None
    nudged: list[Slope] | None = None  # The refits behind the ends' errors, once they are made.

    @property
    def names(self) -> tuple[str, ...]:
        return self.sample.simll.names

    def piece_slopes(self) -> np.ndarray:
        at = np.zeros(self.sample.dim) if self.anchor is None else self.anchor
        rows = self.sample.unscale.T @ self.fit.basis.gradient(at)
        return self.sample.project(self.fit.influence(rows))

    def check_range(self) -> list[Doubt]:
        points, estimate = self.sample.points, self.slope.estimate
        outside = (estimate < points.min(axis=0)) | (estimate > points.max(axis=0))
        if not outside.any():
            return []
        names = ", ".join(np.array(self.names)[outside])
        return [
            ExtrapolationWarning(
                f"The estimate of {names} lies outside the simulated range, where the fit is a "
                "guess. Move the range to cover it, or let infer choose the range."
            )
        ]


def plain(array: np.ndarray) -> Any:
    """A number where there is one parameter, as R prints it; else the array."""
    return array.item() if array.size == 1 else array


def expansion(sample: Sample, fit: Fit, at: np.ndarray) -> dict[str, Any]:
    """a, b and c of the fit's second-order expansion about `at`, on the estimation scale."""
    point = sample.to_theta(at)
    gradient = sample.unscale.T @ fit.gradient(at)
    c = sample.unscale.T @ fit.hessian(at) @ sample.unscale / 2
    a = fit(at) - gradient @ point + point @ c @ point
    b = gradient - 2 * c @ point
    return {"a": float(a), "b": plain(b), "c": plain(c), "sigma_sq": fit.sigma_sq}
