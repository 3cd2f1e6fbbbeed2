"""The local quadratic model of the log-likelihood, l(s) = l(0) + g's - s'Ks / 2.

Each seed simulates the centre, y0, and a pair y+ and y- at distance r either way along each
direction u of a random orthonormal frame. Then

    (y+ - y-) / 2r           measures the slope g'u,
    (2 y0 - y+ - y-) / r^2   measures the curvature u'Ku.

The frames' disagreement gives the slopes' variance, from noise and from cubic terms together. The
axes are such that K is expected to be the identity, so K is a ridge regression towards that, with
the outer product of the observations' scores (Berndt, Hall, Hall and Hausman) as a covariate.

Random directions hardly show one flat axis among many. So a climb first takes the outer product
itself for K, which finds every axis's length in a few steps.
"""

from dataclasses import dataclass, replace

import numpy as np

from sbi_meta.search.ledger import Request, Task, totals_of
from sbi_meta.search.profile.constraint import Constraint
from sbi_meta.search.profile.noise import Effort, Noise
from sbi_meta.search.profile.place import Place, narrowing

_BALANCE = 1.6  # Of noise against cubic terms, in the choice of the radius.
_LEAST_SQUARED_RADIUS = 0.025
_CURVATURE_ERROR = 0.35  # The radius is never so small that K's mean eigenvalue has a larger error.
FEW_AXES = 4  # With more, two frames and the scores take the place of a full measurement of K.
_PIECES_PER_AXIS = 5  # With fewer, the scores are no guide to K.
_STEEP = 3.0  # Times the median curvature. A steeper pair has met a wall or a collapsed filter.
_FAILED_CURVATURE = 4.0  # Of a pair with a failure, so that its axis is halved.
_PRIOR_VARIANCE = 0.25  # The least, of K's eigenvalues and of the scores' coefficient.
_MISFIT = 0.02  # The least relative error of a measurement, from terms above the second.
_RESCALING = (1 / 9, 900.0)  # An axis grows at most threefold in a step, and shrinks thirtyfold.
_SCALED = 2.0  # The factor within which the old axes must fit, for the model to be believed.


@dataclass(frozen=True)
class LocalModel:
    """On axes that make K the identity, so that Newton's step is g itself.

    Attributes
    ----------
    place : Place
        The centre, with those axes.
    slopes, variances : ndarray
        g, and the variance of each entry.
    radius : float
        How far from the centre the simulations lay.
    is_scaled : bool
        Whether the simulations' own axes were nearly the same, so that K can be believed.
    mean, seeds : float, int
        The mean total at the centre, and how many it rests on.
    """

    place: Place
    slopes: np.ndarray
    variances: np.ndarray
    radius: float
    is_scaled: bool
    mean: float
    seeds: int

    @property
    def noise_gain(self) -> float:
        """What noise alone adds to g'g / 2, on average."""
        return float(self.variances.sum() / 2)

    @property
    def gain(self) -> float:
        """Of the log-likelihood at its maximum over that at the centre, without bias."""
        return float(self.slopes @ self.slopes / 2) - self.noise_gain

    @property
    def gain_error(self) -> float:
        """The standard error of `gain`, near the maximum."""
        return float(np.sqrt(self.variances @ self.variances / 2))

    @property
    def step(self) -> np.ndarray:
        """Newton's step, shrunk as by James and Stein."""
        return self.slopes * max(self.gain, 0.0) / max(self.gain + self.noise_gain, 1e-300)

    @property
    def gain_after_step(self) -> float:
        """What noise leaves still to gain after `step`: Stein's unbiased estimate."""
        if self.gain <= 0:
            return self.gain
        return self.noise_gain * self.gain / (self.gain + self.noise_gain)


def least_frames(dim: int, *, is_full: bool) -> int:
    """Two show the noise, and about half as many as there are axes determine K."""
    return (dim + 3) // 2 if is_full or dim <= FEW_AXES else 2


def local_model(
    place: Place,
    slope_variance: float,
    effort: Effort,
    constraint: Constraint | None,
    *,
    is_full: bool = False,
    by_scores: bool = False,
) -> Task[LocalModel | None]:
    """With slopes of about that variance. None if the centre failed under every seed.

    `by_scores` takes the outer product of the scores for K, where it stands out from the noise.
    """
    dim, noise = place.axes.shape[1], place.noise
    needed = noise.of_difference / (4 * _squared_radius(noise, dim) * slope_variance)
    count, noise = effort.allocate(noise, needed, least_frames(dim, is_full=is_full), 2 * dim + 1)
    squared = max(
        _squared_radius(noise, dim), np.sqrt(2 * noise.of_difference / count) / _CURVATURE_ERROR
    )
    radius = float(np.sqrt(squared))
    place = (place if constraint is None else constraint.aligned(place)).prepared(radius / dim**0.5)

    def simulate(count: int) -> Task[tuple[np.ndarray, np.ndarray]]:
        frames = np.linalg.qr(effort.rng.standard_normal((count, dim, dim)))[0]
        steps = radius * np.concatenate([np.zeros((count, 1, dim)), frames, -frames], axis=1)
        w = place.w + steps.reshape(-1, dim) @ place.axes.T
        w = w if constraint is None else constraint.project(place, w)
        seeds = effort.seeds(count).repeat(2 * dim + 1)
        return frames, (yield Request(place.to_points(w), noise.multiple, seeds))

    frames, rows = yield from simulate(count)
    model = _fit(place, radius, noise, frames, rows, by_scores)
    if model is None or not model.is_scaled:
        return model
    # The frames may disagree more than was foreseen. More of them settle a gain that is in doubt.
    excess = model.variances.mean() / slope_variance
    more = round(min(count * (min(excess, 4.0) - 1), effort.most / (2 * dim + 1) - count))
    if excess < 1.5 or more < 1 or model.gain > 1 + 2 * model.gain_error:
        return model
    added = yield from simulate(more)
    frames, rows = np.vstack([frames, added[0]]), np.vstack([rows, added[1]])
    return _fit(place, radius, noise, frames, rows, by_scores)


def _squared_radius(noise: Noise, dim: int) -> float:
    """Noise gives a slope a variance of 1 / r^2, and cubic terms a squared bias of r^4 / dim."""
    balanced = _BALANCE * np.cbrt(noise.of_difference * dim)
    return float(np.clip(balanced, _LEAST_SQUARED_RADIUS, 1 + np.sqrt(dim)))


def _fit(
    place: Place, radius: float, noise: Noise, frames: np.ndarray, rows: np.ndarray, by_scores: bool
) -> LocalModel | None:
    """`rows` has the pieces of each frame's centre, then of its steps, then of their opposites."""
    dim, squared, totals = frames.shape[1], radius**2, totals_of(rows).reshape(len(frames), -1)
    if not (worked := ~np.isnan(totals[:, 0])).any():
        return None
    u, count = frames[worked].reshape(-1, dim), int(worked.sum())
    plus, minus = (x.ravel() for x in np.split((totals[:, 1:] - totals[:, :1])[worked], 2, axis=1))
    has_failed = np.isnan(plus + minus)
    one_sided = (np.nan_to_num(plus).clip(0) - np.nan_to_num(minus).clip(0)) / radius
    odd = np.where(has_failed, one_sided, (plus - minus) / (2 * radius))
    even = np.where(has_failed, _FAILED_CURVATURE, -(plus + minus) / squared)

    # A pair that is steeper by x has a slope that is wrong by about r x / 2.
    odd_noise, usual = noise.of_difference / (4 * squared), max(np.median(even), 1.0)
    steepest = _STEEP * (usual + np.sqrt(noise.of_difference) / squared)
    excess = (even - steepest).clip(0)
    weights = 1 / (1 + (excess * radius / 2) ** 2 / (odd_noise + _MISFIT * usual**2 * squared))
    inverse = np.linalg.inv(u.T * weights @ u + 1e-9 * np.eye(dim))
    solver = inverse @ u.T * weights
    slopes, df = solver @ odd, len(u) - dim
    scatter = (weights @ (odd - u @ slopes) ** 2 + odd_noise) / (df + 1)

    pieces = rows.reshape(len(totals), 2 * dim + 1, -1)[worked]
    with np.errstate(invalid="ignore"):
        rises = (pieces[:, 1 : dim + 1] - pieces[:, dim + 1 :]).reshape(len(u), -1)
    rises = np.where(has_failed[:, None], 0.0, rises) / (2 * radius)
    scores = solver @ rises
    # Terms above the second are taken to be as large in the even parts as in the odd ones.
    curvature, error = _curvature(u, even.clip(-steepest, steepest), 4 * scatter / squared, scores)
    if by_scores and scores.shape[1] >= _PIECES_PER_AXIS * dim:
        of_noise = np.sum((rises - u @ scores) ** 2) / df * solver @ solver.T
        if (size := np.trace(outer := scores @ scores.T - of_noise)) > np.trace(of_noise):
            # The measured curvature sets its size, which a wrong model would change.
            curvature, error = outer * max(even.mean() * dim / size, 0.5), 0.0
    change, slopes = _whitened(slopes, curvature, error)
    narrower = narrowing(place.axes @ change, place.widest / max(1.0, radius / dim**0.5))
    change, slopes = change @ narrower, slopes @ narrower
    return LocalModel(
        replace(place, axes=place.axes @ change),
        slopes,
        scatter * np.diag(change.T @ inverse @ change),
        radius,
        bool((np.abs(np.log(np.linalg.svd(change, compute_uv=False))) < np.log(_SCALED)).all()),
        float(totals[worked, 0].mean()),
        count,
    )


def _whitened(
    slopes: np.ndarray, curvature: np.ndarray, error: float
) -> tuple[np.ndarray, np.ndarray]:
    """The change of axes that makes K the identity, once it is positive definite; and g on them."""
    values, vectors = np.linalg.eigh(curvature)
    # Beside a far steeper direction, a flat one cannot be told from the fit's own error.
    floor = max(min(error, 0.5), min(values.max() / 45, 1.0))
    is_minimum = values < -2 * error - max(values.max(), 0.1) / 4
    values = np.maximum(np.where(is_minimum, -values, values), floor).clip(*_RESCALING)
    slopes = slopes @ (change := vectors / np.sqrt(values))
    # A minimum has no slope, and must be left all the same.
    return change, np.where(is_minimum, np.copysign(np.maximum(abs(slopes), 1.0), slopes), slopes)


def _along(matrix: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", u @ matrix, u)


def _curvature(
    u: np.ndarray, measured: np.ndarray, noise: float, scores: np.ndarray
) -> tuple[np.ndarray, float]:
    """K from measurements of u'Ku whose variance is `noise`, and its eigenvalues' error."""
    from scipy.sparse.linalg import LinearOperator, cg

    (count, dim), level = u.shape, measured.mean()
    noise += _MISFIT**2 * np.mean(measured**2) + 1e-12
    error = 2 * noise * dim / count  # A frame's measurements share the error of its centre.
    prior = max((level - 1) ** 2 - error, _PRIOR_VARIANCE)
    matrix = np.eye(dim) * (1 + (level - 1) * prior / (prior + error))
    if dim == 1:
        return matrix, float(np.sqrt(error))
    frames = measured.reshape(-1, dim)
    residuals = (frames - frames.mean(axis=1, keepdims=True)).ravel()
    if scores.shape[1] >= _PIECES_PER_AXIS * dim:
        centred = scores - scores.mean(axis=1, keepdims=True)
        centred /= max(np.abs(centred).max(), 1e-100)
        outer = centred @ centred.T
        guide = max(level, 1.0) * (outer * dim / max(np.trace(outer), 1.0) - np.eye(dim))
        x = _along(guide, u)
        unexplained = max(np.mean((residuals - x * (x @ residuals) / (x @ x + 1e-300)) ** 2), noise)
        weight = np.clip(x @ residuals / (x @ x + unexplained / _PRIOR_VARIANCE), 0, 1)
        matrix, residuals = matrix + weight * guide, residuals - weight * x
    ridge = noise / max(residuals.var() - noise, 2 * _PRIOR_VARIANCE / (dim + 2))
    kernel = LinearOperator(
        (count, count), lambda a: _along(u.T * a @ u, u) + ridge * a, dtype=float
    )
    alpha = cg(kernel, residuals, rtol=1e-6, maxiter=200)[0]
    return matrix + u.T * alpha @ u, float(np.sqrt(error + noise * dim * (dim + 2) / (4 * count)))
