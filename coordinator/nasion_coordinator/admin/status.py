"""How the sites and the studies stand, for the command line and the dashboard."""

import shutil
import time
from datetime import UTC, datetime
from typing import Any

from nasion_coordinator.state.folder import Folder
from nasion_coordinator.state.history import (
    alarm_summary,
    best_round,
    learning_curves,
    site_summaries,
)
from nasion_coordinator.state.model_registry import committed_rounds
from nasion_coordinator.state.provenance import privacy_statements
from nasion_coordinator.state.store import SiteRecord, StudyRecord
from nasion_coordinator.state.waiting import read_waiting
from nasion_protos.alarms.wording import alarm_text
from nasion_protos.base.files import is_locked
from nasion_protos.wire.transport import OFFLINE_AFTER_S


def status(folder: Folder) -> dict[str, Any]:
    serving = is_locked(folder.lock_path)
    return {
        "address": folder.settings.address,
        "serving": serving,
        "free_bytes": shutil.disk_usage(folder.path).free,
        "sites": [site_status(record, serving) for record in folder.store.sites()],
        "studies": [study_status(folder, record) for record in folder.store.studies()],
    }


def site_status(site: SiteRecord, serving: bool) -> dict[str, Any]:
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


def study_status(folder: Folder, record: StudyRecord) -> dict[str, Any]:
    study, history = record.plan.study, folder.store.history(record.id)
    latest, stored = min(max(record.round, 0), study.rounds), committed_rounds(folder, record)
    best = best_round(history, latest, {*stored}, study.events)
    note = {"paused": "Paused."}.get(condition := record.condition(time.time()), record.note)
    if condition == "scheduled" and record.not_before:
        note = f"It starts at {datetime.fromtimestamp(record.not_before, UTC):%Y-%m-%d %H:%M} UTC."
    sites, alarms = (
        site_summaries(history, best, study.classes),
        alarm_summary(history, best, study.events),
    )
    is_active = condition in ("waiting", "running")
    waiting = read_waiting(folder, record.id, record.round + 1) if is_active else None
    return {
        "id": record.id,
        "name": study.name,
        "state": record.state,
        "paused": condition == "paused",
        "round": latest,
        "rounds": study.rounds,
        "note": note,
        "waiting_for": list(waiting.sites) if waiting else [],
        "waiting_since": waiting.since.isoformat() if waiting else None,
        "digest": study.digest,
        "secure_aggregation": bool(study.privacy.secure_aggregation),
        "privacy": privacy_statements(folder, record, history),
        "best_round": best if record.model_round else None,
        "held_round": record.held_round,
        "models": stored,
        "classes": list(study.classes),
        "alarms": alarms,
        "alarms_text": alarm_text(study, alarms, sites),
        "sites": sites,
        "history": learning_curves(history, latest),
    }
