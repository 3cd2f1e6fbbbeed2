"""What a column's heading says about it."""

import re

from sbi_meta.core.transforms import TRANSFORMS
from sbi_meta.io.cells import kind
from sbi_meta.metamodel.simll import SimLL

# Each pattern is matched against the whole of `plain(heading)`.
_LOGLIK = r"(?:cond)?(?:ll|llest|logl|loglik|loglikelihood)"
LOGLIK = re.compile(_LOGLIK)
NUMBERED_LOGLIK = re.compile(_LOGLIK + r"(\d+)")
WEIGHT = re.compile(r"weights?")
PIECE = re.compile(r"(piece|obs|observation)(id|index|no)?|time|date")
SIMULATION = re.compile(r"(sim|simulation|run|rep|replicate|job|task|point)(id|index|no)?|id|seed")
ROW_NAMES = re.compile(r"|unnamed\d+|rownames?|index")
COUNTERS = ("X", "...1", "#", "row", "Row")  # Row names, if they count the rows.
DATE = re.compile(r".*(date|datum|fecha)|(date|datum|fecha).*|timestamp")
CLOCK = re.compile(r"t|time|day|week|month|quarter|year|period|data|jahr|tag|zeit")

_ROLES = (LOGLIK, NUMBERED_LOGLIK, WEIGHT, PIECE, SIMULATION, ROW_NAMES)
_LABEL = re.compile(rf"({'|'.join(TRANSFORMS)})\((.+)\)", re.IGNORECASE | re.DOTALL)


def plain(heading: str) -> str:
    """Without letter case or punctuation, so that ``Log.Lik`` and ``log_lik`` are the same."""
    return re.sub(r"[\s_.:\[\]-]", "", heading.casefold())


def has_role(heading: str) -> bool:
    return any(role.fullmatch(plain(heading)) for role in _ROLES)


def split_label(heading: str) -> tuple[str, str]:
    """The name and transform in a heading such as ``logit(kappa)``."""
    match = _LABEL.fullmatch(heading)
    return (match[2], match[1].lower()) if match else (heading, "none")


def labels(s: SimLL) -> list[str]:
    """`s.labels`, with ``none(...)`` round a name that a reader or spreadsheet could mistake."""
    return [
        label if label != name or _is_safe(name) else f"none({name})"
        for name, label in zip(s.names, s.labels, strict=True)
    ]


def _is_safe(name: str) -> bool:
    return (
        bool(re.fullmatch(r"[^\W\d][\w.]*", name))
        and kind(name) == "word"
        and not has_role(name)
        and name not in COUNTERS
    )
