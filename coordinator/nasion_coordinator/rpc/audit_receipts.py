"""The coordinator's end of the audit: keeping the sites' heads, and checking its own log."""

import logging
from collections import Counter

from google.protobuf.message import DecodeError

from nasion_coordinator.rpc.admission import Caller
from nasion_coordinator.state.folder import Folder
from nasion_protos.trust.audit_log import Verdict, verify
from nasion_protos.trust.signatures import BadSignature, is_signed_by
from nasion_protos.v1 import federation_pb2 as wire

log = logging.getLogger(__name__)

_LONGEST_SIGNED_HEAD = 4096


def lodge(folder: Folder, caller: Caller, signed: wire.Signed, own: wire.Head) -> wire.Signed:
    """Keep a site's head for good, and give it a receipt that holds the coordinator's `own`."""
    try:
        head = wire.Head.FromString(signed.content)
    except DecodeError:
        raise BadSignature("it is no head") from None
    if (
        signed.ByteSize() > _LONGEST_SIGNED_HEAD
        or head.entries >= 2**62
        or not is_signed_by(caller.certificate, "head", signed.content, signed.signature)
    ):
        raise BadSignature("it is not signed by this site")
    if head.entries < (before := folder.store.longest_lodged(caller.name)):
        log.warning("The audit log of %s has shrunk from %d lines.", caller.name, before)
        folder.record("a site's log has shrunk", site=caller.name)
    lodgement = wire.Lodgement(site_head=signed, coordinator_head=own)
    receipt = folder.signer.signed("lodgement", lodgement.SerializeToString())
    folder.store.lodge(caller.name, caller.key, head.entries, receipt.SerializeToString())
    return receipt


def audit(folder: Folder) -> tuple[Verdict, Counter[str]]:
    """The coordinator's log, against the heads that it has given to sites."""
    heads = (
        wire.Lodgement.FromString(wire.Signed.FromString(receipt).content).coordinator_head
        for receipt in folder.store.lodgements()
    )
    kinds = Counter[str]()
    verdict = verify(folder.log.path, heads, lambda entry: kinds.update([entry["kind"]]))
    return verdict, kinds
