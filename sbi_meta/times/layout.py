"""What was taken for what in a table of observations, and why."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from sbi_meta.times.timeline import Timeline


class Column(NamedTuple):
    """The `role` is ``"time"``, ``"unit"``, ``"observed"``, ``"known"`` or ``"set aside"``."""

    name: str
    role: str
    reason: str


@dataclass(frozen=True, eq=False, repr=False)
class Layout:
    """How a table was read. Print it to see each column's role, and what became of the rows.

    Attributes
    ----------
    columns : sequence of (name, role, reason)
    timeline
        The rows' order and times. Dates of covariates and forecasts are read by its calendar.
    notes : sequence of str
        Decisions about the table as a whole.
    """

    columns: Sequence[Column]
    timeline: "Timeline"
    notes: Sequence[str] = ()

    def __repr__(self) -> str:
        rows = [("Column", "Taken for", "Why"), *self.columns]
        width = max(len(row[0]) for row in rows)
        table = [f"{name:{width}}  {role:9}  {reason}" for name, role, reason in rows]
        return "\n".join([*table, *self.notes, *self.timeline.describe()])
