"""The federation's certificate authority."""

import ipaddress
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes as PublicKey
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from nasion_protos.base.errors import InputError
from nasion_protos.trust.keys import CLOCK_ALLOWANCE, Key, is_current, new_key
from nasion_protos.trust.signatures import Signer

_AUTHORITY_LIFE = timedelta(days=20 * 365)
SITE_LIFE = timedelta(days=365)


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex()


@dataclass(frozen=True)
class Authority:
    key: Key | rsa.RSAPrivateKey
    certificate: x509.Certificate

    def certify_server(self, key: Key, hosts: Sequence[str]) -> x509.Certificate:
        names = x509.SubjectAlternativeName([_host_name(host) for host in hosts])
        builder = self._leaf(_name("coordinator", "coordinator"), key.public_key(), _AUTHORITY_LIFE)
        builder = builder.add_extension(names, critical=False)
        return self._signed(builder, ExtendedKeyUsageOID.SERVER_AUTH)

    def certify_site(
        self, site: str, key: PublicKey, life: timedelta = SITE_LIFE
    ) -> x509.Certificate:
        builder = self._leaf(_name("site", site), key, life)
        return self._signed(builder, ExtendedKeyUsageOID.CLIENT_AUTH)

    def certify_invitation(self, site: str, key: Key, life: timedelta) -> x509.Certificate:
        builder = self._leaf(_name("invitation", site), key.public_key(), life)
        return self._signed(builder, ExtendedKeyUsageOID.CLIENT_AUTH)

    def new_signer(self) -> Signer:
        """For models and receipts. Its key is never stored: each signature names its own."""
        key = new_key()
        builder = self._leaf(_name("coordinator", "signer"), key.public_key(), _AUTHORITY_LIFE)
        return Signer(key, self._signed(builder, ExtendedKeyUsageOID.CODE_SIGNING))

    def _leaf(self, subject: x509.Name, key: PublicKey, life: timedelta) -> x509.CertificateBuilder:
        # A site then renews in time to learn of the authority's own renewal.
        life = min(life, self.certificate.not_valid_after_utc - datetime.now(UTC))
        builder = _builder(subject, self.certificate.subject, key, life)
        return builder.add_extension(x509.BasicConstraints(False, None), critical=True)

    def _signed(
        self, builder: x509.CertificateBuilder, usage: x509.ObjectIdentifier
    ) -> x509.Certificate:
        builder = builder.add_extension(x509.ExtendedKeyUsage([usage]), critical=False)
        return builder.sign(self.key, hashes.SHA256())


def read_authority(certificate_file: Path, key_file: Path) -> Authority:
    try:
        key = load_pem_private_key(key_file.read_bytes(), None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Key | rsa.RSAPrivateKey):
        raise InputError(
            f"{key_file}: damaged, or no RSA or elliptic-curve key in PEM form without a "
            "passphrase. Restore it from a backup, or export it that way."
        )
    try:
        chain = x509.load_pem_x509_certificates(certificate_file.read_bytes())
        own = next(each for each in chain if each.public_key() == key.public_key())
        is_authority = own.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    except (ValueError, StopIteration, x509.ExtensionNotFound, x509.InvalidVersion):
        is_authority = False
    if not is_authority:
        raise InputError(
            f"{certificate_file}: damaged, or not the PEM certificate of an authority whose key "
            f"is {key_file}. Restore it from a backup, or give the right pair."
        )
    if not is_current(own):
        raise InputError(
            f"{certificate_file}: valid from {own.not_valid_before_utc:%Y-%m-%d} to "
            f"{own.not_valid_after_utc:%Y-%m-%d} only. Check the clock, or have it renewed."
        )
    return Authority(key, own)


def new_authority() -> Authority:
    key = new_key()
    name = _name("authority", f"Nasion {secrets.token_hex(4)}")
    builder = _builder(name, name, key.public_key(), _AUTHORITY_LIFE)
    builder = builder.add_extension(x509.BasicConstraints(True, 0), critical=True)
    return Authority(key, builder.sign(key, hashes.SHA256()))


def _builder(
    subject: x509.Name, issuer: x509.Name, key: PublicKey, life: timedelta
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return x509.CertificateBuilder(
        issuer, subject, key, x509.random_serial_number(), now - CLOCK_ALLOWANCE, now + life
    )


def _name(role: str, name: str) -> x509.Name:
    return x509.Name(
        [
            x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, role),
            x509.NameAttribute(NameOID.COMMON_NAME, name),
        ]
    )


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)
