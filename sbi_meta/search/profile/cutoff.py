"""How far a profile must drop, when the log-likelihood may not be a right model's.

Let D_k be block k's share of the drop F from the maximum to an end. Under a right model the sum of
the D_k has variance 2F from one data set to another, and the cut-off is chi-squared's. In general
the variance is 2F times a robust factor, which the blocks' scatter estimates:

    factor = sum (D_k - mean D)^2 / 2F.

That estimate has about 2 (sum D^2)^2 / sum D^4 degrees of freedom: two for an initial value, and
hundreds for a long series. Simulation noise and a bent ridge make it less sure still. So the factor
is taken as 1 until the blocks contradict that, and as the estimate once they clearly do.
"""

import numpy as np
from scipy.special import chdtrc, ndtri

from sbi_meta.search.profile.curve import SIGNS, Curve, Cutoff
from sbi_meta.search.profile.point import Point

_NOT_QUADRATIC = (0.08, 0.25)  # The factor's relative error, for an even and a lopsided profile.
_EVIDENCE = (2.2, 3.7)  # The normal scores at which the estimate starts to count, and is all.
_LEAST_DF = 10.0  # As in the robust method: one outlier already widens the interval.
_DF_TO_NARROW = 30.0  # A small scatter among few blocks is no evidence of anything.
_STRAY = 2.0  # Times the median of the points' own factors.
_NOISIER = 4.0  # Times the variance at the maximum. Beyond it, the shares are mostly Jensen bias.
_NOISY_PIECE = 0.25  # A variance for each piece that marks a one-draw simulator.


def robust_cutoff(curve: Curve, level: float, sizes: np.ndarray) -> Cutoff:
    """From the points about both ends."""
    root, maximum = curve.root(level), curve.maximum
    near = [
        point
        for side in map(curve.side, SIGNS)
        for point, own in zip(side.points, side.roots, strict=True)
        if root / 2 < own < 2 * root and point.gain < own**2 / 4
        if point.place.noise.variance < _NOISIER * max(maximum.place.noise.variance, 1.0)
    ]
    ends = [curve.end(sign, level) for sign in SIGNS]
    lower, upper = (abs(end.value - maximum.value) + 1e-300 for end in ends)
    is_closed = all(end.kind == "cutoff" for end in ends)
    return from_blocks(maximum, near, sizes, abs(np.log(upper / lower)) if is_closed else np.inf)


def from_blocks(
    maximum: Point, points: list[Point], sizes: np.ndarray, lopsidedness: float
) -> Cutoff:
    """`lopsidedness` is the log of the ratio of the ends' distances from the `maximum`."""
    if not points or (blocks := len(sizes)) < 3:
        return Cutoff()
    shares, even = np.array([maximum.pieces - x.pieces for x in points]), sizes / sizes.sum()
    noises = np.array([x.pieces_noise for x in points])
    deviations = shares - np.outer(shares.sum(axis=1), even)
    # Simulations that miss the maximum by a gain lessen each drop by it, and add to the scatter as
    # if they had raised it. A point's own miss adds to both alike, and does no harm.
    drops = shares.sum(axis=1) + 2 * maximum.gain
    signals = (deviations**2).sum(axis=1) * blocks / (blocks - 1) - noises - maximum.pieces_noise
    # Far along a bent ridge, the blocks differ for other reasons than the data's randomness.
    own = signals / drops.clip(1e-300)
    is_usual = own <= _STRAY * abs(np.sort(own)[(len(own) - 1) // 2])
    weights = is_usual / (noises + (_NOT_QUADRATIC[0] * np.median(drops)) ** 2 + 1e-300)
    weights /= weights.sum()
    squares, drop = weights @ deviations**2, weights @ drops
    if drop <= 0 or (total := squares.sum()) <= 0:
        return Cutoff()
    factor = max(weights @ signals, total / 10) / (2 * drop)
    df = min(blocks - 1, 2 / max(squares @ squares / total**2 - 1 / blocks, 1e-300))
    of_maximum, of_rest = maximum.variance / drop**2, weights**2 @ noises / drop**2
    unsure = of_maximum + of_rest + np.interp(lopsidedness, (0, 1), _NOT_QUADRATIC) ** 2
    firm_df = 2 / (2 / df + unsure)
    is_one_draw = maximum.place.noise.variance > _NOISY_PIECE * sizes.sum() and df >= _LEAST_DF

    def believed(factor: float) -> Cutoff:
        # At a bound the drop has a linear part, which has no scatter.
        if factor < 1 and (df < _DF_TO_NARROW or lopsidedness > 1):
            return Cutoff()
        score = abs(ndtri(chdtrc(firm_df, firm_df * factor)))
        if not (weight := 1.0 if is_one_draw else float(np.interp(score, _EVIDENCE, (0, 1)))):
            return Cutoff()
        return Cutoff(float(factor**weight), float(max(df, _LEAST_DF) / weight))

    # The same simulations give F and place the ends, so the cut-off has Monte Carlo errors too.
    of_rest += 4 * (weights**2 * noises) @ deviations**2 @ (even + squares / total) / 2 / total**2
    error = np.sqrt(of_maximum + of_rest)
    low, high = (believed(factor * np.exp(x)).root(0.95) for x in (-error, error))
    errors = np.sqrt([of_maximum, of_rest]) * abs(np.log(high / low)) / max(2 * error, 1e-300)
    return believed(factor)._replace(errors=tuple(errors.tolist()))
