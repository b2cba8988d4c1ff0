"""Whose EEG each study used: noting it in the audit log, and answering for one subject."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from nasion_edge.site.privacy.pseudonyms import plain_name, pseudonyms
from nasion_edge.site.state.folder import Site
from nasion_edge.site.state.offers import OfferedStudy
from nasion_protos.trust.audit_log import AuditLog, Entry, verify

IN_USE = "subjects in use"
_SUBJECTS_IN_A_LINE = 5000


def log_use(offered: OfferedStudy, roles: Mapping[str, Collection[str]]) -> None:
    """From here on in the log, the study uses these subjects, each in a role, and no others."""
    pseudonym, decision = pseudonyms(offered.site), offered.decision
    approval = decision and decision.model_dump(
        mode="json", include={"user", "by", "time", "until"}
    )
    about = {
        "kind": IN_USE,
        "study": offered.id,
        "name": offered.plan.study.name,
        "approval": approval or {"auto_approve": True},
        "pseudonyms": pseudonym(""),
    }
    parts = [
        {"role": role, "subjects": hidden[start : start + _SUBJECTS_IN_A_LINE]}
        for role, subjects in roles.items()
        for hidden in [sorted(map(pseudonym, subjects))]
        for start in range(0, len(hidden), _SUBJECTS_IN_A_LINE)
    ]
    entries = (about | {"part": number} | part for number, part in enumerate(parts))
    AuditLog(offered.site.audit_path).add(*entries, durable=True)


@dataclass
class Use:
    study: int
    name: str
    since: str
    roles: list[str] = field(default_factory=list)
    approvals: list[dict[str, Any]] = field(default_factory=list)
    rounds: list[int] = field(default_factory=list)
    """Those for which something was sent while the subject was in use. 0 is the scaling."""
    last_sent: str | None = None


@dataclass
class SubjectHistory:
    subject: str
    withdrawn: bool
    uses: list[Use]
    withdrawals: list[Entry]
    unknown_studies: list[int]
    """They sent something, but the log cannot say whether of this subject."""
    problems: tuple[str, ...]
    """Of the log's chain."""


def history_of(site: Site, subject: str) -> SubjectHistory:
    pseudonym = pseudonyms(site, create=False)
    wanted, own_secret = pseudonym(subject), pseudonym("")
    uses: dict[int, Use] = {}
    is_in_use: dict[int, bool] = {}
    withdrawals: list[Entry] = []
    unknown: set[int] = set()
    auto_approval: Entry = {}

    def read(entry: Entry) -> None:
        kind, study = entry["kind"], entry.get("study", 0)
        if kind.startswith("withdrawal") and entry.get("subject") == wanted:
            withdrawals.append(entry)
        elif entry.get("rules", {}).get("auto_approve"):
            auto_approval.update({key: entry.get(key) for key in ("user", "by", "time")})
        elif kind == IN_USE and entry.get("pseudonyms") != own_secret:
            is_in_use.pop(study, None)
        elif kind == IN_USE:
            is_listed = wanted in entry["subjects"]
            is_in_use[study] = is_listed or (entry["part"] > 0 and is_in_use.get(study, False))
            if is_listed:
                use = uses.setdefault(study, Use(study, entry["name"], entry["time"]))
                approval = (
                    entry["approval"] | auto_approval
                    if "auto_approve" in entry["approval"]
                    else entry["approval"]
                )
                use.roles += [entry["role"]] * (entry["role"] not in use.roles)
                use.approvals += [approval] * (approval not in use.approvals)
        elif kind in ("report", "request for steps"):
            if study not in is_in_use:
                unknown.add(study)
            elif is_in_use[study]:
                uses[study].last_sent = entry["time"]
                uses[study].rounds += [entry["round"]] * (entry["round"] not in uses[study].rounds)

    problems = verify(site.audit_path, (), read).problems
    if not site.audit_path.exists():
        problems = ("The log is missing.",)
    withdrawn = plain_name(subject) in map(plain_name, site.policy.withdrawn)
    return SubjectHistory(
        subject, withdrawn, [*uses.values()], withdrawals, sorted(unknown), problems
    )
