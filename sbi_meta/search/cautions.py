"""The doubts about a search as a whole: its filter's noise, and the limits that it met."""

import math

from sbi_meta.core import doubts
from sbi_meta.search import effort
from sbi_meta.search.driver import Search

_STOPPED = {
    "time": "The time limit stopped the search",
    "interrupt": "The search was interrupted",
    "ceiling": "The search reached its cap on simulations",
}


def check_effort(search: Search) -> list[doubts.Doubt]:
    found = _check_filter(search)
    if search.stopped_by:
        message = (
            f"{_STOPPED[search.stopped_by]}, after {search.ledger.count}, so the ends may be rough "
            "or missing. Their errors say how rough. `extend` goes on from here."
        )
        found.append(doubts.ImpreciseWarning(message))
    return found


def _noises(search: Search) -> list[tuple[float, float]]:
    """The variance of one simulation and its multiple of the particles, wherever an end rests."""
    found = []
    if search.fitted and search.explorer is not None:
        explorer = search.window.explorer
        found.append((explorer.survey.central_noise if explorer.survey else 0.0, explorer.multiple))
    for peak in search.peaks[:1] if search.profiled else ():
        noises = [peak.place.noise]
        for curve in peak.curves.values():
            noises += [x.place.noise for x in curve.at_ends(search.problem.level)]
        found += [(x.least_variance(), x.multiple) for x in noises]
    return found


def _check_filter(search: Search) -> list[doubts.Doubt]:
    """A filter's mean lies half its variance or more below the log-likelihood.

    Where that is several times the cut-off, the interval follows the filter's noise as much as the
    data. One-draw simulators are exempt, since that proxy is what their user asked for.
    """
    is_filter = search.precision.is_unbiased or search.precision.is_adjustable
    # An ensemble has no weights that could collapse. It says itself if its members are too few.
    is_ensemble = search.approximation is not None and not search.approximation["blocks"]
    if not is_filter or is_ensemble or not (noises := _noises(search)):
        return []
    variance, multiple = max(noises)
    is_capped = multiple >= effort.MOST_MULTIPLE and variance > effort.TOLERABLE_NOISE
    if variance <= effort.COLLAPSED_NOISE and not is_capped:
        return []
    particles = max((x.particles or 0 for x in search.ledger.rounds), default=0)
    return [noisy_filter(variance, particles, search.remedy, is_capped=is_capped)]


def noisy_filter(variance: float, particles: int, other: str, *, is_capped: bool) -> doubts.Doubt:
    """`other` is the simulator's own remedy, if it has one."""
    state = f"with up to {particles:,} particles" if particles else "as it was run"
    state += ", the most that infer chooses" * is_capped
    text = f"The filter's log-likelihood has a variance of {variance:.3g} {state}. "
    remedy = (
        f"Give loglik_simulator at least {math.ceil(min(variance, 1e6))} times as many particles"
    )
    if variance <= effort.COLLAPSED_NOISE:
        return doubts.JensenBiasWarning(f"{text}That may shift the intervals. {remedy}.")
    other = other or "If the series are independent, filter them apart, as a Panel."
    return doubts.CollapseWarning(
        f"{text}It has collapsed, so the intervals are not for the parameters, and may be narrow "
        f"and far from the truth. {remedy}. If that is out of reach, allow for more "
        f"measurement error. {other}"
    )
