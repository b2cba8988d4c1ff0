"""Renewing the site's certificate once half of its life has passed. The key stays."""

from datetime import UTC, datetime

from cryptography import x509
from cryptography.exceptions import InvalidSignature

from nasion_edge.site.connection.link import Link
from nasion_edge.site.state.folder import AUTHORITY, CERTIFICATE, Identity, Site
from nasion_protos.base.files import write_whole
from nasion_protos.trust.keys import CLOCK_ALLOWANCE, certificate_pem, key_fingerprint
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire.tensors import TransferError


def seconds_until_renewal(certificate: x509.Certificate) -> float:
    issued = certificate.not_valid_before_utc + CLOCK_ALLOWANCE
    due = issued + (certificate.not_valid_after_utc - issued) / 2
    return (due - datetime.now(UTC)).total_seconds()


def renew(site: Site, identity: Identity, link: Link) -> None:
    reply = link.ask("Renew", "request to renew", wire.RenewRequest())
    old = identity.signer.certificate
    try:
        own = x509.load_pem_x509_certificate(reply.certificate)
        authority = x509.load_pem_x509_certificate(reply.authority_certificate)
        own.verify_directly_issued_by(authority)
        same = key_fingerprint(authority) == key_fingerprint(identity.authority)
        if not same or (own.subject, key_fingerprint(own)) != (old.subject, key_fingerprint(old)):
            raise ValueError
    except (ValueError, TypeError, InvalidSignature, x509.InvalidVersion):
        raise TransferError("its renewed certificate is not this site's") from None
    write_whole(site.path / AUTHORITY, certificate_pem(authority))
    write_whole(site.path / CERTIFICATE, certificate_pem(own))
