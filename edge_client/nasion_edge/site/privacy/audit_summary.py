"""The audit log as a privacy officer reads it."""

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from nasion_edge.site.privacy.audit import Audit
from nasion_edge.site.privacy.budget import PrivacySpending
from nasion_edge.site.privacy.pseudonyms import pseudonyms
from nasion_edge.site.privacy.subject_history import IN_USE, SubjectHistory, Use
from nasion_edge.site.state.folder import Site
from nasion_edge.site.state.offers import OfferedStudy
from nasion_protos.base.errors import InputError
from nasion_protos.study.claims import meaning_of
from nasion_protos.trust.audit_log import Entry, verdict_lines

_DECISIONS = ("approval", "policy", "withdrawal")


@dataclass
class Tally:
    """Adds the entries up as they are read, since the log may be larger than the memory."""

    messages: Counter[tuple[int, str]] = field(default_factory=Counter)
    bytes: Counter[tuple[int, str]] = field(default_factory=Counter)
    times: dict[int, tuple[str, str]] = field(default_factory=dict)
    adding: dict[tuple[int, str], dict[int, int | None]] = field(default_factory=dict)
    """For a study's masked messages of one kind: how many sites added something in each round."""
    unchecked: dict[int, set[str]] = field(default_factory=dict)
    decisions: list[Entry] = field(default_factory=list)
    _auto_approved: set[object] = field(default_factory=set)

    def add(self, entry: Entry) -> None:
        kind, study, size = entry["kind"], entry.get("study"), entry.get("bytes")
        if kind.startswith(_DECISIONS):
            self.decisions.append(entry)
        elif kind == IN_USE and entry.get("approval") == {"auto_approve": True}:
            self.decisions += [entry] * (study not in self._auto_approved)
            self._auto_approved.add(study)
        if not isinstance(size, int):  # it stayed at the site
            return
        if isinstance(study, int) and isinstance(entry.get("round"), int):
            self._add_cover(study, entry)
        study = study if isinstance(study, int) and meaning_of(kind) else 0
        self.messages[study, kind] += 1
        self.bytes[study, kind] += size
        self.times[study] = self.times.get(study, (entry["time"],))[0], entry["time"]

    def _add_cover(self, study: int, entry: Entry) -> None:
        """The agreement to a sum has the exact number, and the masked message only a bound."""
        round, adding = entry["round"], entry.get("adding")
        if entry["kind"].startswith("masked"):
            self.adding.setdefault((study, entry["kind"]), {}).setdefault(round, adding)
            self.unchecked.setdefault(study, set()).update(entry.get("unchecked", ()))
        elif adding:
            for (number, _), rounds in self.adding.items():
                if number == study and round in rounds:
                    rounds[round] = adding


def summary(
    site: Site, found: Audit, tally: Tally, books: PrivacySpending, *, offline: bool
) -> str:
    lines = [f"What {site.name} has sent to {site.coordinator}", "", *verdict_lines(found.verdict)]
    if offline:
        lines.append(
            "The coordinator was not asked, so only receipts in this folder were compared. Whoever "
            "could rewrite the log could remove those too."
        )
    elif not found.asked_coordinator:
        lines.insert(
            2,
            "THE CHECK IS INCOMPLETE. The coordinator gave no receipts, so a log that was deleted "
            "or rewritten would not show. Try again once `nasion site doctor` reaches it, or "
            "accept the receipts in this folder with --offline. By those alone:",
        )
    elif not found.covers_earlier_keys:
        lines.append(
            "The coordinator runs Nasion 0.1.0, and gave only the receipts since this site last "
            "joined. A log that was deleted before then shows once it is upgraded."
        )
    if found.coordinator_verdict:
        lines += ["", "The coordinator's log:", *verdict_lines(found.coordinator_verdict)]
    if tally.decisions:
        pseudonym = pseudonyms(site, create=False)
        names = {pseudonym(name): name for name in site.policy.withdrawn}
        lines += ["", "Approvals, policy and withdrawals (times in UTC)"]
        lines += (f"- {_decision(entry, names)}" for entry in tally.decisions)
    for study in sorted(tally.times, key=lambda number: (not number, number)):
        lines += ["", *_messages_of(site, study, tally)]
    if not tally.times.keys() - {0}:
        is_sure = found.covers_earlier_keys and not found.verdict.problems
        nothing = "Nothing that was derived from a recording has been sent"
        lines += [
            "",
            f"{nothing}." if is_sure else "This log shows no patient data, but see above.",
        ]
    return "\n".join(lines + _spending(site, books))


def _messages_of(site: Site, study: int, tally: Tally) -> list[str]:
    first, last = map(_minute, tally.times[study])
    title = f"Study {study}{_name(site, study)}" if study else "Messages without patient data"
    lines = [f"{title}, from {first} to {last} UTC"]
    for (number, kind), count in tally.messages.items():
        if number == study:
            size = f"{count:,} message{'s' * (count > 1)}, {_size(tally.bytes[study, kind])}"
            adding = [*tally.adding.get((study, kind), {}).values()]
            known = [each for each in adding if each] if adding and all(adding) else None
            lines.append(f"- {kind} ({size})" + (f": {meaning_of(kind, known)}." if study else ""))
    if unchecked := tally.unchecked.get(study):
        lines.append(
            f"  {', '.join(sorted(unchecked))} ran Nasion 0.1.0, and could not show which weights "
            "they were given. With other weights, a site's part in a sum hides nothing."
        )
    return lines


def _spending(site: Site, books: PrivacySpending) -> list[str]:
    lines, policy = [], site.policy
    for unit, epsilon in books.epsilon(policy.delta).items():
        capped = policy.max_epsilon and unit == policy.privacy_unit
        limit = f" of at most {policy.max_epsilon:g}" if capped else ""
        lines.append(
            f"Privacy spent for each {unit}, in studies with noise: ε = {epsilon:.2f}{limit}, at "
            f"δ = {policy.delta:g}."
        )
    if books.logged - books.ledger:
        lines.append("The ledger has lost some of that. The site restores it from this log.")
    if books.unaccounted:
        lines.append(
            f"What study {', '.join(map(str, books.unaccounted))} cost is missing from the ledger, "
            "and so from any ε here. Restore ledger.sqlite from a backup."
        )
    return ["", *lines] if lines else []


def _decision(entry: Entry, names: Mapping[str, str]) -> str:
    kind, study = entry["kind"], f"study {entry.get('study')} ({entry.get('name')})"
    if kind == IN_USE:
        return f"{_minute(entry['time'])}: {study} began under auto_approve."
    if kind.startswith("approval"):
        what = f"{kind}: {study}, hash {str(entry.get('digest'))[:12]}{_until(entry)}"
    elif kind.startswith("policy"):
        rules = entry.get("rules", {}).items()
        listed = [f"{key} {'unset' if v is None else f'= {json.dumps(v)}'}" for key, v in rules]
        what = f"{kind}: {', '.join(listed) or 'all defaults'}"
    else:
        what = f"{kind}: {names.get(entry.get('subject', ''), 'a subject')}"
    return f"{_minute(entry['time'])}: {what}; {_who(entry)}."


def _who(entry: Mapping[str, Any]) -> str:
    if not entry.get("user"):
        saved = entry.get("file_saved")
        return f"found in site.toml, saved {_minute(saved)}" if saved else "user not recorded"
    return f"by the user {entry['user']}" + f", for {entry.get('by')}" * bool(entry.get("by"))


def _until(approval: Mapping[str, Any]) -> str:
    return f", until {approval['until'][:10]}" if approval.get("until") else ""


def subject_summary(site: Site, history: SubjectHistory) -> str:
    count, unknown = len(history.uses), ", ".join(map(str, history.unknown_studies))
    lines = ["THE LOG CANNOT BE TRUSTED.", *history.problems] if history.problems else []
    if count:
        lines.append(
            f"The EEG of {history.subject} was used in {count} stud{'ies' if count > 1 else 'y'}."
        )
    else:
        lines.append(
            f"The log shows no use of the EEG of {history.subject}. Check the name against "
            f"`nasion inspect {site.data}`. A recording under another name is not found."
        )
    if unknown:
        lines.append(
            f"It cannot say for study {unknown}: Nasion 0.1.0 did not record subjects, and a lost "
            "identity/pseudonyms.secret makes the record unreadable. Assume that it was used if "
            "it was in the data folder then."
        )
    for use in history.uses:
        lines += ["", *_use_lines(use)]
    lines += [
        "",
        *(_decision(entry, {entry["subject"]: history.subject}) for entry in history.withdrawals),
    ]
    lines.append(
        f"{history.subject} has {'not ' * (not history.withdrawn)}withdrawn. Times are in UTC."
    )
    return "\n".join(lines)


def _use_lines(use: Use) -> list[str]:
    lines = [
        f"Study {use.study} ({use.name}): {' and '.join(use.roles)}, from {_minute(use.since)}"
    ]
    if use.last_sent:
        first, last = min(use.rounds), max(use.rounds)
        rounds = f"rounds {first} to {last}" if first < last else f"round {last}"
        lines.append(f"- Results left this site for {rounds}, last at {_minute(use.last_sent)}.")
    else:
        lines.append("- It was read at this site, and nothing that was derived from it has left.")
    for approval in use.approvals:
        when = f" at {_minute(approval['time'])}" if approval.get("time") else ""
        how = (
            "Nobody read it first: auto_approve was set"
            if "auto_approve" in approval
            else "Approved"
        )
        lines.append(f"- {how}{when}{_until(approval)}; {_who(approval)}.")
    return lines


def _minute(time: str) -> str:
    return time[:16].replace("T", " ")


def _name(site: Site, study: int) -> str:
    try:
        return next(
            f" ({OfferedStudy(site, folder).plan.study.name})"
            for folder in site.path.glob(f"studies/{study}-*")
        )
    except (StopIteration, InputError, OSError):
        return ""


def _size(count: int) -> str:
    return f"{count / 1e6:,.1f} MB" if count >= 1e6 else f"{count / 1e3:.1f} kB"
