"""Finds every unit's ridge at once.

A panel's log-likelihood is a sum of l_u(phi, psi_u), and each simulation gives every term. So each
unit gets a small polynomial of its own, with gradient g and Hessian H at its window's centre. Its
best psi moves with phi at the slope S = -H_psi,psi^-1 H_psi,phi, and along that ridge it has the
gradient g_phi + S' g_psi and the curvature H_phi,phi + H_phi,psi S. Their sums give a Newton step
in phi. The number of simulations of the panel does not depend on the number of units.

A straight line falls away from a ridge that bends, and makes the shared intervals too narrow. Along
r = (I, S), a cubic's third derivatives T give the bend, -H_psi,psi^-1 T_psi(r, r).
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sbi_meta.core.doubts import Doubt
from sbi_meta.core.protocols import Abilities
from sbi_meta.core.space import Coordinates
from sbi_meta.metamodel.basis import basis, n_terms
from sbi_meta.running.runner import Runner
from sbi_meta.search import effort
from sbi_meta.search.cautions import noisy_filter
from sbi_meta.search.panel.units import Unit, paired
from sbi_meta.search.profile.noise import USABLE_VARIANCE

_MOST_ROUNDS = 10
ALL_ROUNDS = 3 * _MOST_ROUNDS  # With those that only find the windows' sizes.
_MOST_CUBIC_TERMS = 60  # Past it, the polynomials are quadratic.
_POINTS_A_TERM, _LEAST_POINTS = 3, 80
_LONGEST_STEP = 2.5  # In a window's standard deviations.
_FLAT = 0.25  # A curvature in those units, under which a direction is taken to have this much.
_SIZED = 0.5  # And over which the window is wide enough for third derivatives to show.
_RESIZE = (0.4, 1.6)  # From one round to the next.
_WIDEST = 0.5  # On a log or logit scale.
_SHARED_WIDTH = 0.5  # In the standard errors that an average unit alone would give.
_LEAST_SHARED = 1.6  # In the panel's own, so that the window takes in an interval's ends.
_NOISE = 0.5  # The variance of one unit's filter, up to which the pairs remove its bias.
_SETTLED = 0.15  # The log-likelihood that a step may promise: for phi, and for the average unit.


class EachUnit:
    """A simulator of each unit's log-likelihood and variance. Particles come with the design."""

    def __init__(self, whole: Any, *, by_piece: bool) -> None:
        self.by_piece = by_piece
        self.units: Sequence[Unit] = ()  # Placed by the run that this belongs to.
        self.fixed: Mapping[str, float] = {}
        self.releases_gil, self.fingerprint = whole.releases_gil, whole.fingerprint
        self.former_fingerprint = Abilities(whole).former_fingerprint

    def __call__(self, params: Mapping[str, float], rng: np.random.Generator) -> np.ndarray:
        found, params = np.full((len(self.units), 2), np.nan), {**self.fixed, **params}
        for row, unit in zip(found, self.units, strict=True):
            simulator = unit.simulator.with_precision(params[f"particles of {unit.label}"])
            try:
                pieces, row[1] = paired(simulator, unit.own(params), rng, by_piece=self.by_piece)
                row[0] = pieces.sum()
            except ValueError:  # The model is not defined there.
                continue
        return found.ravel()


def round_size(shared: int, units: Sequence[Unit]) -> int:
    dim = shared + max(len(unit.centre) for unit in units)
    return 2 * (max(_LEAST_POINTS, _POINTS_A_TERM * n_terms(dim, _degree(dim))) // 2)


def _degree(dim: int) -> int:
    return 3 if n_terms(dim, 3) <= _MOST_CUBIC_TERMS else 2


def find_ridges(
    units: Sequence[Unit], shared: Coordinates, axes: np.ndarray, runner: Runner, rounds: int
) -> bool:
    """Move the ridges to the maximum, from a window in phi of those `axes`. True if settled."""
    size, rng = round_size(shared.dim, units), runner.generator()
    most = {unit.label: unit.simulator.precision * effort.MOST_MULTIPLE for unit in units}
    sized = 0
    for count in range(rounds):
        v = _spread(size, shared.dim, rng)
        phi = units[0].anchor + v @ axes.T
        offsets = [_spread(size, len(unit.centre), rng) for unit in units]
        design = shared.to_natural(phi)
        for unit, w in zip(units, offsets, strict=True):
            design |= unit.natural(unit.ridge(phi) + w @ unit.axes.T)
            design[f"particles of {unit.label}"] = np.full(size, unit.simulator.precision)
        runner.expect(size)
        rows = runner(design).reshape(size, len(units), 2).transpose(1, 2, 0)
        fits, is_raised, before = [], False, [axes, *(unit.axes for unit in units)]
        for unit, w, (totals, variances) in zip(units, offsets, rows, strict=True):
            fits.append(_refit(unit, np.hstack([v, w]), totals, axes))
            is_raised |= _raise_particles(unit, variances, most[unit.label])
        (gains, bends), centre = zip(*fits, strict=True), units[0].anchor
        gain, axes = _step(units, shared, axes)
        # In far too narrow a window every step promises little, and the curvatures are noise.
        if any(map(_is_resized, before, [axes, *(unit.axes for unit in units)])):
            continue
        if count and not is_raised and max(gain, float(np.mean(gains))) < _SETTLED:
            _bend(units, bends, centre, before[0])
            return True
        if (sized := sized + 1) == _MOST_ROUNDS:
            break
    return False


def _bend(
    units: Sequence[Unit], bends: Sequence[np.ndarray], centre: np.ndarray, axes: np.ndarray
) -> None:
    """Adopt the last window's bends, unless it was so narrow in phi that their noise would grow."""
    if _concave(axes.T @ sum(unit.curvature for unit in units) @ axes)[0].min() > _SIZED:
        for unit, bend in zip(units, bends, strict=True):
            unit.bend, unit.slope = bend, unit.slope + bend @ (unit.anchor - centre)


def _is_resized(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether a window has changed, along some axis, by about as much as one round allows."""
    changes = np.linalg.svd(np.linalg.solve(before, after), compute_uv=False)
    return bool(((changes < 1.05 * _RESIZE[0]) | (changes > 0.95 * _RESIZE[1])).any())


def _spread(size: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """Mirrored points that fill a cube evenly, with a standard deviation of 1."""
    half = rng.uniform(-np.sqrt(3), np.sqrt(3), (size // 2, dim))
    return np.vstack([half, -half])


def _concave(hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minus its eigenvalues, none under `_FLAT`, and its eigenvectors."""
    values, vectors = np.linalg.eigh(-hessian)
    return np.maximum(values, _FLAT), vectors


def _shortened(step: np.ndarray) -> np.ndarray:
    return step * min(1.0, _LONGEST_STEP / max(float(np.linalg.norm(step)), 1e-300))


def _resized(
    axes: np.ndarray, values: np.ndarray, vectors: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """Axes along which those curvatures would be 1."""
    axes = axes @ (vectors * np.clip(values**-0.5, *_RESIZE))
    widest = np.where(np.isfinite(limits), _WIDEST, np.inf)
    return axes * np.minimum(1.0, widest / np.linalg.norm(axes, axis=1))[:, None]


def _refit(
    unit: Unit, z: np.ndarray, totals: np.ndarray, shared_axes: np.ndarray
) -> tuple[float, np.ndarray]:
    """Update a straight ridge from its polynomial. Return what its step promises, and its bend."""
    p, terms, works = len(unit.anchor), basis(z.shape[1], _degree(z.shape[1])), np.isfinite(totals)
    if works.sum() < max(len(z) / 2, 1.5 * len(terms)):
        unit.axes = unit.axes * _RESIZE[0]
        return np.inf, unit.bend
    fitted = np.linalg.lstsq(terms.values(z[works]), totals[works], rcond=None)[0]
    origin, inverse = np.zeros(z.shape[1]), np.linalg.inv(shared_axes)
    g, h = terms.gradient(origin) @ fitted, terms.hessian(origin) @ fitted
    values, vectors = _concave(h[p:, p:])
    covariance = vectors / values @ vectors.T
    step, slope = _shortened(covariance @ g[p:]), covariance @ h[p:, :p]
    unit.gradient = (g[:p] + h[:p, p:] @ step) @ inverse
    unit.curvature = inverse.T @ (h[:p, :p] + h[:p, p:] @ slope) @ inverse
    if unit.coordinates is None:
        return 0.0, unit.bend
    unit.slope = unit.slope + unit.axes @ slope @ inverse
    along = np.vstack([np.eye(p), slope]) @ inverse
    changes = np.array([terms.hessian(x) @ fitted - h for x in along.T])[:, p:] @ along
    bend = (unit.axes @ covariance @ changes).swapaxes(0, 1) * (values.min() > _SIZED)
    # On a plateau each step promises little, and ends only where the filter is hopeless.
    gain = float(g[p:] @ step / 2)
    if values.min() > _FLAT or gain > _SETTLED:
        unit.centre = unit.centre + unit.axes @ step
    unit.axes = _resized(unit.axes, values, vectors, unit.coordinates.limits)
    return gain, bend


def _raise_particles(unit: Unit, variances: np.ndarray, most: int) -> bool:
    noise = np.median(np.where(np.isnan(variances), np.inf, variances)) / 0.455  # Of chi-squared.
    now, unit.noise = unit.simulator.precision, float(noise)
    if not unit.simulator.is_adjustable or noise < effort.TOLERABLE_NOISE * _NOISE or now >= most:
        return False
    unit.simulator = unit.simulator.with_precision(min(int(now * min(noise / _NOISE, 4)), most))
    return True


def check_filters(units: Sequence[Unit]) -> list[Doubt]:
    """A doubt if the noisiest unit keeps a Jensen bias that two filters cannot remove."""
    worst = max(units, key=lambda unit: unit.noise)
    particles, is_capped = worst.simulator.precision, worst.simulator.is_adjustable
    if particles == 1 or worst.noise <= USABLE_VARIANCE:
        return []
    doubt = noisy_filter(
        worst.noise, particles, Abilities(worst.simulator).remedy, is_capped=is_capped
    )
    return [type(doubt)(f"For unit {worst.label}: {doubt}")]


def _step(units: Sequence[Unit], shared: Coordinates, axes: np.ndarray) -> tuple[float, np.ndarray]:
    """Move every anchor by Newton's step in phi. Return what it promises, and the next axes.

    The ridges hold across the window, so the promise is scaled to the narrowest window's. In a
    large panel's own terms, the noise of its many units would always promise something.
    """
    gradient = sum(unit.gradient for unit in units) @ axes
    values, vectors = _concave(axes.T @ sum(unit.curvature for unit in units) @ axes)
    step = _shortened(vectors / values @ vectors.T @ gradient)
    move_anchors(units, np.clip(units[0].anchor + axes @ step, -shared.limits, shared.limits))
    wanted = max(_SHARED_WIDTH**2 * len(units), _LEAST_SHARED**2)
    gain = float(gradient @ step / 2) * _LEAST_SHARED**2 / wanted
    return gain, _resized(axes, values / wanted, vectors, shared.limits)


def move_anchors(units: Sequence[Unit], phi: np.ndarray) -> None:
    for unit in units:
        unit.gradient = unit.gradient + unit.curvature @ (phi - unit.anchor)
        unit.centre, unit.slope = unit.ridge(phi), unit.slope + unit.bend @ (phi - unit.anchor)
        unit.anchor = phi
