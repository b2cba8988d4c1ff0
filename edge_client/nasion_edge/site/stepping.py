"""A site's end of the stream on which a round's split steps travel."""

import queue
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from nasion_protos.arrays import Tensors
from nasion_protos.tensors import (
    Assembly,
    IncompleteTransfer,
    TransferError,
    chunks_of,
    decode_tensors,
    encode_tensors,
)
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.v1 import federation_pb2_grpc as stubs

if TYPE_CHECKING:
    from nasion_models.sandwich.steps import SiteSteps


def take_steps(
    stub: stubs.FederationStub,
    round_id: wire.RoundId,
    record: Callable[[str, bytes], None],
    steps: "SiteSteps",
) -> None:
    """Until the site's quota or the round's steps are used up. `record` sees all before it goes."""
    outgoing: queue.SimpleQueue[wire.StepPart | None] = queue.SimpleQueue()
    outgoing.put(wire.StepPart(id=round_id))
    replies = stub.TakeSteps(iter(outgoing.get, None))

    def exchange(kind: str, tensors: Tensors) -> Tensors:
        content = encode_tensors(tensors)
        record(kind, content)
        for chunk in chunks_of(content):
            outgoing.put(wire.StepPart(chunk=chunk))
        return _next_tensors(replies)

    def using(use: Callable[[Tensors], Tensors | None], reply: Tensors) -> Tensors:
        try:
            return use(reply) or {}
        except (KeyError, RuntimeError) as error:  # torch's word for a wrong shape
            raise TransferError("its reply to a step does not fit the network") from error

    try:
        for _ in range(steps.quota):
            batch = steps.batch()
            outputs = exchange(
                "activations and labels" if "labels" in batch else "activations", batch
            )
            if not outputs:
                break
            if gradient := exchange("gradients", using(steps.gradient, outputs)):
                using(steps.learn, gradient)
    except BaseException:
        replies.cancel()
        raise
    finally:
        outgoing.put(None)
    for _ in replies:  # so that the coordinator sees the stream end, not break
        pass


def _next_tensors(replies: Iterator[wire.Chunk]) -> Tensors:
    assembly = Assembly()
    for chunk in replies:
        assembly.add(chunk)
        if assembly.is_complete:
            return decode_tensors(assembly.whole())
    raise IncompleteTransfer("the stream of steps ended early")
