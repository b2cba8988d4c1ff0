"""`nasion site join`: trading an invitation for a certificate."""

from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import grpc
import tomli_w
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding

from nasion_edge.site.connection.diagnosis import diagnose
from nasion_edge.site.connection.link import CALL_TIMEOUT_S, entry_for, open_channel
from nasion_edge.site.state.folder import (
    AUDIT,
    AUTHORITY,
    CERTIFICATE,
    KEY,
    SETTINGS,
    Site,
    open_site,
    read_certificate,
    read_key,
)
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import (
    make_private_folder,
    replace_file,
    restrict_to_owner,
    write_whole,
)
from nasion_protos.trust.audit_log import AuditLog
from nasion_protos.trust.keys import (
    Invitation,
    Key,
    certificate_pem,
    key_bytes,
    key_fingerprint,
    new_key,
    parse_invitation,
    role_and_name,
)
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.v1 import federation_pb2_grpc as stubs

# The first is short, so that a fault is named soon. A link that loses packets can need longer.
_TIMEOUTS_S = (CALL_TIMEOUT_S / 2, CALL_TIMEOUT_S, 2 * CALL_TIMEOUT_S)
_ASK_AGAIN = "Ask the study lead for a new one (`nasion coordinator invite`)."
_HINTS = """# To limit the work on features:  cores = 2  and  cache_gb = 50

[policy]
# Rules that no study overrides. `nasion site policy` lists and changes them, for example:
#   require_secure_aggregation = true
#   max_epsilon = 8.0
#   withdrawn = ["p017"]

[channels]
# Channels whose labels name no electrode, for example:  "Ch1" = "Fp1"

[recordings]
# What the files do not say themselves: unit, rate_hz, labels, subject_pattern
"""


def join(path: Path, line: str, data: Path, *, auto_approve: bool) -> Site:
    """A site that was revoked, or whose certificate expired, joins again in its own folder.

    It gets a new key, and keeps its settings, its ledger and its audit log.
    """
    invitation = parse_invitation(line)
    again = (path / SETTINGS).exists()
    if again and not _is_for(path, invitation):
        raise InputError(
            f"{path}: this site has already joined. Start it with `nasion site run {path}`, "
            "or choose a new folder."
        )
    if not data.is_dir():
        raise InputError(
            f"--data {data}: no such folder. Give the one that holds the recordings; "
            "if there are none yet, make it first."
        )
    expires = invitation.certificate.not_valid_after_utc
    if expires < datetime.now(UTC):
        raise InputError(f"The invitation expired on {expires:%Y-%m-%d at %H:%M} UTC. {_ASK_AGAIN}")

    # Saved first and reused: if the reply is lost, only this key can ask for it again.
    make_private_folder(path)
    restrict_to_owner(path)
    key_file = path / KEY.with_suffix(".next" if again else KEY.suffix)
    if not key_file.exists():
        write_whole(key_file, key_bytes(new_key()), private=True)
    certificate = _enrol(invitation, read_key(key_file), AuditLog(path / AUDIT))
    write_whole(path / CERTIFICATE, certificate)
    write_whole(path / AUTHORITY, certificate_pem(invitation.authority))
    if again:
        replace_file(key_file, path / KEY)
        return open_site(path)
    settings = {
        "format": 1,
        "coordinator": invitation.address,
        "data": str(data.absolute()),
        "auto_approve": auto_approve,
    }
    write_whole(path / SETTINGS, tomli_w.dumps(settings) + _HINTS)
    return open_site(path)


def _is_for(path: Path, invitation: Invitation) -> bool:
    """A damaged certificate says nothing. A new folder would lose the ledger and the policy."""
    name, trusted = invitation.site, invitation.authority
    with suppress(InputError, FileNotFoundError):
        name = role_and_name(read_certificate(path / CERTIFICATE))[1]
    with suppress(InputError, FileNotFoundError):
        trusted = read_certificate(path / AUTHORITY)
    is_same_authority = key_fingerprint(trusted) == key_fingerprint(invitation.authority)
    return is_same_authority and name.casefold() == invitation.site.casefold()


def _enrol(invitation: Invitation, key: Key, log: AuditLog) -> bytes:
    request = x509.CertificateSigningRequestBuilder(x509.Name([])).sign(key, hashes.SHA256())
    message = wire.EnrolRequest(signing_request=request.public_bytes(Encoding.PEM))
    authority, own = certificate_pem(invitation.authority), certificate_pem(invitation.certificate)
    for timeout_s in _TIMEOUTS_S:
        log.add(entry_for("request to join", message), durable=True)
        with open_channel(invitation.address, authority, key_bytes(invitation.key), own) as channel:
            try:
                # Waits, since the coordinator may have been started a moment ago.
                enrol = stubs.EnrolmentStub(channel).Enrol
                return enrol(message, timeout=timeout_s, wait_for_ready=True).certificate
            except grpc.RpcError as error:
                _raise_if_refused(error)
        diagnosis = diagnose(invitation.address, authority, own)
        if diagnosis.found_fault:
            break
    raise InputError(f"{diagnosis.message} Then join again with the same invitation.")


def _raise_if_refused(error: grpc.RpcError) -> None:
    if error.code() == grpc.StatusCode.PERMISSION_DENIED:
        raise InputError(f"The invitation was refused: {error.details()}. {_ASK_AGAIN}") from None
    if error.code() == grpc.StatusCode.RESOURCE_EXHAUSTED:
        raise InputError("This invitation was tried too often. Wait a minute.") from None
