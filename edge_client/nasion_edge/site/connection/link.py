"""The site's connection to its coordinator. Each message is in the audit log before it leaves."""

import hashlib
import queue
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import grpc
from google.protobuf.message import Message

from nasion_edge.site.state.folder import Identity, Site
from nasion_protos.trust.audit_log import AuditLog, Entry
from nasion_protos.trust.keys import certificate_pem, key_bytes
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.v1 import federation_pb2_grpc as stubs
from nasion_protos.wire.tensors import LARGEST_TRANSFER_BYTES, Assembly, chunks_of, encode_tensors
from nasion_protos.wire.transport import CLIENT_OPTIONS, host_and_port, is_loopback
from nasion_protos.wire.updates import Update, report_to_wire

CALL_TIMEOUT_S = 15.0
TRANSFER_TIMEOUT_S = 1800.0


def open_channel(address: str, authority: bytes, key: bytes, certificate: bytes) -> grpc.Channel:
    """Mutual TLS, trusting the federation's authority alone."""
    local = is_loopback(host_and_port(address)[0])
    options = [*CLIENT_OPTIONS, ("grpc.enable_http_proxy", int(not local))]
    credentials = grpc.ssl_channel_credentials(authority, key, certificate)
    return grpc.secure_channel(address, credentials, options)


def received(chunks: Iterable[wire.Chunk], limit_bytes: int = LARGEST_TRANSFER_BYTES) -> bytes:
    assembly = Assembly(limit_bytes)
    for chunk in chunks:
        assembly.add(chunk)
    return assembly.whole()


def update_parts(round_id: wire.RoundId, update: Update) -> Iterator[wire.UpdatePart]:
    yield wire.UpdatePart(
        header=wire.UpdateHeader(id=round_id, report=report_to_wire(update.report))
    )
    for chunk in chunks_of(encode_tensors(update.tensors)):
        yield wire.UpdatePart(chunk=chunk)


def entry_for(kind: str, message: Message, **details: object) -> Entry:
    content = message.SerializeToString(deterministic=True)
    digest = hashlib.sha256(content).hexdigest()
    return {"kind": kind, **details, "bytes": len(content), "sha256": digest}


class Conversation:
    """A call on which both sides stream."""

    def __init__(self, method: Any, log: AuditLog, about: dict[str, object]) -> None:
        self._log, self._about = log, about
        self._outgoing: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self.replies = method(iter(self._outgoing.get, None))

    def say(
        self, kind: str, messages: Sequence[Message], *, durable: bool = False, **details: object
    ) -> None:
        entries = (entry_for(kind, each, **self._about, **details) for each in messages)
        self._log.add(*entries, durable=durable)
        for message in messages:
            self._outgoing.put(message)

    def end(self) -> None:
        self._outgoing.put(None)


class Link:
    """The only holder of the stub, so that nothing can be sent around the log."""

    def __init__(self, channel: grpc.Channel, log: AuditLog) -> None:
        self.log = log
        self._stub = stubs.FederationStub(channel)

    def ask(self, method: str, kind: str, request: Message, **options: Any) -> Any:
        about = {}
        if isinstance(request, wire.RoundId):
            about = {"study": request.study, "round": request.round}
        self.log.add(entry_for(kind, request, **about))
        return getattr(self._stub, method)(request, **{"timeout": CALL_TIMEOUT_S} | options)

    def await_work(self, request: wire.AwaitWorkRequest) -> "grpc.Future[wire.Work]":
        self.log.add(entry_for("request for work", request))
        return self._stub.AwaitWork.future(request, timeout=request.wait_s + CALL_TIMEOUT_S)

    def fetch(self, method: str, kind: str, round_id: wire.RoundId, limit_bytes: int) -> bytes:
        chunks = self.ask(method, kind, round_id, timeout=TRANSFER_TIMEOUT_S)
        try:
            return received(chunks, limit_bytes)
        finally:
            chunks.cancel()

    def send_update(self, round_id: wire.RoundId, kind: str, update: Update) -> None:
        header, *chunks = update_parts(round_id, update)
        about = {"study": round_id.study, "round": round_id.round}
        self.log.add(
            entry_for("report", header, **about, report=report_entry(update)),
            *(entry_for(kind, chunk, **about) for chunk in chunks),
            durable=True,
        )
        self._stub.SendUpdate(iter([header, *chunks]), timeout=TRANSFER_TIMEOUT_S)

    @contextmanager
    def converse(self, method: str, round_id: wire.RoundId) -> Iterator[Conversation]:
        about: dict[str, object] = {"study": round_id.study, "round": round_id.round}
        conversation = Conversation(getattr(self._stub, method), self.log, about)
        try:
            yield conversation
            conversation.end()
            for _ in conversation.replies:  # until the coordinator ends it, or says why not
                pass
        except BaseException:
            conversation.replies.cancel()
            conversation.end()
            raise


def report_entry(update: Update) -> dict[str, Any]:
    return update.report.model_dump(mode="json", exclude_defaults=True)


@contextmanager
def connected(site: Site, identity: Identity) -> Iterator[Link]:
    own = key_bytes(identity.signer.key), certificate_pem(identity.signer.certificate)
    with open_channel(site.coordinator, certificate_pem(identity.authority), *own) as channel:
        yield Link(channel, AuditLog(site.audit_path))
