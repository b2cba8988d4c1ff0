"""The gRPC service of enrolled sites. Every call starts by asking whose certificate made it."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from google.protobuf.message import DecodeError
from grpc import StatusCode

from nasion_coordinator.aggregation.secure_sum import Abandoned
from nasion_coordinator.aggregation.split_round import StepsInterrupted
from nasion_coordinator.rpc.admission import Admission, Context, when_call_ends
from nasion_coordinator.rpc.audit_receipts import lodge
from nasion_coordinator.rpc.transfer_slots import TransferSlots
from nasion_coordinator.runs.plain_run import PlainRun
from nasion_coordinator.runs.scheduler import Scheduler
from nasion_coordinator.runs.secure_run import RoundOver, SecureRun
from nasion_coordinator.runs.split_run import SplitRun
from nasion_coordinator.state.folder import Folder
from nasion_protos.study.versions import plain_version
from nasion_protos.trust.keys import certificate_pem
from nasion_protos.trust.signatures import BadSignature
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.v1 import federation_pb2_grpc as stubs
from nasion_protos.wire.tensors import (
    CHUNK_BYTES,
    Assembly,
    IncompleteTransfer,
    TransferError,
    chunks_of,
    chunks_of_file,
    decode_tensors,
    encode_tensors,
)
from nasion_protos.wire.transport import LONGEST_WAIT_S, RECEIPTS_BY_NAME
from nasion_protos.wire.updates import RefusedUpdate, Update, report_from_wire

Parts = AsyncIterator[wire.UpdatePart]


class Federation(stubs.FederationServicer):
    def __init__(self, folder: Folder, scheduler: Scheduler, admission: Admission) -> None:
        self._folder = folder
        self._scheduler = scheduler
        self._admission = admission
        self._slots = TransferSlots()
        self._authority = folder.authority()

    async def AwaitWork(self, request: wire.AwaitWorkRequest, context: Context) -> wire.Work:
        async with self._admission.admit(context) as caller:
            self._scheduler.presence.versions[caller.name] = plain_version(request.version)
            if request.HasField("heartbeat"):
                self._hear(caller.name, request.heartbeat)
            wait_s = min(request.wait_s, LONGEST_WAIT_S) if request.wait_s > 0 else 0
            return await self._scheduler.work_for(caller.name, request.known_tag, wait_s)

    async def SendHeartbeat(self, request: wire.Heartbeat, context: Context) -> wire.Receipt:
        async with self._admission.admit(context) as caller:
            self._hear(caller.name, request)
            return wire.Receipt()

    async def FetchWeights(
        self, request: wire.RoundId, context: Context
    ) -> AsyncIterator[wire.Chunk]:
        async with self._admission.admit(context) as caller:
            chunks = (await self._open_run(caller.name, request, context)).broadcast
            await self._log_download("weights downloaded", caller.name, request, context)
            when_call_ends(await self._slots.turn(min(chunks[0].total_bytes, 2 * CHUNK_BYTES)))
            for chunk in chunks:
                yield chunk

    async def FetchModel(
        self, request: wire.RoundId, context: Context
    ) -> AsyncIterator[wire.Chunk]:
        async with self._admission.admit(context) as caller:
            # Not PERMISSION_DENIED, which a site takes for its revocation.
            if not self._scheduler.gives_models_to(caller.name, request.study):
                await context.abort(StatusCode.NOT_FOUND, "this site has no part in that study")
            path = self._folder.model_path(request.study, request.round)
            if not path.is_file():
                await context.abort(StatusCode.NOT_FOUND, "that round has no model")
            await self._log_download("model downloaded", caller.name, request, context)
            when_call_ends(await self._slots.turn(min(path.stat().st_size, 2 * CHUNK_BYTES)))
            when_call_ends((file := path.open("rb")).close)
            for chunk in chunks_of_file(file):
                yield chunk

    async def SendUpdate(self, request_iterator: Parts, context: Context) -> wire.Receipt:
        async with self._admission.admit(context) as caller:
            site, parts = caller.name, aiter(request_iterator)
            header = (await anext(parts, wire.UpdatePart())).header
            run = await self._run_taking(site, header.id, context)
            if isinstance(run, SplitRun) and run.split_round and not run.split_round.has_met(site):
                await context.abort(StatusCode.ABORTED, "the round has begun again")
            async with self._refusing(run, site, context):
                content, digest = await self._next_whole(parts, run)
                update = Update(decode_tensors(content), report_from_wire(header.report))
                await self._admission.check(caller, context)
                run = await self._run_taking(site, header.id, context)
                # Past its ration, a site is heard only with what the round still lacks from it.
                adds = site not in run.round.contributors and bool(update.tensors)
                is_logged = self._scheduler.may_write(site)
                if is_logged:
                    self._record("update", site, header.id, len(content), digest)
                if is_logged or adds or site not in run.round.reports:
                    run.receive(site, header.id.round, update)
                    if not is_logged:
                        self._record("update", site, header.id, len(content), digest)
                run.attendance.refused.pop(site, None)
                self._scheduler.wake()
            return wire.Receipt()

    async def SumSecurely(
        self, request_iterator: Parts, context: Context
    ) -> AsyncIterator[wire.SecurePrompt]:
        async with self._admission.admit(context) as caller:
            site, parts = caller.name, aiter(request_iterator)
            header = (await anext(parts, wire.UpdatePart())).header
            run = await self._open_run(site, header.id, context)
            if not (isinstance(run, SecureRun) and run.round.is_secure):
                await context.abort(StatusCode.FAILED_PRECONDITION, "that round has no secure sum")
            async with self._refusing(run, site, context):
                first = wire.SecureAnswer.FromString((await self._next_whole(parts, run))[0])
                if await self._open_run(site, header.id, context) is not run:
                    raise Abandoned("the round has begun again")
                report = report_from_wire(header.report)
                site_stream = run.sit(site, caller.certificate, first.advert, report)
                when_call_ends(partial(self._scheduler.unseat, run, site_stream))
                self._scheduler.wake()
                while prompt := await site_stream.prompts.get():
                    if isinstance(prompt, Exception):
                        raise prompt
                    yield prompt
                    content, digest = await self._next_whole(parts, run)
                    answer = wire.SecureAnswer.FromString(content)
                    if answer.HasField("masked"):  # once in an attempt, so it needs no ration
                        self._record("masked update", site, header.id, len(content), digest)
                    run.answer(site_stream, answer)
                    del content, answer  # or memory would grow with the number of sites
                    self._scheduler.wake()

    async def TakeSteps(
        self, request_iterator: AsyncIterator[wire.StepPart], context: Context
    ) -> AsyncIterator[wire.Chunk]:
        async with self._admission.admit(context) as caller:
            site, parts = caller.name, aiter(request_iterator)
            run = await self._open_run(site, (await anext(parts, wire.StepPart())).id, context)
            split_round = run.split_round if isinstance(run, SplitRun) else None
            if split_round is None or site in run.attendance.refused:
                await context.abort(StatusCode.FAILED_PRECONDITION, "that round has no steps")
            site_stream, broken = split_round.sit(site), True
            try:
                async with self._refusing(run, site, context):
                    assembly = Assembly(split_round.largest_message_bytes)
                    async for part in parts:
                        assembly.add(part.chunk)
                        if assembly.is_complete:
                            reply = await split_round.exchange(
                                site_stream, decode_tensors(assembly.whole())
                            )
                            for chunk in chunks_of(encode_tensors(reply)):
                                yield chunk
                            assembly = Assembly(split_round.largest_message_bytes)
                    broken = not site_stream.sends_batch
            finally:
                split_round.leave(site_stream, broken=broken)

    async def Renew(self, request: wire.RenewRequest, context: Context) -> wire.EnrolReply:
        async with self._admission.admit(context) as caller:
            await self._ration(caller.name, context)
            life, key = self._folder.settings.site_life, caller.certificate.public_key()
            issued = certificate_pem(self._authority.certify_site(caller.name, key, life))
            self._folder.record("certificate renewed", site=caller.name)
            self._folder.store.renew(caller.key, issued)
            authority = certificate_pem(self._authority.certificate)
            return wire.EnrolReply(certificate=issued, authority_certificate=authority)

    async def LodgeHead(self, request: wire.Signed, context: Context) -> wire.Signed:
        async with self._admission.admit(context) as caller:
            await self._ration(caller.name, context)
            try:
                return lodge(self._folder, caller, request, self._scheduler.head)
            except BadSignature as error:
                await context.abort(StatusCode.INVALID_ARGUMENT, str(error))

    async def FetchLodgements(
        self, request: wire.LodgementsRequest, context: Context
    ) -> AsyncIterator[wire.Signed]:
        async with self._admission.admit(context, even_revoked=True) as caller:
            context.set_trailing_metadata((RECEIPTS_BY_NAME,))
            for receipt in self._folder.store.lodgements(caller.name):
                yield wire.Signed.FromString(receipt)

    def _hear(self, site: str, heartbeat: wire.Heartbeat) -> None:
        if self._scheduler.presence.hear(site, heartbeat):
            self._scheduler.wake()

    async def _ration(self, site: str, context: Context) -> None:
        if not self._scheduler.may_write(site):
            await context.abort(StatusCode.RESOURCE_EXHAUSTED, "this site calls too much")

    @asynccontextmanager
    async def _refusing(self, run: PlainRun, site: str, context: Context) -> AsyncIterator[None]:
        try:
            yield
        except IncompleteTransfer as error:
            await context.abort(StatusCode.DATA_LOSS, str(error))
        except (Abandoned, StepsInterrupted) as error:
            await context.abort(StatusCode.ABORTED, str(error))
        except RoundOver as error:
            await context.abort(StatusCode.FAILED_PRECONDITION, str(error))
        except (TransferError, RefusedUpdate, DecodeError) as error:
            self._scheduler.refuse(run, site, str(error))
            await context.abort(StatusCode.INVALID_ARGUMENT, str(error))

    def _record(
        self, kind: str, site: str, round_id: wire.RoundId, size: int, digest: bytes
    ) -> None:
        where = {"site": site, "study": round_id.study, "round": round_id.round}
        self._folder.log.add({"kind": kind} | where | {"bytes": size, "sha256": digest.hex()})

    async def _log_download(
        self, kind: str, site: str, what: wire.RoundId, context: Context
    ) -> None:
        if not self._scheduler.log_download(kind, site, what):
            await context.abort(StatusCode.RESOURCE_EXHAUSTED, "this site calls too much")

    async def _open_run(self, site: str, wanted: wire.RoundId, context: Context) -> PlainRun:
        run = self._scheduler.run_for(site, wanted.study)
        if run is None or run.round.number != wanted.round:
            await context.abort(StatusCode.FAILED_PRECONDITION, "that round is not open")
        return run

    async def _run_taking(self, site: str, made_for: wire.RoundId, context: Context) -> PlainRun:
        run = self._scheduler.run_for(site, made_for.study)
        if run is None or not run.takes(site, made_for.round):
            await context.abort(StatusCode.FAILED_PRECONDITION, "that round is not open")
        return run

    async def _next_whole(self, parts: Parts, run: PlainRun) -> tuple[bytes, bytes]:
        """The next content on a stream, and its SHA-256."""
        assembly = Assembly(run.largest_update_bytes)
        free = await self._slots.turn(run.largest_update_bytes)
        try:
            async for part in parts:
                assembly.add(part.chunk)
                if assembly.is_complete:
                    return assembly.whole(), assembly.sha256
        finally:
            free()
        raise IncompleteTransfer("the transfer is incomplete or damaged")
