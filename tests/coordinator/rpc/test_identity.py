"""Who can do what, at a real coordinator process on loopback."""

import os
import stat
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import grpc
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from grpc import StatusCode

from nasion_coordinator.admin import actions
from nasion_coordinator.rpc.admission import MOST_OPEN_CALLS, RateLimit
from nasion_coordinator.state.authority import fingerprint, new_authority, read_authority
from nasion_coordinator.state.folder import create_folder
from nasion_edge.site.agent import run_site
from nasion_edge.site.connection.diagnosis import diagnose
from nasion_edge.site.connection.joining import join
from nasion_edge.site.connection.link import open_channel
from nasion_edge.site.state.folder import AUDIT, CERTIFICATE, KEY, read_identity
from nasion_protos.base.errors import InputError
from nasion_protos.trust.keys import certificate_pem, key_bytes, key_fingerprint, new_key
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.v1 import federation_pb2_grpc as stubs
from tests.support.commands import nasion
from tests.support.federations import federation, free_port
from tests.support.relays import relay_that_stalls_once

FEDERATION_CALLS = {m.name for m in wire.DESCRIPTOR.services_by_name["Federation"].methods}


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    with federation(tmp_path_factory.mktemp("federation")) as real:
        real.wait_for(lambda: "Listening" in real.log("coordinator"))
        yield real


def invite(real, name):
    return actions.invite(real.folder, name, 1)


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
            "TakeSteps": lambda: list(stub.TakeSteps(iter([]), timeout=60)),
            "SumSecurely": lambda: list(stub.SumSecurely(iter([]), timeout=60)),
            "Renew": lambda: stub.Renew(wire.RenewRequest(), timeout=60),
            "LodgeHead": lambda: stub.LodgeHead(wire.Signed(), timeout=60),
            "FetchLodgements": lambda: list(stub.FetchLodgements(wire.LodgementsRequest())),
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
        "TakeSteps": StatusCode.FAILED_PRECONDITION,
        "SumSecurely": StatusCode.FAILED_PRECONDITION,
        "Renew": StatusCode.OK,
        "LodgeHead": StatusCode.INVALID_ARGUMENT,
        "FetchLodgements": StatusCode.OK,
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
    reason = diagnose(real.folder.settings.address, other, other).message
    assert "its certificate is not this federation's" in reason


def test_a_site_joins_although_its_first_connection_stalls(real, tmp_path):
    with relay_that_stalls_once(real.folder.settings.port) as address:
        site = joined(replace(invite(real, "remote"), address=address), tmp_path / "site")
    assert answers(channel_of(real, site))["AwaitWork"] == StatusCode.OK
    assert site.audit_path.read_text().count("request to join") == 2


def test_a_site_tries_to_join_only_once_if_nothing_listens(real, tmp_path):
    invitation = replace(invite(real, "early"), address=f"127.0.0.1:{free_port()}")
    with pytest.raises(InputError, match=r"nothing listens there.*join again"):
        joined(invitation, tmp_path / "site")
    assert (tmp_path / "site" / AUDIT).read_text().count("request to join") == 1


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
    actions.revoke(real.folder, "unsure")
    for invitation in (replaced, revoked):
        with pytest.raises(InputError, match="withdrawn or replaced"):
            joined(invitation, tmp_path / "site")


def test_a_revoked_site_gets_only_its_receipts_and_nothing_once_its_name_is_enrolled_anew(
    real, tmp_path
):
    old = joined(invite(real, "leaver"), tmp_path / "old")
    with pytest.raises(InputError, match="already joined"):
        invite(real, "Leaver")
    nasion("coordinator", "revoke", real.coordinator, "leaver")
    found = answers(channel_of(real, old))
    assert found.pop("FetchLodgements") == StatusCode.OK
    assert set(found.values()) == {StatusCode.PERMISSION_DENIED}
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


def waiting_call(stub):
    request = wire.AwaitWorkRequest(
        known_tag=stub.AwaitWork(wire.AwaitWorkRequest()).tag, wait_s=25
    )
    return lambda: stub.AwaitWork.future(request)


def test_revoking_ends_a_call_that_is_open(real, tmp_path):
    with channel_of(real, joined(invite(real, "connected"), tmp_path / "site")) as channel:
        call = waiting_call(stub := stubs.FederationStub(channel))()
        stub.SendHeartbeat(wire.Heartbeat())  # once it is answered, the call before it is open
        actions.revoke(real.folder, "connected")
        assert call.exception().details() == "this certificate has been revoked"


def with_certificate_for(real, site, life):
    key = read_identity(site).signer.key.public_key()
    certificate = real.folder.authority().certify_site(site.name, key, life)
    (site.path / CERTIFICATE).write_bytes(certificate_pem(certificate))
    real.folder.store.renew(key_fingerprint(certificate), certificate_pem(certificate))
    return certificate


def test_an_expired_site_is_shut_out_even_on_an_open_connection_and_can_join_again(real, tmp_path):
    site = joined(invite(real, "sleeper"), tmp_path / "site")
    old = with_certificate_for(real, site, timedelta(seconds=4))
    with channel_of(real, site) as channel:
        stub = stubs.FederationStub(channel)
        stub.SendHeartbeat(wire.Heartbeat())
        real.wait_for(lambda: datetime.now(UTC) > old.not_valid_after_utc + timedelta(seconds=1))
        assert "has expired" in stub.SendHeartbeat.future(wire.Heartbeat()).exception().details()
    assert StatusCode.OK not in answers(channel_of(real, site)).values()
    reason = diagnose(site.coordinator, authority_of(real), certificate_pem(old)).message
    assert "certificate has expired" in reason

    site.ledger_path.write_text("what was spent")
    joined(invite(real, "sleeper"), site.path)
    assert answers(channel_of(real, site))["AwaitWork"] == StatusCode.OK
    assert key_fingerprint(read_identity(site).signer.certificate) != key_fingerprint(old)
    assert site.ledger_path.read_text() == "what was spent"


def test_a_certificate_renews_itself_at_half_its_life_and_keeps_its_key(real, tmp_path):
    site = joined(invite(real, "renewer"), real.root / "renewer")
    old = with_certificate_for(real, site, timedelta(seconds=12))
    real.run("renewer")
    real.wait_for(lambda: "Renewed" in real.log("renewer"))
    real.kill("renewer")
    new = read_identity(site).signer.certificate
    assert key_fingerprint(new) == key_fingerprint(old)
    assert new.not_valid_after_utc - old.not_valid_after_utc > timedelta(days=360)
    assert answers(channel_of(real, site))["AwaitWork"] == StatusCode.OK


def test_a_site_cannot_pose_as_another_with_a_certificate_in_that_name(real, tmp_path):
    victim, poser = (joined(invite(real, name), tmp_path / name) for name in ("victim", "poser"))
    key = read_identity(poser).signer.key
    borrowed = (victim.path / CERTIFICATE).read_bytes()
    renamed = certificate_pem(real.folder.authority().certify_site("victim", key.public_key()))
    for certificate in (borrowed, renamed):
        assert StatusCode.OK not in answers(channel_as(real, key_bytes(key), certificate)).values()


def test_enrolment_and_open_calls_are_limited(real, tmp_path):
    invitation = invite(real, "eager")
    with channel_as(real, key_bytes(invitation.key), certificate_pem(invitation.certificate)) as to:
        enrol = stubs.EnrolmentStub(to).Enrol
        codes = [enrol.future(wire.EnrolRequest()).exception().code() for _ in range(7)]
    assert codes == [StatusCode.INVALID_ARGUMENT] * 6 + [StatusCode.RESOURCE_EXHAUSTED]

    with channel_of(real, joined(invite(real, "eager"), tmp_path / "site")) as channel:
        start = waiting_call(stub := stubs.FederationStub(channel))
        calls = [start() for _ in range(MOST_OPEN_CALLS + 3)]
        real.wait_for(lambda: sum(call.done() for call in calls) >= 3)
        assert {c.code() for c in calls if c.done()} == {StatusCode.RESOURCE_EXHAUSTED}
        for call in calls:
            call.cancel()
        real.wait_for(lambda: not stub.SendHeartbeat.future(wire.Heartbeat()).exception())
        large = stub.AwaitWork.future(wire.AwaitWorkRequest(known_tag=bytes(3 * 2**20)))
        assert large.exception().code() == StatusCode.RESOURCE_EXHAUSTED


def test_a_caller_gets_its_burst_and_then_its_rate_whatever_others_do():
    limit = RateLimit(per_second=2, burst=3)
    assert [limit.allows("a", 0) for _ in range(4)] == [True, True, True, False]
    assert limit.allows("b", 0)
    assert [limit.allows("a", 1) for _ in range(3)] == [True, True, False]


def test_a_hospitals_own_subordinate_authority_can_run_the_federation(tmp_path):
    root, key, now = new_authority(), rsa.generate_private_key(65537, 2048), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=EEG issuing CA,O=Hospital")
    own = x509.CertificateBuilder(
        root.certificate.subject, name, key.public_key(), 7, now, now + timedelta(days=30)
    )
    own = own.add_extension(x509.BasicConstraints(True, 0), True).sign(root.key, hashes.SHA256())
    files = tmp_path / "chain.pem", tmp_path / "ca.key"
    files[0].write_bytes(certificate_pem(root.certificate) + certificate_pem(own))
    files[1].write_bytes(key_bytes(key))
    with federation(tmp_path / "run", init=["--authority", *files]) as real:
        site = joined(invite(real, "north"), tmp_path / "site")
        assert answers(channel_of(real, site))["Renew"] == StatusCode.OK
    certificate = read_identity(site).signer.certificate
    certificate.verify_directly_issued_by(own)
    assert certificate.not_valid_after_utc <= own.not_valid_after_utc

    files[1].write_bytes(key_bytes(new_key()))
    with pytest.raises(InputError, match="give the right pair"):
        read_authority(*files)
