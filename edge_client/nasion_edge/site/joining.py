"""`nasion site join`: trading an invitation for a certificate."""

from datetime import UTC, datetime
from pathlib import Path

import grpc
import tomli_w
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding

from nasion_edge.site.folder import AUTHORITY, CERTIFICATE, KEY, SETTINGS, Site, open_site, read_key
from nasion_edge.site.link import CALL_TIMEOUT_S, open_channel, why_unreachable
from nasion_protos.errors import InputError
from nasion_protos.files import write_whole
from nasion_protos.keys import (
    Invitation,
    Key,
    certificate_pem,
    key_bytes,
    new_key,
    parse_invitation,
)
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.v1 import federation_pb2_grpc as stubs

_ASK_AGAIN = "Ask the study lead for a new one (`nasion coordinator invite`)."
_HINTS = """
# Channels whose labels name no electrode, for example:  "Ch1" = "Fp1"
[channels]

# What the files do not say themselves: unit, rate_hz, labels, subject_pattern
[recordings]
"""


def join(path: Path, line: str, data: Path, *, auto_approve: bool) -> Site:
    invitation = parse_invitation(line)
    if (path / SETTINGS).exists():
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
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not (path / KEY).exists():
        write_whole(path / KEY, key_bytes(new_key()), private=True)
    certificate = _enrol(invitation, read_key(path / KEY))
    write_whole(path / CERTIFICATE, certificate)
    write_whole(path / AUTHORITY, certificate_pem(invitation.authority))
    settings = {
        "format": 1,
        "coordinator": invitation.address,
        "data": str(data.absolute()),
        "auto_approve": auto_approve,
    }
    write_whole(path / SETTINGS, tomli_w.dumps(settings) + _HINTS)
    return open_site(path)


def _enrol(invitation: Invitation, key: Key) -> bytes:
    request = x509.CertificateSigningRequestBuilder(x509.Name([])).sign(key, hashes.SHA256())
    message = wire.EnrolRequest(signing_request=request.public_bytes(Encoding.PEM))
    authority, own = certificate_pem(invitation.authority), certificate_pem(invitation.certificate)
    with open_channel(invitation.address, authority, key_bytes(invitation.key), own) as channel:
        try:
            # Waits, since the coordinator may have been started a moment ago.
            enrol = stubs.EnrolmentStub(channel).Enrol
            return enrol(message, timeout=CALL_TIMEOUT_S / 2, wait_for_ready=True).certificate
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.PERMISSION_DENIED:
                refusal = f"The invitation was refused: {error.details()}. {_ASK_AGAIN}"
                raise InputError(refusal) from None
            reason = why_unreachable(invitation.address, authority, own)
            raise InputError(f"{reason} Then join again with the same invitation.") from None
