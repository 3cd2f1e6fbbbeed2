"""What a fit from `infer` says in words: its title, its advice, and how its search went."""

import math
from typing import TYPE_CHECKING, Any

from sbi_meta.core import doubts
from sbi_meta.core.digits import loglik_text
from sbi_meta.core.result import Table, as_text

if TYPE_CHECKING:
    from sbi_meta.results.inference import InferResult

TOLERABLE_SHIFT = 0.1  # Of the 95% interval's width, at which its coverage is down to 93%.
_WORTH_SAYING = 0.1  # Of an interval's width or variance.
_UNSETTLING = (doubts.CollapseWarning, doubts.ExtrapolationWarning, doubts.FlatDirectionWarning)


def title(fit: "InferResult") -> str:
    text = f"Log-likelihood {loglik_text(fit.loglik, fit.loglik_se)} (error {fit.loglik_se:.2g})"
    text += f", from {fit.budget} simulations"
    if counts := sorted({row["particles"] for row in fit.rounds} - {None}):
        text += f" of {'up to ' * (len(counts) > 1)}{counts[-1]} particle{'s' * (counts[-1] > 1)}"
    text += "."
    if fit.n_plunged:
        text += f" {fit.n_plunged} lay far below the rest, and are left out."
    if fit.n_failed:
        example = f", the first error being {fit._first_error}" if fit._first_error else ""
        text += f" {fit.n_failed} failed{example.rstrip('.')}."
    return text


def next_step(fit: "InferResult") -> list[str]:
    """A line of advice, if there is something to do that no caution names."""
    rows, words = list(fit.advice.values()), []
    noisy = [x for x, row in fit.advice.items() if row["narrowing"] > _WORTH_SAYING]
    unsteady = max(
        (fit._answers[x].relative_error(fit._levels.max()) for x in fit.advice), default=0
    )
    if any(row["noise_share"] > 1.5 * _WORTH_SAYING for row in rows):
        wanted = max(row["budget_for_a_tenth"] for row in rows) - fit.budget
        words.append(f"{wanted} more simulations would bring the noise to a tenth of the variance.")
    elif noisy:
        words.append(f"More simulations would narrow the interval for {', '.join(noisy)}.")
    elif unsteady > _WORTH_SAYING:
        words.append("More simulations would steady the ends.")
    has_collapsed = any(isinstance(doubt, doubts.CollapseWarning) for doubt in fit.doubts)
    if any(row["more_particles"] for row in rows) and not has_collapsed:
        worst = max(row["jensen_shift_over_width"] for row in rows)
        words.append(f"Use about {math.ceil(2 * worst / TOLERABLE_SHIFT)} times as many particles.")
    if rows and any(isinstance(doubt, _UNSETTLING) for doubt in fit.doubts):
        words.append(
            "With the caution below, the ends' errors can be too small: try a second seed."
        )
    return [f"Next: {' '.join(words)}"] if words else []


def diagnostics(fit: "InferResult") -> str:
    phases: dict[str, list[dict[str, Any]]] = {}
    for row in fit.rounds:
        phases.setdefault(row["phase"], []).append(row)
    sections: list[str | Table] = [
        {
            "phase": list(phases),
            "rounds": [len(rows) for rows in phases.values()],
            "simulations": [sum(x["simulations"] for x in rows) for rows in phases.values()],
            "most particles": [
                max(x["particles"] or 0 for x in rows) or "" for rows in phases.values()
            ],
        }
    ]
    sections += [f"{name} is profiled, as {why}." for name, why in fit.reasons.items()]
    sections += [
        f"The cut-off for {name} has a robust factor of {factor:.3g}, as the observations scatter "
        f"{'more' if factor > 1 else 'less'} than the model says."
        for name, factor in fit.robust_factors.items()
        if factor != 1
    ]
    if rows := list(fit.advice.values()):
        analysis = fit._analysis
        sections += [
            f"The metamodel ({analysis.options.case}, degree {analysis.fit.basis.degree}) "
            f"rests on {analysis.sample.size} simulations of {analysis.sample.n} pieces.",
            {
                "parameter": list(fit.advice),
                "simulation noise": [f"{row['noise_share']:.0%}" for row in rows],
                "budget for 10%": [row["budget_for_a_tenth"] for row in rows],
                "Jensen shift / width": [f"{row['jensen_shift_over_width']:.2f}" for row in rows],
            },
        ]
        if not rows[0]["jensen_shift_reliable"]:
            sections.append(
                "Single pieces are too noisy for the Jensen shift to be reliable. The "
                "intervals are for the simulation-based proxy; to check it, repeat with more "
                "particles."
            )
    if len(fit.peaks) > 1:
        sections.append(
            {key: [peak[key] for peak in fit.peaks] for key in ("loglik", "loglik_se", "starts")}
            | {x: [peak["params"][x] for peak in fit.peaks] for x in fit.peaks[0]["params"]}
        )
    return as_text(sections)


def approximation(found: dict[str, Any] | None) -> list[str]:
    """What an approximate likelihood rests on, and what larger blocks would change."""
    if not found:
        return []
    text = f"The likelihood is approximate: it comes from {found['filter']}."
    if "movement" in found:
        name = max(found["movement"], key=found["movement"].get)
        size, error = found["movement"][name], found["movement_se"][name]
        how_far = f"up to {size:.0%} of its width, give or take {error:.0%}"
        if size - 2 * error > 0.5:  # The figure is of first order, and exaggerates a large move.
            how_far = "much of its width or more"
        text += f" Larger blocks would move an interval by {how_far}."
    elif found["blocks"]:
        text += " The effect of larger blocks could not be measured within the limits given."
    return [text]
