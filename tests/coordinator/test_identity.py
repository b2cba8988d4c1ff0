"""Who can do what, at a real coordinator process on loopback."""

import os
import stat
import time
from dataclasses import replace
from datetime import timedelta

import grpc
import pytest
from grpc import StatusCode

from nasion_coordinator import administration
from nasion_coordinator.authority import fingerprint, new_authority
from nasion_coordinator.folder import create_folder
from nasion_edge.site.agent import run_site
from nasion_edge.site.folder import CERTIFICATE, KEY
from nasion_edge.site.joining import join
from nasion_edge.site.link import open_channel, why_unreachable
from nasion_protos.errors import InputError
from nasion_protos.keys import certificate_pem, key_bytes, new_key
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.v1 import federation_pb2_grpc as stubs
from tests.commands import nasion
from tests.federations import federation, free_port

FEDERATION_CALLS = {m.name for m in wire.DESCRIPTOR.services_by_name["Federation"].methods}


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    with federation(tmp_path_factory.mktemp("federation")) as real:
        real.wait_for(lambda: "Listening" in real.log("coordinator"))
        yield real


def invite(real, name):
    return administration.invite(real.folder, name, 1)


def joined(invitation, path):
    return join(path, invitation.as_line(), path.parent, auto_approve=False)


def authority_of(real):
    return (real.coordinator / "authority.pem").read_bytes()


def channel_as(real, key, certificate):
    return open_channel(real.folder.settings.address, authority_of(real), key, certificate)


def channel_of(real, site):
    return channel_as(real, *((site.path / file).read_bytes() for file in (KEY, CERTIFICATE)))


def answers(channel):
    """The status with which each call of the API ends."""
    with channel:
        enrolment, stub = stubs.EnrolmentStub(channel), stubs.FederationStub(channel)
        calls = {
            "Enrol": lambda: enrolment.Enrol(wire.EnrolRequest(), timeout=60),
            "AwaitWork": lambda: stub.AwaitWork(wire.AwaitWorkRequest(), timeout=60),
            "SendHeartbeat": lambda: stub.SendHeartbeat(wire.Heartbeat(), timeout=60),
            "FetchWeights": lambda: list(stub.FetchWeights(wire.RoundId(), timeout=60)),
            "FetchModel": lambda: list(stub.FetchModel(wire.RoundId(), timeout=60)),
            "SendUpdate": lambda: stub.SendUpdate(iter([]), timeout=60),
        }
        assert calls.keys() == {"Enrol", *FEDERATION_CALLS}
        found = dict.fromkeys(calls, StatusCode.OK)
        for name, call in calls.items():
            try:
                call()
            except grpc.RpcError as error:
                found[name] = error.code()
        return found


def test_an_enrolled_site_is_served_but_cannot_enrol_another(real, tmp_path):
    assert answers(channel_of(real, joined(invite(real, "north"), tmp_path / "site"))) == {
        "Enrol": StatusCode.PERMISSION_DENIED,
        "AwaitWork": StatusCode.OK,
        "SendHeartbeat": StatusCode.OK,
        "FetchWeights": StatusCode.FAILED_PRECONDITION,
        "FetchModel": StatusCode.NOT_FOUND,
        "SendUpdate": StatusCode.FAILED_PRECONDITION,
    }


def test_a_client_without_tls_or_without_a_certificate_can_do_nothing(real):
    address, no_proxy = real.folder.settings.address, [("grpc.enable_http_proxy", 0)]
    for channel in (grpc.insecure_channel(address, no_proxy), channel_as(real, None, None)):
        assert set(answers(channel).values()) == {StatusCode.UNAVAILABLE}


def test_a_certificate_from_another_authority_can_do_nothing_even_in_a_sites_name(real, tmp_path):
    site, key = joined(invite(real, "south"), tmp_path / "site"), new_key()
    certificate = new_authority().certify_site(site.name, key.public_key())
    channel = channel_as(real, key_bytes(key), certificate_pem(certificate))
    assert set(answers(channel).values()) == {StatusCode.UNAVAILABLE}


def test_a_site_is_told_when_the_server_is_of_another_federation(real):
    other = certificate_pem(new_authority().certificate)
    reason = why_unreachable(real.folder.settings.address, other, other)
    assert "its certificate is not this federation's" in reason


def test_an_invitation_enrols_once_and_can_do_nothing_else_before_or_after(real, tmp_path):
    invitation = invite(real, "east")

    def other_answers():
        credentials = key_bytes(invitation.key), certificate_pem(invitation.certificate)
        found = answers(channel_as(real, *credentials))
        return {found[name] for name in FEDERATION_CALLS}

    assert other_answers() == {StatusCode.PERMISSION_DENIED}
    site = joined(invitation, tmp_path / "first")
    assert other_answers() == {StatusCode.PERMISSION_DENIED}
    again = ("site", "join", tmp_path / "second", invitation.as_line(), "--data", tmp_path)
    [message] = nasion(*again, expect=2).stderr.splitlines()
    assert "already been used. Ask the study lead for a new one" in message
    assert answers(channel_of(real, site))["AwaitWork"] == StatusCode.OK


def test_a_site_that_lost_the_reply_gets_the_same_certificate_again(real, tmp_path):
    invitation = invite(real, "west")
    site = joined(invitation, tmp_path / "site")
    issued = (site.path / CERTIFICATE).read_bytes()
    for file in (CERTIFICATE, "site.toml"):
        (site.path / file).unlink()
    assert (joined(invitation, site.path).path / CERTIFICATE).read_bytes() == issued


def test_an_expired_invitation_is_refused_by_the_site_and_by_the_coordinator(real, tmp_path):
    invitation = invite(real, "late")
    past = real.folder.authority().certify_invitation("late", invitation.key, timedelta(hours=-1))
    with pytest.raises(InputError, match=r"expired on .* Ask the study lead"):
        joined(replace(invitation, certificate=past), tmp_path / "site")
    real.folder.store.invite("late", fingerprint(invitation.certificate), time.time() - 1)
    with pytest.raises(InputError, match=r"it has expired\. Ask the study lead"):
        joined(invitation, tmp_path / "site")


def test_a_replaced_or_revoked_invitation_is_refused(real, tmp_path):
    replaced, revoked = invite(real, "unsure"), invite(real, "unsure")
    administration.revoke(real.folder, "unsure")
    for invitation in (replaced, revoked):
        with pytest.raises(InputError, match="withdrawn or replaced"):
            joined(invitation, tmp_path / "site")


def test_a_revoked_site_can_do_nothing_even_once_its_name_is_enrolled_anew(real, tmp_path):
    old = joined(invite(real, "leaver"), tmp_path / "old")
    with pytest.raises(InputError, match="already joined"):
        invite(real, "Leaver")
    nasion("coordinator", "revoke", real.coordinator, "leaver")
    assert set(answers(channel_of(real, old)).values()) == {StatusCode.PERMISSION_DENIED}
    [message] = nasion("site", "run", old.path, expect=1).stderr.splitlines()
    assert "has been revoked. Ask the study lead" in message

    new = joined(invite(real, "leaver"), tmp_path / "new")
    assert answers(channel_of(real, new))["AwaitWork"] == StatusCode.OK
    assert set(answers(channel_of(real, old)).values()) == {StatusCode.PERMISSION_DENIED}


@pytest.mark.skipif(os.name != "posix", reason="Windows has no permission bits")
def test_every_key_is_readable_by_its_owner_only(real, tmp_path):
    site = joined(invite(real, "private"), tmp_path / "site")
    files = [path for top in (real.coordinator, site.path) for path in top.rglob("*.*")]
    # Not SQLite's own files: closing one would drop this process's locks on it.
    keys = [f for f in files if "sqlite" not in f.name and b"PRIVATE KEY" in f.read_bytes()]
    modes = {key.name: stat.S_IMODE(key.stat().st_mode) for key in keys}
    assert modes == {"authority.key": 0o600, "site.key": 0o600}


@pytest.mark.parametrize("name", ["site.key", "authority.pem"])
def test_a_damaged_identity_is_named_before_the_site_dials(real, tmp_path, name):
    site = joined(invite(real, f"damaged-{name}"), tmp_path / "site")
    (site.path / "identity" / name).write_text("-----BEGIN torn")
    with pytest.raises(InputError, match=f"{name}: damaged"):
        run_site(site)


def test_an_unreachable_coordinator_gets_one_message_and_spends_no_invitation(real, tmp_path):
    invitation = invite(real, "early")
    astray = replace(invitation, address=f"127.0.0.1:{free_port()}").as_line()
    result = nasion("site", "join", tmp_path / "site", astray, "--data", tmp_path, expect=2)
    [message] = result.stderr.splitlines()
    assert "nothing listens there. Start `nasion coordinator serve`" in message
    assert joined(invitation, tmp_path / "site").name == "early"


def test_a_second_server_is_refused_on_the_folder_and_on_the_port(real, tmp_path):
    [message] = nasion("coordinator", "serve", real.coordinator, expect=1).stderr.splitlines()
    assert "another coordinator is serving this folder" in message
    create_folder(tmp_path, ["127.0.0.1"], real.folder.settings.port, None)
    [message] = nasion("coordinator", "serve", tmp_path, expect=1).stderr.splitlines()
    assert "the port is taken" in message
