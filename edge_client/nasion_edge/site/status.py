"""`nasion site status` and `nasion site approve`."""

from datetime import date, datetime, time
from typing import Any

from nasion_edge.site.state.folder import CERTIFICATE, Site, read_certificate, read_notes
from nasion_edge.site.state.offers import OfferedStudy, last_offers
from nasion_edge.site.state.policy import decline_if
from nasion_edge.site.work.model_store import kept_round
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import is_locked
from nasion_protos.trust.keys import key_fingerprint


def status(site: Site) -> dict[str, Any]:
    certificate = read_certificate(site.path / CERTIFICATE)
    running = is_locked(site.lock_path)
    noted = read_notes(site.status_path) if running else {}
    return {
        "name": site.name,
        "coordinator": site.coordinator,
        "data": str(site.data),
        "key": key_fingerprint(certificate),
        "certificate_expires": certificate.not_valid_after_utc.isoformat(),
        "running": running,
        "connected": noted.get("connected", False),
        "problem": noted.get("problem"),
        "model": str(site.model_path) if site.model_path.exists() else None,
        "bedside_model": str(site.bedside_model_path or "") or None,
        "studies": [_study_status(offered, state) for offered, state in last_offers(site)],
    }


def _study_status(offered: OfferedStudy, state: str) -> dict[str, Any]:
    try:
        study, decision = offered.plan.study, offered.decision
    except InputError:
        study, decision = None, None
    return {
        "id": offered.id,
        "name": study.name if study else None,
        "digest": study.digest if study else None,
        "state": state,
        "objections": offered.objections if study else [],
        "approved": offered.approved,
        "decision": decision and decision.model_dump(mode="json", exclude={"format", "number"}),
        "model_round": kept_round(offered)[0] or None,
        "rounds": study.rounds if study else None,
    }


def awaiting_approval(site: Site) -> list[OfferedStudy]:
    offers = last_offers(site)
    return [each for each, state in offers if state in ("waiting", "running") and not each.approved]


def approve(
    site: Site,
    number: int | None,
    digest: str | None = None,
    *,
    by: str | None = None,
    until: date | None = None,
) -> OfferedStudy:
    """The study with that number, or the only one that waits, if its hash begins as given.

    It holds to the end of the day `until`, by this machine's clock.
    """
    if until and not date.today() <= until < date(3000, 1, 1):
        raise InputError(f"--until {until}: give today or a later day, as YYYY-MM-DD.")
    chosen = _chosen(site, number, digest, awaiting_approval(site), "waiting for approval")
    decline_if(chosen.objections, chosen.id)
    end = datetime.combine(until, time(23, 59, 59)).astimezone() if until else None
    chosen.approve(by=by, until=end)
    return chosen


def undo_approval(
    site: Site, number: int | None, digest: str | None = None, *, by: str | None = None
) -> OfferedStudy:
    """The study with that number, or the only approved one that has not ended."""
    offers = last_offers(site)
    going = [each for each, state in offers if state not in ("done", "failed") and each.approved]
    chosen = _chosen(site, number, digest, going, "approved and not yet over")
    chosen.undo_approval(by=by)
    return chosen


def _chosen(
    site: Site, number: int | None, digest: str | None, likely: list[OfferedStudy], how: str
) -> OfferedStudy:
    candidates = likely if number is None else [o for o, _ in last_offers(site) if o.id == number]
    if not candidates:
        lacking = f"no study is {how}" if number is None else f"no study {number} is on offer"
        raise InputError(
            f"{site.path}: {lacking}. Studies arrive while `nasion site run` is running; see "
            "`nasion site status`."
        )
    if len(candidates) > 1:
        listed = ", ".join(f"{each.id} ({each.plan.study.name})" for each in candidates)
        raise InputError(f"Several studies are {how}: {listed}. Add the number of one.")
    chosen = candidates[0]
    if digest is not None and not chosen.plan.study.digest.startswith(
        digest.strip().lower() or "-"
    ):
        raise InputError(
            f"Study {chosen.id} does not have the hash {digest}: it is not the one that was "
            f"reviewed. Read it again with `nasion site status {site.path}`."
        )
    return chosen
