"""What a study lead does to a coordinator's folder, whether or not it is being served."""

import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from nasion_coordinator.authority import fingerprint
from nasion_coordinator.folder import Folder
from nasion_coordinator.history import best_round, learning_curves, site_summaries
from nasion_coordinator.store import SiteRecord, StudyRecord
from nasion_protos.errors import InputError, NasionError, suggest
from nasion_protos.files import is_locked, write_whole
from nasion_protos.fixed_point import SITE_LIMIT
from nasion_protos.keys import Invitation, new_key
from nasion_protos.names import check_site_name
from nasion_protos.plan import Plan
from nasion_protos.privacy import privacy_summary, secured
from nasion_protos.transport import OFFLINE_AFTER_S

_LONGEST_INVITATION_HOURS = 90 * 24


def invite(folder: Folder, site: str, hours: float) -> Invitation:
    """A new invitation, which replaces any unused one for that site."""
    check_site_name(site)
    if not 0 < hours <= _LONGEST_INVITATION_HOURS:
        raise InputError(f"--hours {hours:g}: give more than 0, up to {_LONGEST_INVITATION_HOURS}.")
    known = folder.store.site_by("name", site)
    if known and known.certificate and not (known.revoked or known.has_expired):
        raise InputError(
            f'"{known.name}" has already joined. To enrol it anew, first run '
            f"`nasion coordinator revoke {folder.path} {known.name}`."
        )
    if not known and len(folder.store.sites()) >= SITE_LIMIT:
        raise InputError(f"A coordinator takes at most {SITE_LIMIT} sites. Start another.")
    authority, key = folder.authority(), new_key()
    certificate = authority.certify_invitation(site, key, timedelta(hours=hours))
    folder.record("site invited", site=site)
    folder.store.invite(site, fingerprint(certificate), certificate.not_valid_after_utc.timestamp())
    return Invitation(site, folder.settings.address, authority.certificate, certificate, key)


def revoke(folder: Folder, site: str) -> None:
    if folder.store.site_by("name", site) is None:
        names = [record.name for record in folder.store.sites()]
        advice = suggest(site, names) if names else "None has been invited."
        raise InputError(f'{folder.path}: no site is named "{site}". {advice}')
    folder.record("site revoked", site=site)
    folder.store.revoke(site)


def submit(folder: Folder, plan: Plan, earlier_model: bytes | None = None) -> StudyRecord:
    """Queue a study. Whether its sums are secure is settled now, since sites approve that."""
    sites = sum(site.is_known(time.time()) for site in folder.store.sites())
    plan = plan.model_copy(update={"study": secured(plan.study, sites)})
    if plan.study.start_from and earlier_model:
        write_whole(folder.start_path(plan.study.start_from), earlier_model)
    folder.record("study submitted", name=plan.study.name, sha256=plan.study.digest)
    return _find_study(folder, str(folder.store.submit(plan)))


def cancel(folder: Folder, study: str) -> StudyRecord:
    record = _find_study(folder, study)
    if not record.is_open:
        raise InputError(f"Study {record.id} has already ended, so there is nothing to cancel.")
    folder.record("study cancelled", study=record.id)
    folder.store.fail(record.id, "Cancelled.")
    return record


def export(
    folder: Folder, out: Path, study: str | None, round: int | None
) -> tuple[StudyRecord, int]:
    """Copy out the best model so far, by default of the newest study that has one."""
    trained = [record for record in folder.store.studies() if _has_model(record)]
    record = trained[-1] if trained and study is None else _find_study(folder, study)
    latest = _trained_rounds(record)
    if not _has_model(record):
        raise NasionError(
            f"Study {record.id} has no model yet. "
            f"`nasion coordinator status {folder.path}` says what it waits for."
        )
    if round is None:
        round = best_round(folder.store.history(record.id), latest)
    if not (first := record.plan.study.pretraining.rounds + 1) <= round <= latest:
        raise InputError(f"--round {round}: study {record.id} has rounds {first} to {latest}.")
    write_whole(out, folder.model_path(record.id, round).read_bytes())
    return record, round


def status(folder: Folder) -> dict[str, Any]:
    serving = is_locked(folder.lock_path)
    return {
        "address": folder.settings.address,
        "serving": serving,
        "sites": [_site_status(record, serving) for record in folder.store.sites()],
        "studies": [_study_status(folder, record) for record in folder.store.studies()],
    }


def _find_study(folder: Folder, wanted: str | None) -> StudyRecord:
    """By number, or the newest of that name, or the newest."""
    records = folder.store.studies()
    if not records:
        raise InputError(
            f"{folder.path}: no study yet. Start one with `nasion coordinator submit`."
        )
    for record in sorted(records, key=lambda each: (str(each.id) != wanted, -each.id)):
        if wanted in (None, str(record.id), record.plan.study.name):
            return record
    known = ", ".join(f"{record.id} ({record.plan.study.name})" for record in records)
    raise InputError(f'{folder.path}: no study "{wanted}". Choose from: {known}.')


def _trained_rounds(record: StudyRecord) -> int:
    return min(max(record.round, 0), record.plan.study.rounds)


def _has_model(record: StudyRecord) -> bool:
    return record.round > record.plan.study.pretraining.rounds


def _site_status(site: SiteRecord, serving: bool) -> dict[str, Any]:
    now = time.time()
    if site.revoked:
        state = "revoked"
    elif site.has_expired:
        state = "certificate expired"
    elif site.certificate is None:
        state = "invited" if site.invitation_expires > now else "invitation expired"
    else:
        heard = site.last_seen is not None and now - site.last_seen < OFFLINE_AFTER_S
        state = "online" if serving and heard else "offline"
    seen = site.last_seen and datetime.fromtimestamp(site.last_seen, UTC)
    return {
        "name": site.name,
        "state": state,
        "activity": site.activity if state == "online" else None,
        "last_seen": seen.isoformat(timespec="seconds") if seen else None,
    }


def _study_status(folder: Folder, record: StudyRecord) -> dict[str, Any]:
    study, history = record.plan.study, folder.store.history(record.id)
    latest = _trained_rounds(record)
    best = best_round(history, latest)
    return {
        "id": record.id,
        "name": study.name,
        "state": record.state,
        "round": latest,
        "rounds": study.rounds,
        "note": record.note,
        "digest": study.digest,
        "secure_aggregation": bool(study.privacy.secure_aggregation),
        "privacy": privacy_summary(study),
        "best_round": best if _has_model(record) else None,
        "classes": list(study.classes),
        "sites": site_summaries(history, best, study.classes),
        "history": learning_curves(history, latest),
    }
