"""A fit's table and methods for a paper."""

import math
import sys
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sbi_meta.core import checks
from sbi_meta.core.digits import loglik_text, rounded
from sbi_meta.results import markup

if TYPE_CHECKING:
    from sbi_meta.results.inference import InferResult

_FINEST = 1e-3  # Of an interval's width. No reader needs more, however small the noise.
_UNMEASURED = 0.1  # Of a number whose error is not known
_MOST_NAMED = 8


class Row(NamedTuple):
    """One interval, with only the digits that its errors support."""

    estimate: str
    ends: list[str]
    at_bounds: list[bool]
    is_determined: bool


def rows(fit: "InferResult") -> list[Row]:
    """In the order of `fit.parameter`."""
    table, errors, found = fit.natural_interval, fit.simulation_error, []
    for k, (name, level) in enumerate(zip(fit.parameter, fit.level, strict=True)):
        answer, kind = fit._answers[name], fit._transforms[name]
        at_bounds = list(kind.in_natural_order(answer.at_bounds(level)))
        estimate, *ends = values = [float(table[x][k]) for x in ("estimate", "lb", "ub")]
        # A quantity may have an interval at one level, and none at a higher.
        is_determined = not (name in fit.undetermined or fit.inverted[k] or all(at_bounds))
        reach = max((abs(x - estimate) for x in ends if math.isfinite(x)), default=0.0)
        texts = []
        for value, column in zip(values, ("estimate", "lb", "ub"), strict=True):
            # An interval may span orders of magnitude, and its lower end needs digits too.
            room = min(reach, *(abs(value - x) for x in (kind.low, kind.high)))
            error = errors[column][k] if is_determined else np.nan
            error = _UNMEASURED * min(room or np.inf, abs(value)) if np.isnan(error) else error
            texts.append(rounded(value, max(error, _FINEST * room), avoid=(kind.low, kind.high)))
        found.append(Row(texts[0], texts[1:], at_bounds, is_determined))
    return found


def report(fit: "InferResult", format: str) -> str:
    write = getattr(markup, checks.choice("format", format, ("markdown", "latex")))
    found, count = rows(fit), len(fit._levels)
    table = [["Parameter", "Estimate", *(f"{100 * x:g}% interval" for x in fit._levels), "Method"]]
    for k, (name, method) in enumerate(fit.methods.items()):
        own = found[k * count : (k + 1) * count]
        table.append([name, own[0].estimate, *map(_interval, own), method])
    notes = []
    if any(any(x.at_bounds) and x.is_determined for x in found):
        notes.append(f"{markup.DAGGER} The interval reaches the bound of the range.")
    return write(table, [*notes, methods(fit), *(f"Caution: {x}" for x in fit.doubts)])


def _interval(row: Row) -> str:
    if not row.is_determined:
        return "not determined"
    lower, upper = (x + markup.DAGGER * y for x, y in zip(row.ends, row.at_bounds, strict=True))
    return f"({lower}, {upper})"


def methods(fit: "InferResult") -> str:
    """Each clause is read from the fit, and left out where it does not hold."""
    return " ".join(filter(None, [_search(fit), _held(fit), *_intervals(fit), _errors(fit)]))


def _search(fit: "InferResult") -> str:
    particles = sorted({x["particles"] for x in fit.rounds} - {None})
    what = "simulated log-likelihoods"
    if particles and particles[-1] > 1 and fit._basis.is_unbiased:
        what = f"filters of {'up to ' * (len(particles) > 1)}{particles[-1]:,} particles"
    goal = "the likelihood" if fit._basis.is_unbiased else "the mean simulated log-likelihood"
    if fit.approximate_filter:
        goal = f"an approximate likelihood, from {fit.approximate_filter['filter']},"
    text = (
        f"Parameters were estimated by maximising {goal} with sbi-meta "
        f"{sys.modules['sbi_meta'].__version__}, using {fit.budget:,} {what}"
    )
    if not fit._ascents:
        return f"{text}."
    maxima = f"{len(fit.peaks)} distinct maxima" if fit.peaks[1:] else "one maximum"
    return f"{text}; a global search found {maxima}."


def _held(fit: "InferResult") -> str:
    held = [f"{name} = {value:.10g}" for name, value in fit._basis.held.items()]
    return f"Held fixed: {checks.some(held, _MOST_NAMED)}." if held else ""


def _intervals(fit: "InferResult") -> list[str]:
    words = {
        "profile": "likelihood ratio intervals, from profiles that were simulated along the ridge",
        "metamodel": "from a polynomial metamodel of the simulated log-likelihood, with a "
        "sandwich variance that allows for both the data and the simulation",
    }
    used = sorted({x for name, x in fit.methods.items() if name not in fit.undetermined})
    found = [f"{f'The {x} intervals' if used[1:] else 'Intervals'} are {words[x]}." for x in used]
    if scaled := [f"{x:.2g} for {name}" for name, x in fit.robust_factors.items() if x != 1]:
        found.append(
            "As the observations' scatter contradicts the model, the chi-squared cut-off was "
            f"multiplied by a robust factor: {checks.some(scaled, _MOST_NAMED)}."
        )
    return found


def _errors(fit: "InferResult") -> str:
    if not np.isfinite(fit.loglik + fit.loglik_se):  # The search was cut short.
        return ""
    text = (
        f"The log-likelihood at the estimate is {loglik_text(fit.loglik, fit.loglik_se)}, with a "
        f"Monte Carlo error of {fit.loglik_se:.2g}."
    )
    widths = fit.natural_ub - fit.natural_lb
    errors = np.array([fit.simulation_error[x] for x in ("lb", "ub")])
    is_known = np.isfinite(errors) & np.isfinite(widths) & (widths > 0)
    if not is_known.any():
        return text
    worst = np.divide(errors, widths, out=np.zeros(errors.shape), where=is_known).max()
    which = "each" if np.isfinite(widths).all() else "each finite"
    share = max(math.ceil(100 * worst), 1)
    return f"{text} That of the ends is at most {share}% of {which} interval's width."
