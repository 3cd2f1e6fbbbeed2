"""How far a profile must fall, when the log-likelihood may not be a right model's.

Let D_k be block k's share of the fall F from the top to an end. Under a right model the sum of
the D_k has variance 2F from one data set to another, and the cut-off is chi-squared's. In general
the variance is 2F times a factor, which the blocks' scatter estimates:

    factor = sum (D_k - mean D)^2 / 2F.

That estimate has about 2 (sum D^2)^2 / sum D^4 degrees of freedom: two for an initial value, and
hundreds for a long series. Simulation noise and a bent ridge make it less sure still. So the factor
is taken as 1 until the blocks contradict that, and as the estimate once they clearly do.

The same simulations give F and place the ends. One that makes F too large draws an end inwards
twice: by the height, and by the factor. So the cut-off carries its own Monte Carlo errors.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri, stdtr, stdtrit

from sbi_meta.search.ridge.side import Station

_NOT_QUADRATIC = (0.08, 0.25)  # The factor's relative error, for an even and a lopsided profile.
_EVIDENCE = (2.2, 3.7)  # The normal scores at which the estimate starts to count, and is all.
_LEAST_DF = 10.0  # As in the robust method: one outlier already widens the interval.
_DF_TO_NARROW = 30.0  # A small scatter among few blocks is no evidence of anything.
_USUAL_LEVEL = 0.95
_NOISIER = 4.0  # Times the top's variance. Beyond it, the shares are mostly Jensen bias.
_NOISY_PIECE = 0.25  # A variance for each piece that marks a one-draw simulator.


class Cutoff(NamedTuple):
    """`errors` are the root's, in proportion to it: from the top's noise, and from the rest."""

    factor: float = 1.0
    df: float = np.inf
    errors: Sequence[float] = (0.0, 0.0)

    def root(self, level: float) -> float:
        """The root of twice the fall at an interval's ends."""
        tail = (1 + level) / 2
        quantile = ndtri(tail) if np.isinf(self.df) else stdtrit(self.df, tail)
        return float(np.sqrt(self.factor) * quantile)

    def pvalues(self, roots: np.ndarray) -> np.ndarray:
        scores = -roots / np.sqrt(self.factor)
        return 2 * (ndtr(scores) if np.isinf(self.df) else stdtr(self.df, scores))


def raised(top: Station, gain: float, sizes: np.ndarray) -> Station:
    """A top whose pieces were simulated `gain` below the maximum, made fit for `calibrate`.

    That miss takes `gain` from every fall, and adds to the blocks' scatter as if it had added as
    much. A station's own miss adds to both alike, and does no harm.
    """
    return replace(top, pieces=top.pieces + 2 * gain * sizes / sizes.sum())


def calibrate(
    top: Station, fallen: Sequence[Station], sizes: np.ndarray, lopsidedness: float
) -> Cutoff:
    """From stations well below the top. `lopsidedness` is the log ratio of the ends' distances."""
    fallen = [x for x in fallen if x.place.noise < _NOISIER * max(top.place.noise, 1.0)]
    if not fallen or len(sizes) < 3:
        return Cutoff()
    shares = np.array([top.pieces - station.pieces for station in fallen])
    falls, blocks, even = shares.sum(axis=1), len(sizes), sizes / sizes.sum()
    deviations, noises = shares - np.outer(falls, even), np.array([x.pieces_noise for x in fallen])
    weights = 1 / (noises + (_NOT_QUADRATIC[0] * falls.mean()) ** 2 + 1e-300)
    weights /= weights.sum()
    squares, fall = weights @ deviations**2, weights @ falls
    if fall <= 0 or (total := squares.sum()) <= 0:
        return Cutoff()
    signal = total * blocks / (blocks - 1) - weights @ noises - top.pieces_noise
    factor = max(signal, total / 10) / (2 * fall)
    df = min(blocks - 1, 2 / max(squares @ squares / total**2 - 1 / blocks, 1e-300))
    of_top, of_rest = top.variance / fall**2, weights**2 @ noises / fall**2
    doubt = of_top + of_rest + np.interp(lopsidedness, (0, 1), _NOT_QUADRATIC) ** 2
    firm_df = 2 / (2 / df + doubt)
    is_one_draw = top.place.noise > _NOISY_PIECE * sizes.sum() and df >= _LEAST_DF

    def believed(factor: float) -> Cutoff:
        # At a bound the fall has a linear part, which has no scatter.
        if factor < 1 and (df < _DF_TO_NARROW or lopsidedness > 1):
            return Cutoff()
        score = abs(ndtri(chdtrc(firm_df, firm_df * factor)))
        if not (weight := 1.0 if is_one_draw else float(np.interp(score, _EVIDENCE, (0, 1)))):
            return Cutoff()
        return Cutoff(float(factor**weight), float(max(df, _LEAST_DF) / weight))

    # Noise also moves the squares. A filter's lies partly in the blocks that stand out.
    noisy = (even + squares / total) / 2
    of_top += 4 * top.pieces_noise * (weights @ deviations) ** 2 @ noisy / total**2
    of_rest += 4 * (weights**2 * noises) @ deviations**2 @ noisy / total**2
    of_rest += _NOT_QUADRATIC[0] ** 2 * weights @ weights  # Where the stations happen to lie
    error = np.sqrt(of_top + of_rest)
    low, high = (believed(factor * np.exp(x)).root(_USUAL_LEVEL) for x in (-error, error))
    errors = np.sqrt([of_top, of_rest]) * abs(np.log(high / low)) / max(2 * error, 1e-300)
    return believed(factor)._replace(errors=tuple(errors.tolist()))
