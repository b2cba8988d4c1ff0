"""What a site refuses in a secure sum by itself, and what its audit then says."""

import pytest

from nasion_edge.site.state.folder import read_identity
from nasion_edge.site.work.participation import Participation
from nasion_edge.site.work.rounds import take_round
from nasion_protos.trust.keys import key_fingerprint
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire.tensors import TransferError
from tests.support.commands import nasion
from tests.support.lax_coordinator import WEIGHTS, secure_round
from tests.support.site_folders import new_site, offer, with_policy

NAMES = ["north", "south", "east", "west", "isle"]


@pytest.fixture
def sites(tmp_path):
    return [new_site(tmp_path / name, subjects=0, name=name) for name in NAMES]


def offers(sites, *overrides):
    return [offer(site, "privacy.secure_aggregation=true", *overrides) for site in sites]


def pinning(site, peers):
    keys = {each.name: key_fingerprint(read_identity(each).signer.certificate) for each in peers}
    return with_policy(site.path, *(f'peers.{name} = "{key}"' for name, key in keys.items()))


def audit_of(site):
    return nasion("site", "audit", site.path, "--offline").stdout


def test_sites_that_were_given_different_weights_make_no_sum(sites):
    pinned = [pinning(site, sites[:3]) for site in sites[:3]]
    zeros = {name: {"kernel": 0 * WEIGHTS["kernel"]} for name in ("south", "east")}
    is_summed, refusals = secure_round(offers(pinned), weights=zeros)
    assert not is_summed
    assert all("was given other weights than this site" in each for each in refusals.values())
    assert refusals
    assert "masked" not in pinned[0].audit_path.read_text()
    assert secure_round(offers(pinned)) == (True, {})


def test_a_site_refuses_a_sum_of_fewer_sites_than_the_study_promised(sites):
    is_summed, refusals = secure_round(offers(sites[:3], "federation.min_sites=5"))
    assert not is_summed
    assert "it has 3 sites, and takes 5" in " ".join(refusals.values())
    assert secure_round(offers(sites, "federation.min_sites=5")) == (True, {})


def test_a_site_refuses_a_sum_below_its_own_floor(sites):
    sites[0] = with_policy(sites[0].path, "min_sites_in_sum = 4")
    for present, unlabelled in [(sites[:3], ()), (sites, ("west", "isle"))]:
        is_summed, refusals = secure_round(offers(present), unlabelled=unlabelled)
        assert not is_summed
        assert "only 3 sites train (min_sites_in_sum)" in refusals["north"]
    assert secure_round(offers(sites[:4])) == (True, {})
    assert "can read only their sum over 4 sites or more" in audit_of(sites[0])


def test_the_audit_says_when_a_masked_update_was_the_only_one_in_its_sum(sites):
    assert secure_round(offers(sites[:3]), unlabelled=("south", "east")) == (True, {})
    shown = audit_of(sites[0])
    assert "can read only their sum" not in shown
    assert "only one site added something, so the coordinator could read" in shown


@pytest.mark.parametrize(
    ("action", "round"), [(wire.ACTION_TRAIN, 21), (wire.ACTION_TRAIN, 0), (wire.ACTION_SUM, 1)]
)
def test_a_round_that_the_study_does_not_have_is_refused_before_any_call(sites, action, round):
    participation = Participation(offer(sites[0], "federation.rounds=20"))
    with pytest.raises(TransferError, match="does not have"):
        take_round(None, None, participation, wire.StudyOffer(id=1, action=action, round=round))
