"""The gRPC services. Every call starts by asking whose certificate made it."""

import logging
import time
from collections.abc import AsyncIterator
from typing import Any, TypeAlias

import grpc
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from grpc import StatusCode

from nasion_coordinator.authority import fingerprint
from nasion_coordinator.folder import Folder
from nasion_coordinator.rounds import RefusedUpdate
from nasion_coordinator.scheduler import Scheduler
from nasion_coordinator.split_run import SplitRun
from nasion_coordinator.stepping import StepsInterrupted
from nasion_coordinator.study_run import StudyRun
from nasion_protos.keys import certificate_pem
from nasion_protos.tensors import (
    Assembly,
    IncompleteTransfer,
    TransferError,
    chunks_of,
    decode_tensors,
    encode_tensors,
)
from nasion_protos.transport import LONGEST_WAIT_S
from nasion_protos.updates import Update, report_from_wire
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.v1 import federation_pb2_grpc as stubs

log = logging.getLogger(__name__)

Context: TypeAlias = "grpc.aio.ServicerContext[Any, Any]"


def _caller(context: Context) -> str:
    """The fingerprint of the certificate, which TLS has already verified."""
    pem = next(iter(context.auth_context()["x509_pem_cert"]))
    return fingerprint(x509.load_pem_x509_certificate(pem))


class Enrolment(stubs.EnrolmentServicer):
    def __init__(self, folder: Folder) -> None:
        self._store = folder.store
        self._authority = folder.authority()

    async def Enrol(self, request: wire.EnrolRequest, context: Context) -> wire.EnrolReply:
        invitation = _caller(context)
        site = self._store.site_by("invitation", invitation)
        if site is None or site.revoked:
            await context.abort(StatusCode.PERMISSION_DENIED, "it was withdrawn or replaced")
        if site.invitation_expires < time.time():
            await context.abort(StatusCode.PERMISSION_DENIED, "it has expired")
        key = _requested_key(request.signing_request)
        if key is None:
            await context.abort(StatusCode.INVALID_ARGUMENT, "the signing request is not valid")
        if site.certificate is None:
            issued = self._authority.certify_site(site.name, key)
            self._store.enrol(invitation, fingerprint(issued), certificate_pem(issued))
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


class Federation(stubs.FederationServicer):
    def __init__(self, folder: Folder, scheduler: Scheduler) -> None:
        self._folder = folder
        self._scheduler = scheduler

    async def AwaitWork(self, request: wire.AwaitWorkRequest, context: Context) -> wire.Work:
        site = await self._site(context)
        wait_s = min(request.wait_s, LONGEST_WAIT_S) if request.wait_s > 0 else 0
        work = await self._scheduler.work_for(site, request.known_tag, wait_s)
        await self._site(context)  # it may have been revoked while it waited
        return work

    async def SendHeartbeat(self, request: wire.Heartbeat, context: Context) -> wire.Receipt:
        self._scheduler.hear(await self._site(context), request)
        return wire.Receipt()

    async def FetchWeights(
        self, request: wire.RoundId, context: Context
    ) -> AsyncIterator[wire.Chunk]:
        await self._site(context)
        for chunk in chunks_of((await self._open_run(request, context)).broadcast):
            yield chunk

    async def FetchModel(
        self, request: wire.RoundId, context: Context
    ) -> AsyncIterator[wire.Chunk]:
        await self._site(context)
        path = self._folder.model_path(request.study, request.round)
        if not path.is_file():
            await context.abort(StatusCode.NOT_FOUND, "that round has no model")
        for chunk in chunks_of(path.read_bytes()):
            yield chunk

    async def SendUpdate(
        self, request_iterator: AsyncIterator[wire.UpdatePart], context: Context
    ) -> wire.Receipt:
        site = await self._site(context)
        parts = aiter(request_iterator)
        header = (await anext(parts, wire.UpdatePart())).header
        run = await self._open_run(header.id, context)
        if isinstance(run, SplitRun) and run.stepping and not run.stepping.has_met(site):
            await context.abort(StatusCode.ABORTED, "the round has begun again")
        assembly = Assembly(run.largest_update_bytes)
        try:
            async for part in parts:
                assembly.add(part.chunk)
            update = Update(decode_tensors(assembly.whole()), report_from_wire(header.report))
            await self._site(context)
            self._scheduler.receive(await self._open_run(header.id, context), site, update)
        except IncompleteTransfer as error:
            await context.abort(StatusCode.DATA_LOSS, str(error))
        except (TransferError, RefusedUpdate) as error:
            self._scheduler.refuse(run, site, str(error))
            await context.abort(StatusCode.INVALID_ARGUMENT, str(error))
        return wire.Receipt()

    async def TakeSteps(
        self, request_iterator: AsyncIterator[wire.StepPart], context: Context
    ) -> AsyncIterator[wire.Chunk]:
        site = await self._site(context)
        parts = aiter(request_iterator)
        run = await self._open_run((await anext(parts, wire.StepPart())).id, context)
        stepping = run.stepping if isinstance(run, SplitRun) else None
        if stepping is None or site in run.attendance.refused:
            await context.abort(StatusCode.FAILED_PRECONDITION, "that round has no steps to take")
        seat, broken = stepping.sit(site), True
        try:
            assembly = Assembly(stepping.largest_message_bytes)
            async for part in parts:
                assembly.add(part.chunk)
                if assembly.is_complete:
                    await self._site(context)
                    reply = await stepping.exchange(seat, decode_tensors(assembly.whole()))
                    for chunk in chunks_of(encode_tensors(reply)):
                        yield chunk
                    assembly = Assembly(stepping.largest_message_bytes)
            broken = not seat.sends_batch
        except StepsInterrupted as error:
            await context.abort(StatusCode.ABORTED, str(error))
        except (TransferError, RefusedUpdate) as error:
            self._scheduler.refuse(run, site, str(error))
            await context.abort(StatusCode.INVALID_ARGUMENT, str(error))
        finally:
            stepping.leave(seat, broken=broken)

    async def _site(self, context: Context) -> str:
        site = self._folder.store.site_by("fingerprint", _caller(context))
        if site is None or site.revoked:
            reason = "has been revoked" if site else "is not that of an enrolled site"
            await context.abort(StatusCode.PERMISSION_DENIED, f"this certificate {reason}")
        return site.name

    async def _open_run(self, wanted: wire.RoundId, context: Context) -> StudyRun:
        run = self._scheduler.open_run(wanted)
        if run is None:
            await context.abort(StatusCode.FAILED_PRECONDITION, "that round is not open")
        return run
