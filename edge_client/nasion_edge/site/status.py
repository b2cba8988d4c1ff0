"""`nasion site status` and `nasion site approve`."""

from typing import Any

from nasion_edge.site.state.folder import CERTIFICATE, Site, read_certificate, read_notes
from nasion_edge.site.state.offers import Offered, last_offers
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


def _study_status(offered: Offered, state: str) -> dict[str, Any]:
    try:
        study = offered.plan.study
    except InputError:
        study = None
    return {
        "id": offered.id,
        "name": study.name if study else None,
        "digest": study.digest if study else None,
        "state": state,
        "objections": offered.objections if study else [],
        "approved": offered.approved,
        "model_round": kept_round(offered)[0] or None,
        "rounds": study.rounds if study else None,
    }


def awaiting_approval(site: Site) -> list[Offered]:
    offers = last_offers(site)
    return [each for each, state in offers if state in ("waiting", "running") and not each.approved]


def approve(site: Site, number: int | None, digest: str | None = None) -> Offered:
    """The study with that number, or the only one that waits, if its hash begins as given."""
    if number is None:
        candidates = awaiting_approval(site)
    else:
        candidates = [offered for offered, _ in last_offers(site) if offered.id == number]
    if not candidates:
        raise InputError(
            f"{site.path}: {'no study' if number is None else f'no study {number}'} awaits "
            "approval. Studies arrive while `nasion site run` is running; see `nasion site status`."
        )
    if len(candidates) > 1:
        listed = ", ".join(f"{each.id} ({each.plan.study.name})" for each in candidates)
        raise InputError(f"Several studies await approval: {listed}. Add the number of one.")
    chosen = candidates[0]
    if digest is not None and not chosen.plan.study.digest.startswith(
        digest.strip().lower() or "-"
    ):
        raise InputError(
            f"Study {chosen.id} does not have the hash {digest}: it is not the one that was "
            f"reviewed. Read it again with `nasion site status {site.path}`."
        )
    decline_if(chosen.objections, chosen.id)
    chosen.approve()
    return chosen
