"""Signing with a certified key, and checking that the federation's authority certified it."""

import base64
import hashlib
from dataclasses import dataclass

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding
from google.protobuf.message import DecodeError

from nasion_protos.base.errors import NasionError
from nasion_protos.trust.keys import Key, role_and_name
from nasion_protos.v1 import federation_pb2 as wire

SIGNATURE_KEY = "nasion.signature"
_ALGORITHM = ec.ECDSA(hashes.SHA256())


class BadSignature(NasionError):
    """The message says what is wrong with "it"."""


@dataclass(frozen=True)
class Signer:
    key: Key
    certificate: x509.Certificate

    def signature(self, purpose: str, content: bytes) -> bytes:
        """`purpose` keeps a signature on one kind of thing from passing for another."""
        return self.key.sign(f"nasion {purpose}\0".encode() + content, _ALGORITHM)

    def signed(self, purpose: str, content: bytes) -> wire.Signed:
        return wire.Signed(
            content=content,
            signature=self.signature(purpose, content),
            certificate=self.certificate.public_bytes(Encoding.DER),
        )


def is_signed_by(
    certificate: x509.Certificate, purpose: str, content: bytes, signature: bytes
) -> bool:
    key = certificate.public_key()
    if not isinstance(key, ec.EllipticCurvePublicKey):
        return False
    try:
        key.verify(signature, f"nasion {purpose}\0".encode() + content, _ALGORITHM)
    except InvalidSignature:
        return False
    return True


def signer_of(
    signed: wire.Signed, purpose: str, authority: x509.Certificate, *roles: str
) -> x509.Certificate:
    """It may have expired since: what is stored outlives certificates."""
    try:
        certificate = x509.load_der_x509_certificate(signed.certificate)
        certificate.verify_directly_issued_by(authority)
        role = role_and_name(certificate)[0]
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion):
        raise BadSignature("it is not signed within this federation") from None
    if role not in roles:
        raise BadSignature(f"it is not signed by a {roles[0]}")
    if not is_signed_by(certificate, purpose, signed.content, signed.signature):
        raise BadSignature("its signature does not match")
    return certificate


def signed_model(content: bytes, signer: Signer) -> bytes:
    """The same ONNX file, with one more entry of metadata at its end."""
    signed = signer.signed("model", hashlib.sha256(content).digest())
    return content + _trailer(base64.b64encode(signed.SerializeToString()).decode())


def model_signer(content: bytes, authority: x509.Certificate, *roles: str) -> x509.Certificate:
    try:
        entries = wire.ModelTrailer.FromString(content).metadata_props
        trailer = _trailer(entries[-1].value)
        signed = wire.Signed.FromString(base64.b64decode(entries[-1].value, validate=True))
    except (DecodeError, IndexError, ValueError):
        raise BadSignature("it has no signature") from None
    digest = hashlib.sha256(memoryview(content)[: -len(trailer)]).digest()
    if not content.endswith(trailer) or signed.content != digest:
        raise BadSignature("it was altered after it was signed")
    return signer_of(signed, "model", authority, *roles)


def _trailer(value: str) -> bytes:
    entry = wire.ModelTrailer.Entry(key=SIGNATURE_KEY, value=value)
    return wire.ModelTrailer(metadata_props=[entry]).SerializeToString()
