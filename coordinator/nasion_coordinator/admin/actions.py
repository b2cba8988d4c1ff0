"""What a study lead does to a coordinator's folder, whether or not it is being served."""

import time
from collections.abc import Sequence
from datetime import timedelta

from nasion_coordinator.state.authority import fingerprint
from nasion_coordinator.state.folder import Folder
from nasion_coordinator.state.model_registry import find_study
from nasion_coordinator.state.store import StudyRecord
from nasion_protos.base.errors import InputError, suggest
from nasion_protos.base.files import write_whole
from nasion_protos.study.plan import Plan
from nasion_protos.study.protections import FEWEST_SITES, secured
from nasion_protos.study.schema import Study
from nasion_protos.trust.keys import Invitation, new_key
from nasion_protos.trust.site_names import check_site_name
from nasion_protos.wire.fixed_point import SITE_LIMIT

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


def _site_named(folder: Folder, site: str) -> str:
    if (found := folder.store.site_by("name", site)) is None:
        names = [record.name for record in folder.store.sites()]
        advice = suggest(site, names) if names else "None has been invited."
        raise InputError(f'{folder.path}: no site is named "{site}". {advice}')
    return found.name


def revoke(folder: Folder, site: str) -> None:
    folder.record("site revoked", site=_site_named(folder, site))
    folder.store.revoke(site)


def submit(
    folder: Folder, plan: Plan, earlier_model: bytes | None = None, only: Sequence[str] = ()
) -> StudyRecord:
    """Queue a study. Whether its sums are secure is settled now, since sites approve that.

    If `only` names any sites, no other learns of it.
    """
    named = sorted({_site_named(folder, site) for site in only})
    sites = len(named) or sum(site.is_known(time.time()) for site in folder.store.sites())
    plan = plan.model_copy(update={"study": secured(plan.study, sites)})
    if named:
        _require_enough(plan.study, named)
    if plan.study.start_from and earlier_model:
        write_whole(folder.start_path(plan.study.start_from), earlier_model)
    restricted = {"sites": named} if named else {}
    folder.record("study submitted", name=plan.study.name, sha256=plan.study.digest, **restricted)
    return find_study(folder, str(folder.store.submit(plan, named)))


def _require_enough(study: Study, named: Sequence[str]) -> None:
    fewest = max(study.federation.min_sites, FEWEST_SITES * bool(study.privacy.secure_aggregation))
    if len(named) < fewest:
        raise InputError(
            f"The study needs {fewest} sites, but --site names {len(named)}. Name more, or change "
            "federation.min_sites or privacy.secure_aggregation."
        )
    for target in study.adaptation.targets:
        if target.casefold() not in map(str.casefold, named):
            raise InputError(f"The study waits for its target {target}. Add --site {target}.")


def share(folder: Folder, study: str, site: str, *, undo: bool = False) -> StudyRecord:
    """Give a study's models, and those of its later repeats, to a site that had no part in it."""
    record, site = find_study(folder, study), _site_named(folder, site)
    if undo and site.casefold() in folder.store.audiences()[record.id].member:
        raise InputError(
            f"{site} took part in study {record.id}, and so gets its models. To shut it out, run "
            f"`nasion coordinator revoke {folder.path} {site}`."
        )
    folder.record(
        "models no longer shared" if undo else "models shared", study=record.id, site=site
    )
    for each in folder.store.studies():
        is_repeat = each.id > record.id and each.not_before and each.plan_json == record.plan_json
        if each.id == record.id or is_repeat:
            (folder.store.unshare if undo else folder.store.share)(each.id, site)
    return record


def cancel(folder: Folder, study: str) -> StudyRecord:
    record = _open_study(folder, study, "cancel")
    folder.record("study cancelled", study=record.id)
    folder.store.fail(record.id, "Cancelled.")
    return record


def set_paused(folder: Folder, study: str, *, paused: bool) -> StudyRecord:
    """The open round is dropped, and taken again on resuming. Meanwhile the next study runs."""
    record = _open_study(folder, study, "pause" if paused else "resume")
    folder.record("study paused" if paused else "study resumed", study=record.id)
    folder.store.set_paused(record.id, paused)
    return record


def _open_study(folder: Folder, wanted: str, verb: str) -> StudyRecord:
    record = find_study(folder, wanted)
    if not record.is_open:
        raise InputError(f"Study {record.id} has already ended, so there is nothing to {verb}.")
    return record
