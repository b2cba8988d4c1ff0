"""The one gRPC service that an invitation's certificate may call."""

import logging
import time
from collections.abc import Callable

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from grpc import StatusCode

from nasion_coordinator.rpc.admission import Context, RateLimit, caller_of
from nasion_coordinator.state.authority import fingerprint
from nasion_coordinator.state.folder import Folder
from nasion_protos.trust.keys import certificate_pem, key_fingerprint
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.v1 import federation_pb2_grpc as stubs

log = logging.getLogger(__name__)


class Enrolment(stubs.EnrolmentServicer):
    def __init__(self, folder: Folder, on_joined: Callable[[], None]) -> None:
        self._on_joined = on_joined
        self._folder = folder
        self._authority = folder.authority()
        self._rate = RateLimit(per_second=1 / 60, burst=6)

    async def Enrol(self, request: wire.EnrolRequest, context: Context) -> wire.EnrolReply:
        invitation, store = fingerprint(caller_of(context).certificate), self._folder.store
        if not self._rate.allows(invitation, time.monotonic()):
            await context.abort(StatusCode.RESOURCE_EXHAUSTED, "it was tried too often")
        site = store.site_by("invitation", invitation)
        if site is None or site.revoked:
            await context.abort(StatusCode.PERMISSION_DENIED, "it was withdrawn or replaced")
        if site.invitation_expires < time.time():
            await context.abort(StatusCode.PERMISSION_DENIED, "it has expired")
        key = _requested_key(request.signing_request)
        if key is None:
            await context.abort(StatusCode.INVALID_ARGUMENT, "the signing request is not valid")
        if site.certificate is None:
            issued = self._authority.certify_site(site.name, key, self._folder.settings.site_life)
            if store.site_by("fingerprint", own := key_fingerprint(issued)):
                await context.abort(StatusCode.PERMISSION_DENIED, "this key is another site's")
            self._folder.record("site joined", site=site.name, key=own)
            store.enrol(invitation, own, certificate_pem(issued))
            self._on_joined()
            log.info("%s has joined.", site.name)
            return wire.EnrolReply(certificate=certificate_pem(issued))
        # The same key may ask again, in case the first reply was lost.
        if x509.load_pem_x509_certificate(site.certificate).public_key() != key:
            await context.abort(StatusCode.PERMISSION_DENIED, "it has already been used")
        return wire.EnrolReply(certificate=site.certificate)


def _requested_key(pem: bytes) -> ec.EllipticCurvePublicKey | None:
    try:
        request = x509.load_pem_x509_csr(pem)
        key = request.public_key()
        if isinstance(key, ec.EllipticCurvePublicKey) and request.is_signature_valid:
            return key if key.curve.name == "secp256r1" else None
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        pass
    return None
