"""A recording's findings with their verdicts, and which verdicts may be added."""

from collections.abc import Sequence
from typing import Any, Protocol

from nasion_edge.recordings.labels.verdicts import Review, Verdict
from nasion_edge.review.detection import Finding
from nasion_protos.base.errors import InputError

_ORDER = ("alarm", "near miss", "random")
_ROUNDING_S = 0.01


class _Span(Protocol):
    @property
    def start_s(self) -> float: ...
    @property
    def end_s(self) -> float: ...


def items_of(findings: Sequence[Finding], review: Review) -> list[dict[str, Any]]:
    """The likeliest first. Verdicts that belong to no finding, such as missed events, come last."""
    verdicts = review.in_force()
    ranked = sorted(
        findings, key=lambda each: (_ORDER.index(each.kind), *likelihood(each), each.start_s)
    )
    items = [
        vars(each) | {"id": f"{each.kind} {each.start_s}", "verdict": settling(each, verdicts)}
        for each in ranked
    ]
    taken = {item["verdict"] for item in items}
    own = [n for n, each in verdicts.items() if n not in taken and each.kind != "reviewed"]
    return items + [
        {"kind": "marked", "id": f"marked {number}", "verdict": number}
        | {"start_s": verdicts[number].start_s, "end_s": verdicts[number].end_s}
        for number in sorted(own, key=lambda number: verdicts[number].start_s)
    ]


def likelihood(finding: Finding) -> tuple[float, float]:
    """Sorts the likeliest first. Of alarms that are equally sure, that is the longest."""
    return -round(finding.confidence or 0, 2), finding.start_s - finding.end_s


def settling(finding: Finding, verdicts: dict[int, Verdict]) -> int | None:
    """The number of the verdict that answers it. It may have been given under another model."""

    def answers(verdict: Verdict) -> bool:
        share = _overlap_s(finding, verdict) / max(finding.end_s - finding.start_s, _ROUNDING_S)
        if verdict.kind == "reviewed":
            return finding.kind != "alarm" and share >= 0.5
        return share > 0 and (verdict.is_event or share >= 0.5 or _lies_in(verdict, finding))

    found = [number for number, verdict in verdicts.items() if answers(verdict)]
    return max(
        found, key=lambda n: (verdicts[n].is_event, verdicts[n].kind != "reviewed"), default=None
    )


def require_allowed(new: Verdict, review: Review, seen: int, findings: Sequence[Finding]) -> None:
    """`seen` is how much of the history the reviewer's page had shown."""
    for other in review.history[seen:]:
        if _overlap_s(new, other) or (new.replaces is not None and other.replaces == new.replaces):
            raise InputError(
                f"{other.by} has just changed this in another tab ({other.kind}). Look again."
            )
    verdicts = review.in_force()
    if new.replaces is not None and verdicts.pop(new.replaces, None) is None:
        raise InputError("That verdict has been changed or undone since. Look again.")
    if new.kind == "reviewed":
        alarms = [each for each in findings if each.kind == "alarm" and _overlap_s(new, each)]
        if count := sum(settling(each, verdicts) is None for each in alarms):
            what = "an open alarm. Judge it" if count == 1 else f"{count} open alarms. Judge them"
            raise InputError(f"This stretch holds {what} first.")
    elif new.kind != "undone" and any(v.is_event and _overlap_s(new, v) for v in verdicts.values()):
        raise InputError("This overlaps an event that is marked already. Change that one instead.")


def _overlap_s(one: _Span, other: _Span) -> float:
    overlap_s = min(one.end_s, other.end_s) - max(one.start_s, other.start_s)
    return overlap_s if overlap_s > _ROUNDING_S else 0.0


def _lies_in(inner: _Span, outer: _Span) -> bool:
    return _overlap_s(inner, outer) >= inner.end_s - inner.start_s - 2 * _ROUNDING_S
