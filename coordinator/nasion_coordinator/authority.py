"""The federation's certificate authority."""

import ipaddress
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from nasion_protos.keys import Key, new_key

_AUTHORITY_LIFE = timedelta(days=20 * 365)
_MEMBER_LIFE = timedelta(days=5 * 365)
_CLOCK_ALLOWANCE = timedelta(days=1)  # a workstation set to the wrong time zone still connects


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex()


@dataclass(frozen=True)
class Authority:
    key: Key
    certificate: x509.Certificate

    def certify_server(self, key: Key, hosts: Sequence[str]) -> x509.Certificate:
        names = x509.SubjectAlternativeName([_host_name(host) for host in hosts])
        builder = self._leaf(_name("coordinator", "coordinator"), key.public_key(), _MEMBER_LIFE)
        builder = builder.add_extension(names, critical=False)
        return self._signed(builder, ExtendedKeyUsageOID.SERVER_AUTH)

    def certify_site(self, site: str, key: ec.EllipticCurvePublicKey) -> x509.Certificate:
        builder = self._leaf(_name("site", site), key, _MEMBER_LIFE)
        return self._signed(builder, ExtendedKeyUsageOID.CLIENT_AUTH)

    def certify_invitation(self, site: str, key: Key, life: timedelta) -> x509.Certificate:
        builder = self._leaf(_name("invitation", site), key.public_key(), life)
        return self._signed(builder, ExtendedKeyUsageOID.CLIENT_AUTH)

    def _leaf(
        self, subject: x509.Name, key: ec.EllipticCurvePublicKey, life: timedelta
    ) -> x509.CertificateBuilder:
        builder = _builder(subject, self.certificate.subject, key, life)
        return builder.add_extension(x509.BasicConstraints(False, None), critical=True)

    def _signed(
        self, builder: x509.CertificateBuilder, usage: x509.ObjectIdentifier
    ) -> x509.Certificate:
        builder = builder.add_extension(x509.ExtendedKeyUsage([usage]), critical=False)
        return builder.sign(self.key, hashes.SHA256())


def new_authority() -> Authority:
    key = new_key()
    name = _name("authority", f"Nasion {secrets.token_hex(4)}")
    builder = _builder(name, name, key.public_key(), _AUTHORITY_LIFE)
    builder = builder.add_extension(x509.BasicConstraints(True, 0), critical=True)
    return Authority(key, builder.sign(key, hashes.SHA256()))


def _builder(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePublicKey, life: timedelta
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return x509.CertificateBuilder(
        issuer, subject, key, x509.random_serial_number(), now - _CLOCK_ALLOWANCE, now + life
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
