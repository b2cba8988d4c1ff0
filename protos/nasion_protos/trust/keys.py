"""Keys, certificates and invitations in the forms that both sides exchange."""

import base64
import hashlib
import re
import zlib
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import NameOID
from google.protobuf.message import DecodeError

from nasion_protos.base.errors import InputError
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire.transport import host_and_port

Key = ec.EllipticCurvePrivateKey

CLOCK_ALLOWANCE = timedelta(days=1)
"""How far certificates are backdated: a workstation in the wrong time zone still connects."""

_PREFIX = "nasion1_"
_LONGEST_INVITATION = 16_384


def new_key() -> Key:
    return ec.generate_private_key(ec.SECP256R1())


def key_bytes(key: Key | rsa.RSAPrivateKey, encoding: Encoding = Encoding.PEM) -> bytes:
    return key.private_bytes(
        encoding, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def load_key(content: bytes) -> Key:
    """Raises ValueError for anything but an unencrypted elliptic-curve key."""
    try:
        if b"-----BEGIN" in content:
            key = serialization.load_pem_private_key(content, None)
        else:
            key = serialization.load_der_private_key(content, None)
    except (TypeError, UnsupportedAlgorithm) as error:
        raise ValueError("an encrypted key, or one of an unknown kind") from error
    if not isinstance(key, Key):
        raise ValueError("not an elliptic-curve key")
    return key


def certificate_pem(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(Encoding.PEM)


def key_fingerprint(certificate: x509.Certificate) -> str:
    """Of the public key, so that it outlasts a renewal."""
    form = serialization.PublicFormat.SubjectPublicKeyInfo
    return hashlib.sha256(certificate.public_key().public_bytes(Encoding.DER, form)).hexdigest()


def role_and_name(certificate: x509.Certificate) -> tuple[str, str]:
    role, name = (
        "".join(str(each.value) for each in certificate.subject.get_attributes_for_oid(oid))
        for oid in (NameOID.ORGANIZATIONAL_UNIT_NAME, NameOID.COMMON_NAME)
    )
    return role, name


def is_current(certificate: x509.Certificate) -> bool:
    return certificate.not_valid_before_utc <= datetime.now(UTC) <= certificate.not_valid_after_utc


@dataclass(frozen=True)
class Invitation:
    """Where the coordinator is, whom to trust, and a certificate that can only enrol."""

    site: str
    address: str
    authority: x509.Certificate
    certificate: x509.Certificate
    key: Key

    def as_line(self) -> str:
        message = wire.Invitation(
            site=self.site,
            address=self.address,
            authority_certificate=self.authority.public_bytes(Encoding.DER),
            certificate=self.certificate.public_bytes(Encoding.DER),
            key=key_bytes(self.key, Encoding.DER),
        )
        packed = zlib.compress(message.SerializeToString(), 9)
        return _PREFIX + base64.urlsafe_b64encode(packed).decode().rstrip("=")


def parse_invitation(line: str) -> Invitation:
    text = re.sub(r"[^A-Za-z0-9_-]", "", line)  # mail programs wrap and quote
    try:
        if not text.startswith(_PREFIX) or len(text) > _LONGEST_INVITATION:
            raise ValueError("not an invitation")
        packed = base64.urlsafe_b64decode(text.removeprefix(_PREFIX) + "==")
        message = wire.Invitation.FromString(zlib.decompress(packed))
        host_and_port(message.address)
        return Invitation(
            message.site,
            message.address,
            x509.load_der_x509_certificate(message.authority_certificate),
            x509.load_der_x509_certificate(message.certificate),
            load_key(message.key),
        )
    except (ValueError, zlib.error, DecodeError, x509.InvalidVersion) as error:
        raise InputError(
            "The invitation is incomplete or damaged. Paste the whole line that "
            f'`nasion coordinator invite` printed; it starts with "{_PREFIX}".'
        ) from error
