"""The next points of a search, in the unit cube.

Bai, Lam, Balch and Vyetrenko (2022), section 2.3 and appendix A. TuRBO is due to Eriksson and
others (2019), and has the appendix's settings.
"""

import numpy as np

from sbi_meta.eligibility.acquisition import FROM_MOMENTS
from sbi_meta.eligibility.box import Box
from sbi_meta.eligibility.surrogate import Surrogate


class RandomSearch:
    """Uniform points. Every method starts from the same ones."""

    def __init__(
        self, box: Box, initial: int, rng: np.random.Generator, acquisition: str = "thompson"
    ) -> None:
        self.acquisition = acquisition
        self.box, self.dim, self.initial, self.rng = box, len(box.ranges), initial, rng
        self._begin()

    def _begin(self) -> None:
        self.points, self.values = np.empty((0, self.dim)), np.empty(0)

    def ask(self, batch: int, most: int) -> np.ndarray:
        """The next points: at most `most`, and `batch` of them if they depend on the last."""
        return self.rng.random((most, self.dim))

    def tell(self, points: np.ndarray, values: np.ndarray) -> None:
        """Record the values to be minimised: NaN where the simulator refused."""
        self.points = np.vstack([self.points, points])
        self.values = np.r_[self.values, values]


class BayesianOptimisation(RandomSearch):
    """The least of an acquisition function, over the whole box."""

    def _begin(self) -> None:
        super()._begin()
        self.surrogate = Surrogate(self.dim)

    @property
    def _started(self) -> bool:
        return len(self.values) >= self.initial and bool(np.isfinite(self.values).any())

    def _places(self, count: int) -> np.ndarray:
        """The points among which the acquisition function is minimised."""
        return self.rng.random((count, self.dim))

    def ask(self, batch: int, most: int) -> np.ndarray:
        if not self._started:
            return super().ask(batch, min(most, max(batch, self.initial - len(self.values))))
        from threadpoolctl import threadpool_limits  # Installed with scikit-learn.

        # A refused point counts as the worst seen, which steers the search away from it.
        finite = np.isfinite(self.values)
        values = np.where(finite, self.values, self.values[finite].max())
        with threadpool_limits(1):  # Matrices this small lose by threads.
            self.surrogate.update(self.points, values)
            places = self.box._rounded(self._places(max(500, 100 * self.dim, 2 * batch)))
            chosen: list[int] = []
            for _ in range(min(batch, most)):
                scores = self._scores(places, places[chosen])
                scores[chosen] = np.inf
                chosen.append(int(scores.argmin()))
        return places[chosen]

    def _scores(self, places: np.ndarray, pending: np.ndarray) -> np.ndarray:
        if self.acquisition == "thompson":
            return self.surrogate.draw(places, self.rng)
        return FROM_MOMENTS[self.acquisition](*self.surrogate.moments(places, pending))


class Turbo(BayesianOptimisation):
    """The same, in a trust region about the best point.

    The region doubles after a success and halves after a run of failures. When it has collapsed,
    the search starts afresh.
    """

    FIRST_SIDE, LEAST_SIDE, MOST_SIDE = 0.8, 2.0**-7, 1.6
    MOST_MOVED = 20  # How many parameters, on average, may differ from the best point's.

    def _begin(self) -> None:
        super()._begin()
        self.side, self.failures = self.FIRST_SIDE, 0

    def _places(self, count: int) -> np.ndarray:
        centre, lengths = self.points[np.nanargmin(self.values)], self.surrogate.lengths
        reach = 0.5 * self.side * lengths / np.exp(np.log(lengths).mean())
        low, high = np.clip([centre - reach, centre + reach], 0, 1)
        places = self.rng.uniform(low, high, (count, self.dim))
        if self.dim > self.MOST_MOVED:
            moved = self.rng.random(places.shape) < self.MOST_MOVED / self.dim
            places = np.where(moved, places, centre)
        return places

    def tell(self, points: np.ndarray, values: np.ndarray) -> None:
        if self._started:
            best = np.nanmin(self.values)
            if np.any(values < best - 1e-3 * abs(best)):
                self.side, self.failures = min(2 * self.side, self.MOST_SIDE), 0
            else:
                self.failures += len(values)
            if self.failures >= max(self.dim, 4):
                self.side, self.failures = self.side / 2, 0
        super().tell(points, values)
        if self.side < self.LEAST_SIDE:
            self._begin()


METHODS = {"random": RandomSearch, "bayes": BayesianOptimisation, "turbo": Turbo}
