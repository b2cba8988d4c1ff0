"""A site's end of the stream on which a round's split steps travel."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from nasion_edge.site.connection.link import Link
from nasion_protos.base.arrays import Tensors
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire.tensors import (
    Assembly,
    IncompleteTransfer,
    TransferError,
    chunks_of,
    decode_tensors,
    encode_tensors,
)

if TYPE_CHECKING:
    from nasion_models.sandwich.steps import SiteSteps

_LARGEST_REPLY_BYTES = 2**28


def take_steps(link: Link, round_id: wire.RoundId, steps: "SiteSteps") -> None:
    """Until the site's quota or the round's steps are used up."""
    with link.converse("TakeSteps", round_id) as stream:
        stream.say("request for steps", [wire.StepPart(id=round_id)])

        def exchange(kind: str, tensors: Tensors) -> Tensors:
            stream.say(kind, [wire.StepPart(chunk=c) for c in chunks_of(encode_tensors(tensors))])
            return _next_tensors(stream.replies)

        for _ in range(steps.quota):
            batch = steps.batch()
            kind = "activations and labels" if "labels" in batch else "activations"
            if not (outputs := exchange(kind, batch)):
                break
            if gradient := exchange("gradients", _using(steps.gradient, outputs)):
                _using(steps.learn, gradient)


def _using(use: Callable[[Tensors], Tensors | None], reply: Tensors) -> Tensors:
    try:
        return use(reply) or {}
    except (KeyError, RuntimeError) as error:  # torch's word for a wrong shape
        raise TransferError("its reply to a step does not fit the network") from error


def _next_tensors(replies: Iterator[wire.Chunk]) -> Tensors:
    assembly = Assembly(_LARGEST_REPLY_BYTES)
    for chunk in replies:
        assembly.add(chunk)
        if assembly.is_complete:
            return decode_tensors(assembly.whole())
    raise IncompleteTransfer("the stream of steps ended early")
