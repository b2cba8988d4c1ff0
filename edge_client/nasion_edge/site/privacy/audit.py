"""Lodging the head of the site's audit log with the coordinator, and checking the log."""

import base64
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import grpc
from google.protobuf.message import DecodeError

from nasion_edge.site.connection.link import Link, connected
from nasion_edge.site.state.folder import Identity, Site, read_identity
from nasion_protos.base.errors import InputError
from nasion_protos.trust.audit_log import Entry, Verdict, verify
from nasion_protos.trust.keys import role_and_name
from nasion_protos.trust.signatures import BadSignature, signer_of
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire.tensors import TransferError
from nasion_protos.wire.transport import RECEIPTS_BY_NAME

_RECEIPTS = "audit.receipts"


def send_log_head(site: Site, identity: Identity, link: Link) -> None:
    head = identity.signer.signed("head", link.log.add(durable=True).SerializeToString())
    try:
        receipt = link.ask("LodgeHead", "head of this log", head)
        if _lodgement(receipt, identity).site_head != head:
            raise BadSignature("it is for another head")
    except grpc.RpcError as error:
        if error.code() == grpc.StatusCode.RESOURCE_EXHAUSTED:
            return  # the next round's head covers these lines too
        raise
    except (BadSignature, DecodeError) as error:
        raise TransferError(f"its receipt for this site's log is void: {error}") from None
    with (site.path / _RECEIPTS).open("ab") as file:
        file.write(b"\n" + base64.b64encode(receipt.SerializeToString()))


@dataclass(frozen=True)
class Audit:
    verdict: Verdict
    asked_coordinator: bool
    """If not, only the receipts in the site's own folder vouch for the log."""
    coordinator_verdict: Verdict | None
    covers_earlier_keys: bool
    """Whether the coordinator also gave the receipts from before the site last joined."""


def audit(
    site: Site,
    each: Callable[[Entry], object],
    *,
    offline: bool = False,
    coordinator_log: Path | None = None,
) -> Audit:
    identity = read_identity(site)
    fetched, by_name = (None, False) if offline else _fetched_receipts(site, identity)
    lodgements = [*_sound([*_kept_receipts(site), *(fetched or ())], identity)]
    heads = [wire.Head.FromString(each.site_head.content) for each in lodgements]
    theirs = None
    if coordinator_log is not None:
        if not coordinator_log.is_file():
            raise InputError(
                f"{coordinator_log}: no such file. Give the coordinator's audit.jsonl."
            )
        theirs = verify(coordinator_log, [each.coordinator_head for each in lodgements], id)
    return Audit(verify(site.audit_path, heads, each), fetched is not None, theirs, by_name)


def _lodgement(receipt: wire.Signed, identity: Identity) -> wire.Lodgement:
    signer_of(receipt, "lodgement", identity.authority, "coordinator")
    lodgement = wire.Lodgement.FromString(receipt.content)
    own = signer_of(lodgement.site_head, "head", identity.authority, "site")
    if role_and_name(own)[1].casefold() != role_and_name(identity.signer.certificate)[1].casefold():
        raise BadSignature("it is another site's")
    return lodgement


def _sound(receipts: Iterable[bytes], identity: Identity) -> Iterable[wire.Lodgement]:
    """One that is torn or forged vouches for nothing, and accuses nobody."""
    for receipt in dict.fromkeys(receipts):
        try:
            yield _lodgement(wire.Signed.FromString(receipt), identity)
        except (BadSignature, DecodeError):
            continue


def _kept_receipts(site: Site) -> Iterable[bytes]:
    file = site.path / _RECEIPTS
    for line in file.read_bytes().split() if file.exists() else ():
        try:
            yield base64.b64decode(line)
        except ValueError:
            continue


def _fetched_receipts(site: Site, identity: Identity) -> tuple[list[bytes] | None, bool]:
    with connected(site, identity) as link:
        try:
            request = wire.LodgementsRequest()
            found = link.ask("FetchLodgements", "request for receipts", request, timeout=120)
            receipts = [receipt.SerializeToString() for receipt in found]
            return receipts, RECEIPTS_BY_NAME in found.trailing_metadata()
        except (grpc.RpcError, PermissionError):  # an auditor may have a read-only copy
            return None, False
