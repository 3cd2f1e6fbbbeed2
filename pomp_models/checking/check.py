"""Whether data look like a model's own simulations.

If the model is right, the data are one more simulation, so their rank among N simulations in any
statistic is uniform. Each of the N + 1 data sets is scored by its most extreme rank in any
statistic, with ties broken by how far out it lies. A statistic's p-value is the share of data sets
whose score is as extreme as that statistic of the data. So the chance that any is flagged is the
level, however many there are and however they are related (Westfall and Young, 1993). Parameters
that were fitted to the same data make the check more lenient.

Besides the probes there are two searches: for a cycle, the periodogram's greatest ratio to its
simulated mean; and for an outlier, the greatest drop of a filter's piece below its usual value.
Coupled units are also checked for how closely they move together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from pomp_models.checking.benchmark import benchmark_pieces
from pomp_models.checking.probes import Probes, evaluate, on_root_scale, usual
from pomp_models.checking.synthetic_likelihood import simulated_data
from pomp_models.errors import FilterFailureWarning, ModelCheckWarning, NoisyFilterWarning
from pomp_models.estimates import estimate_of, least_particles
from pomp_models.filters.method import Blocks, Method
from pomp_models.model.model import Model, check_model
from pomp_models.prediction.paths import (
    MOST_UNITS,
    by_name,
    date_labels,
    observed_columns,
    quantiles,
)
from pomp_models.progress import progress_bar
from sbi_meta.core import stopping
from sbi_meta.core.checks import Seed, generator, one_level, some, whole_number
from sbi_meta.core.doubts import Doubt, warn
from sbi_meta.core.result import Result, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REPEATS = 20  # Filters of the data, to measure their noise.
_NOISY = 2.0  # A log-likelihood with this standard deviation is as noisy as a cut-off is deep.
_BLAME = 5.0  # An observation is named if its variance is this many times the average.
_LEAST_FOR_CYCLES = 12
_LOW = -1e100  # Stands for -inf, so that it can be ranked and subtracted.
_MOST_PANELS = 6
_MOST_PRINTED = 24  # Statistics: the usual ones of two variables.
_OUTLIER = "worst observation"


@dataclass(frozen=True, eq=False, repr=False)
class CheckResult(Result):
    """The data beside the model's simulations.

    Attributes
    ----------
    passed : bool
        Whether no statistic is flagged at `level`.
    pvalue : float
        The least of the statistics' p-values, which allow for their number.
    statistics : dict
        A table: each ``statistic``, its value in the ``data``, the ``low`` and ``high`` ends of
        its simulated range at `level`, its ``pvalue``, and whether it is ``flagged``.
    observations : dict
        A table by ``time``, which `to_frame` gives. With a `dmeasure`, it has the model's
        ``cond_loglik``, its ``sd`` from filter to filter, the share of filters that ``failed``,
        the ``benchmark``'s log-likelihood, and whether the observation is an ``outlier``.
    cycles : dict
        For each observed variable, the period in observations that the model lacks most.
    simulations : dict of ndarray, shape (nsim, times)
    """

    passed: bool
    pvalue: float
    level: float
    statistics: dict[str, Any]
    observations: dict[str, np.ndarray]
    cycles: dict[str, float]
    simulations: dict[str, np.ndarray]
    _data: dict[str, np.ndarray]
    _labels: list[str]
    _rooted: list[str]
    _panels: int
    _approximation: str

    @property
    def flagged(self) -> list[str]:
        """The names of the flagged statistics."""
        return np.array(self.statistics["statistic"])[self.statistics["flagged"]].tolist()

    def _table(self) -> Table:
        return self.observations

    def _fields(self) -> dict[str, Any]:
        rows = {x: date_labels(c) if x == "date" else c for x, c in self.observations.items()}
        fields = super()._fields() | {"observations": rows, "flagged": self.flagged}
        return {name: value for name, value in fields.items() if name != "simulations"}

    def _report(self) -> list[str | Table]:
        verdict = "passed" if self.passed else "failed"
        title = f"Model check: {verdict} at the {1 - self.level:.3g} level (p = {self.pvalue:.3g})."
        table = self.statistics
        if (count := len(table["pvalue"])) > _MOST_PRINTED:
            shown = max(_MOST_PRINTED // 2, len(self.flagged))
            lowest = np.argsort(table["pvalue"], kind="stable")[:shown]
            table = {x: np.asarray(column)[lowest] for x, column in table.items()}
            title += f" These are the {shown} lowest p-values of the {count} in `statistics`."
        sections: list[str | Table] = [title, table]
        if self._rooted:
            sections.append(f"The usual statistics take the square root of {some(self._rooted)}.")
        rows = self.observations
        if (
            "benchmark" in rows
            and not np.isnan(loss := rows["benchmark"] - rows["cond_loglik"]).any()
        ):
            worst = np.argsort(-loss)[: min(5, (loss > 0).sum())]
            sections.append(
                f"The log-likelihood is {rows['cond_loglik'].sum():.2f}, against "
                f"{rows['benchmark'].sum():.2f} for a simple autoregression. The model loses most "
                f"at: {', '.join(f'{self._labels[i]} ({loss[i]:.1f})' for i in worst) or 'none'}."
            )
            if self._approximation:
                sections.append(
                    f"That log-likelihood is approximate: it comes from {self._approximation}. The "
                    "p-values still hold, as the simulations are filtered in the same way."
                )
        return sections

    def plot(self, *, ax: Any = None) -> "Figure":
        """The data in the simulations' bands, and where the model gains on the benchmark."""
        from pomp_models.plots import bands

        rows, below = self.observations, {}
        x = rows.get("date", rows["time"])
        if "benchmark" in rows:
            below["log-likelihood above benchmark"] = rows["cond_loglik"] - rows["benchmark"]
        shown = {
            name: quantiles(self.simulations[name]) for name in list(self._data)[: self._panels]
        }
        return bands(x, shown, (x, self._data), below, rows.get("outlier"), ax=ax)


def check(
    model: Model,
    params: Any = None,
    *,
    probes: Probes | None = None,
    nsim: int = 399,
    level: float = 0.95,
    method: str | None = None,
    blocks: Blocks = None,
    particles: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> CheckResult:
    """Compare the data with simulations, and find the observations that trouble the filter.

    Parameters
    ----------
    params
        Natural-scale values, or a fit, whose estimate is used.
    probes
        Statistics by name, as `pomp_models.probes` describes; by default, its `usual` ones.
    nsim
        Simulated data sets. Each is also filtered, if the model has a `dmeasure`.
    level
        The chance that the true model passes.
    method, blocks
        As in `pfilter`. By default, those of a fit from `infer`.
    particles
        By default the model's own number, or the fit's if it used more.

    Returns
    -------
    CheckResult

    Examples
    --------
    >>> import warnings
    >>> import pomp_models as pm
    >>> y = pm.simulate(pm.linear_gaussian(60, dim=1), rng=1).y1.to_numpy(copy=True)
    >>> y[41] = 12
    >>> with warnings.catch_warnings(action="ignore"):
    ...     rows = pm.check(pm.linear_gaussian(y), rng=1).to_frame()
    >>> rows.time[rows.outlier].tolist()
    [42.0]
    """
    check_model(model)
    values, level, rng = model.space.resolve(estimate_of(params)), one_level(level), generator(rng)
    nsim = whole_number("nsim", nsim, least=int(np.ceil(1 / (1 - level) - 1 - 1e-9)))
    particles = least_particles(model, params) if particles is None else particles
    columns, doubts = observed_columns(model), []
    chosen = Method.after(params, model, method, blocks)
    rows = {"time": model.times} | ({} if model.dates is None else {"date": model.dates})
    labels = [model.timeline.label(i) for i in range(len(model.times))]
    with stopping.on_sigterm():
        data = by_name(model, model.variables.observed, simulated_data(model, values, nsim, rng))
        is_usual, probes = probes is None, usual(columns) if probes is None else probes
        found = evaluate(probes, data)
        if is_usual and len(model.units) > 1 and len(model.times) >= _LEAST_FOR_CYCLES:
            found |= {f"synchrony of {x}": _synchrony(data[x]) for x in model.variables.observed}
        two_sided, cycles, drops = len(found), {}, None
        for name in (x for x, y in columns.items() if np.isfinite(y).sum() >= _LEAST_FOR_CYCLES):
            found[f"cycle in {name}"], cycles[name] = _strongest_cycle(data[name])
        if "dmeasure" in model.program().contracts or chosen.name == "ensemble":
            repeats, pieces = _filter_each(model, chosen, values, data, particles, rng, progress)
            drops = np.median(pieces, axis=0) - pieces
            found[_OUTLIER] = drops.max(axis=1)
            rows |= _filter_columns(repeats)
            rows["benchmark"] = np.sum([benchmark_pieces(y) for y in columns.values()], axis=0)
            doubts = _filter_doubts(rows, labels)
    table = np.nan_to_num(
        np.column_stack(list(found.values())), nan=-_LOW, posinf=-_LOW, neginf=_LOW
    )
    pvalue_of = _pvalues(table, two_sided)
    pvalues = np.array([pvalue_of(k, value) for k, value in enumerate(table[0])])
    is_flagged = pvalues <= 1 - level + 1e-12
    if drops is not None:
        rows["outlier"] = np.array([pvalue_of(-1, x) <= 1 - level + 1e-12 for x in drops[0]])
    low, high = np.quantile(table[1:], [(1 - level) / 2, (1 + level) / 2], axis=0)
    if is_flagged.any():
        details = {f"cycle in {x}": f" (period {period:.3g})" for x, period in cycles.items()}
        details[_OUTLIER] = (
            f" (at {some([labels[i] for i in np.flatnonzero(rows.get('outlier', 0))])})"
        )
        names = [name + details.get(name, "") for name in np.array(list(found))[is_flagged]]
        message = f"The data are unlike the model's simulations in: {'; '.join(names)}."
        doubts.insert(0, ModelCheckWarning(message))
    warn(doubts)
    statistics = {"statistic": list(found), "data": table[0], "low": low, "high": high}
    return CheckResult(
        not is_flagged.any(),
        float(pvalues.min()),
        level,
        statistics | {"pvalue": pvalues, "flagged": is_flagged},
        rows,
        cycles,
        {name: y[1:] for name, y in data.items()},
        columns,
        labels,
        on_root_scale(probes),
        min(len(model.units), MOST_UNITS) or _MOST_PANELS,
        chosen.approximation,
        doubts=tuple(doubts),
    )


def _strongest_cycle(y: np.ndarray) -> tuple[np.ndarray, float]:
    """The statistic of each data set, and the period at which the data's is reached."""
    from scipy.stats import rankdata

    is_seen, n = ~np.isnan(y[0]), y.shape[1]
    # Normal scores keep an outlier, or one large outbreak, from drowning the rest.
    seen, scores = np.nan_to_num(y[:, is_seen]), np.zeros_like(y)
    seen = ndtri(rankdata(seen).reshape(seen.shape) / (seen.size + 1))
    scores[:, is_seen] = seen - seen.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(scores, 4 * n)[:, 4:]) ** 2
    ratios = power / np.maximum(power.mean(axis=0), 1e-300)
    # Data that are noisier at every frequency do not have a cycle, so scale that away.
    ratios /= np.maximum(np.median(ratios, axis=1, keepdims=True), 1.0)
    return ratios.max(axis=1), float(4 * n / (4 + ratios[0].argmax()))


def _synchrony(y: np.ndarray) -> np.ndarray:
    """For each data set, the mean correlation between two units' changes from time to time."""
    changes = np.ma.masked_invalid(np.diff(y, axis=1))
    scores = (changes - changes.mean(axis=1, keepdims=True)) / changes.std(axis=1, keepdims=True)
    scores, units = scores.filled(0.0), y.shape[2]
    products = scores.sum(axis=2) ** 2 - (scores**2).sum(axis=2)
    return products.mean(axis=1) / (units * (units - 1))


def _filter_each(
    model: Model,
    method: Method,
    params: dict[str, float],
    data: dict[str, np.ndarray],
    particles: int | None,
    rng: np.random.Generator,
    progress: bool | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The pieces of repeated filters of the data, and of one filter of each data set."""
    repeats = method.engine(model, particles).filter_many([params] * _REPEATS, [rng] * _REPEATS)
    pieces = [repeats[0]]
    for k in progress_bar(range(1, len(next(iter(data.values())))), progress):
        shaped = {x: data[x][k].reshape(model.data[x].shape) for x in model.variables.observed}
        pieces += list(
            method.engine(model.with_data(shaped), particles).filter_many([params], [rng])
        )
    return repeats, np.maximum(pieces, _LOW)


def _filter_columns(repeats: np.ndarray) -> dict[str, np.ndarray]:
    failed = repeats == -np.inf
    finite = np.ma.array(repeats, mask=failed)
    return {
        "cond_loglik": finite.mean(axis=0).filled(-np.inf),
        "sd": finite.std(axis=0, ddof=1).filled(0.0),
        "failed": failed.mean(axis=0),
    }


def _filter_doubts(rows: dict[str, np.ndarray], labels: list[str]) -> list[Doubt]:
    doubts: list[Doubt] = []
    if (failed := np.flatnonzero(rows["failed"])).size:
        listed = [f"{labels[i]} ({rows['failed'][i]:.0%})" for i in failed]
        message = (
            f"No particle fits the observation at {some(listed, 10)}, in that share of the "
            "filters. Check those, allow more measurement error, or use more particles."
        )
        doubts.append(FilterFailureWarning(message))
    variances = rows["sd"] ** 2
    if variances.sum() > _NOISY**2:
        shares = variances / variances.sum()
        worst = np.argsort(-shares)[: (shares > min(_BLAME / len(shares), 0.5)).sum()]
        listed = [f"{labels[i]} ({shares[i]:.0%})" for i in worst]
        cause = "No observation stands out, so use more particles."
        if listed:
            cause = (
                f"That share of its variance comes from the observation at {some(listed)}. Check "
                "those, allow more measurement error, or use more particles."
            )
        size = np.sqrt(variances.sum())
        doubts.append(NoisyFilterWarning(f"The log-likelihood varies by about {size:.2g}. {cause}"))
    return doubts


def _pvalues(table: np.ndarray, two_sided: int) -> Callable[[int, float], float]:
    """The p-value of a value in column k of `table`, whose first row is the data's.

    The first `two_sided` columns are extreme when low too.
    """
    size, centres = len(table), np.median(table, axis=0)
    below, above = np.quantile(table, [0.02, 0.98], axis=0)
    ordered = np.sort(table, axis=0)

    def score(k: int, values: Any) -> np.ndarray:
        """Minus how many data sets lie as far out, plus a fraction that grows with the distance."""
        is_low = (values < centres[k]) & (0 <= k < two_sided)
        higher = size - np.searchsorted(ordered[:, k], values)
        count = np.where(is_low, np.searchsorted(ordered[:, k], values, "right"), higher)
        offset = np.abs(values - centres[k])
        scale = np.abs(np.where(is_low, below[k], above[k]) - centres[k])
        return offset / (offset + scale + 1e-300) * 0.999 - np.maximum(count, 1)

    worst = np.max([score(k, column) for k, column in enumerate(table.T)], axis=0)
    return lambda k, value: float(np.mean(worst >= score(k, np.asarray(value))))
