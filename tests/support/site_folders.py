"""A site's folder with an identity and synthetic EEG, but no coordinator."""

import json

from nasion.simulation.studies import load_study, plan_for
from nasion_coordinator.aggregation.round import Round, first_checkpoint
from nasion_coordinator.state.authority import new_authority
from nasion_edge.site.state.folder import AUTHORITY, CERTIFICATE, KEY, SETTINGS, open_site
from nasion_edge.site.state.offers import remember_offer
from nasion_edge.site.work.participation import Participation
from nasion_protos.base.files import write_whole
from nasion_protos.trust.keys import certificate_pem, key_bytes, new_key
from tests.support.synthetic_sites import write_site

FEDERATION = new_authority()
LABELS = ["C3-P3", "C4-P4"]


def new_site(path, subjects=2, name="north"):
    write_site(path / "data", LABELS, 128, subjects=subjects, seed=1, duration_s=60)
    key = new_key()
    write_whole(path / KEY, key_bytes(key))
    write_whole(
        path / CERTIFICATE, certificate_pem(FEDERATION.certify_site(name, key.public_key()))
    )
    write_whole(path / AUTHORITY, certificate_pem(FEDERATION.certificate))
    return with_policy(path)


def with_policy(path, *lines):
    settings = 'coordinator = "127.0.0.1:1"', 'data = "data"', "[policy]", *lines
    write_whole(path / SETTINGS, "\n".join(settings))
    return open_site(path)


def offer(site, *overrides, number=1):
    plan = plan_for(load_study("seizure", overrides=overrides))
    return remember_offer(site, number, plan.model_dump_json())


def listed(*offers, state="waiting"):
    """As if the running site had just heard of them. Returns the last."""
    studies = {offered.folder.name: state for offered in offers}
    offers[0].site.status_path.write_text(json.dumps({"studies": studies}))
    return offers[-1]


def taking_part(site, *overrides, number=1):
    """A site that has just started, and what round 1 would send it."""
    from nasion_models.classifier import build_classifier, weights_of

    participation = Participation(offer(site, *overrides, number=number))
    plan = participation.offered.plan
    zeroth = Round(plan, first_checkpoint(plan, weights_of(build_classifier(plan))))
    zeroth.add(site.name, participation.trainer().sums())
    return participation, Round(plan, zeroth.close()).broadcast
