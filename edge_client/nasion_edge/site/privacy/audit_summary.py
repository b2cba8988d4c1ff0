"""The audit log as a privacy officer reads it."""

from collections import Counter
from dataclasses import dataclass, field

from nasion_edge.site.privacy.audit import Audit
from nasion_edge.site.state.folder import Site
from nasion_edge.site.state.offers import Offered
from nasion_protos.base.errors import InputError
from nasion_protos.trust.audit_log import Entry, verdict_lines

_ONLY_SUMS = "the coordinator can read only their sum with other sites'"
_READABLE = "the coordinator can read them"
_AVERAGES = "The averages are patient data; the coordinator and the other sites can read them"
_MEANINGS = {
    "report": "counts of subjects and windows, the loss and scores; or, with noise, only ε",
    "feature sums": f"each feature's mean and spread; {_READABLE}",
    "masked feature sums": f"each feature's mean and spread; {_ONLY_SUMS}",
    "feature sums, and readable window averages": _AVERAGES,
    "masked feature sums, and readable window averages": _AVERAGES,
    "weight changes": f"what the model learnt here; {_READABLE}",
    "masked weight changes": f"what the model learnt here; {_ONLY_SUMS}",
    "noised weight changes": f"what the model learnt here, with noise; {_READABLE}",
    "masked noised weight changes": f"what the model learnt here, with noise; {_ONLY_SUMS}",
    "activations": f"patient data derived from single windows; {_READABLE}",
    "activations and labels": f"patient data derived from single windows, and classes; {_READABLE}",
    "gradients": "one for each window; the coordinator can infer its class from it",
}


@dataclass
class Tally:
    """Adds the entries up as they are read, since the log may be larger than the memory."""

    messages: Counter[tuple[int, str]] = field(default_factory=Counter)
    bytes: Counter[tuple[int, str]] = field(default_factory=Counter)
    times: dict[int, tuple[str, str]] = field(default_factory=dict)

    def add(self, entry: Entry) -> None:
        kind, study, size = entry["kind"], entry.get("study"), entry.get("bytes")
        study = study if isinstance(study, int) and kind in _MEANINGS else 0
        self.messages[study, kind] += 1
        self.bytes[study, kind] += size if isinstance(size, int) else 0
        self.times[study] = self.times.get(study, (entry["time"],))[0], entry["time"]


def summary(site: Site, found: Audit, tally: Tally, spent: dict[str, float]) -> str:
    lines = [f"What {site.name} has sent to {site.coordinator}", "", *verdict_lines(found.verdict)]
    if not found.asked_coordinator:
        lines.append(
            "The coordinator was not asked, so only receipts in this folder were compared. Whoever "
            "could rewrite the log could remove those too."
        )
    if found.coordinator_verdict:
        lines += ["", "The coordinator's log:", *verdict_lines(found.coordinator_verdict)]
    for study in sorted(tally.times, key=lambda number: (not number, number)):
        first, last = (time[:16].replace("T", " ") for time in tally.times[study])
        title = f"Study {study}{_name(site, study)}" if study else "Messages without patient data"
        lines += ["", f"{title}, from {first} to {last} UTC"]
        for (number, kind), count in tally.messages.items():
            if number == study:
                size = f"{count:,} message{'s' * (count > 1)}, {_size(tally.bytes[study, kind])}"
                lines.append(f"- {kind} ({size})" + (f": {_MEANINGS[kind]}." if study else ""))
    if not tally.times.keys() - {0}:
        lines += ["", "Nothing that was derived from a recording has been sent."]
    cap = site.policy.max_epsilon
    for unit, epsilon in spent.items():
        limit = f" of at most {cap:g}" if cap and unit == site.policy.privacy_unit else ""
        lines += [
            "",
            f"Privacy spent for each {unit}, in studies with noise: ε = {epsilon:.2f}{limit}, at "
            f"δ = {site.policy.delta:g}.",
        ]
    return "\n".join(lines)


def _name(site: Site, study: int) -> str:
    try:
        return next(
            f" ({Offered(site, folder).plan.study.name})"
            for folder in site.path.glob(f"studies/{study}-*")
        )
    except (StopIteration, InputError, OSError):
        return ""


def _size(count: int) -> str:
    return f"{count / 1e6:,.1f} MB" if count >= 1e6 else f"{count / 1e3:.1f} kB"
