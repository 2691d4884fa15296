"""What a check returns."""

from dataclasses import dataclass
from typing import NamedTuple


class _Compared(NamedTuple):
    what: str
    leaf: str
    error: float
    limit: float


class Finding(_Compared):
    """One comparison.

    Attributes:
        what: The quantity compared, such as "gradient".
        leaf: The leaf of x, the term or the operator that it belongs to.
        error: The relative error.
        limit: The relative error allowed, which includes the reference's own.
        term: The name of the term, if one of an `Objective` was checked.
    """

    term = ""

    def of_term(self, term: str) -> "Finding":
        finding = Finding(*self)
        finding.term = term
        return finding

    @property
    def subject(self) -> str:
        return f"{self.term}, by {self.leaf}" if self.term else self.leaf

    @property
    def ok(self) -> bool:
        """Whether the error is within the limit."""
        return bool(self.error <= self.limit)


@dataclass(frozen=True, repr=False)
class Check:
    """The result of `check_derivatives`, `check_transpose` or `check_prox`. It is true if `ok`, and prints as a table.

    Attributes:
        findings: The comparisons. Each says `what` was compared for which `leaf` of which `term`, and has a
            relative `error`, its `limit` and `ok`.
        notes: Sentences on what could not be checked as it was asked.
    """

    findings: tuple[Finding, ...]
    notes: tuple[str, ...] = ()

    @property
    def failures(self) -> tuple[Finding, ...]:
        """The findings whose error is beyond their limit."""
        return tuple(finding for finding in self.findings if not finding.ok)

    @property
    def ok(self) -> bool:
        """Whether nothing failed."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        leaf_width = max((len(finding.subject) for finding in self.findings), default=0)
        rows = [_row(finding, leaf_width) for finding in self.findings]
        summary = "All checks pass." if self.ok else f"{len(self.failures)} of {len(rows)} checks fail."
        if terms := dict.fromkeys(finding.term for finding in self.failures if finding.term):
            summary += f" The fault is in {' and '.join(terms)}."
        return "\n".join([summary, *rows, *self.notes])


def _row(finding: Finding, leaf_width: int) -> str:
    mark = "ok" if finding.ok else "WRONG"
    numbers = f"error {finding.error:.1e}, limit {finding.limit:.1e}"
    return f"  {mark:6}{finding.what:22}{finding.subject:{leaf_width}}  {numbers}"
