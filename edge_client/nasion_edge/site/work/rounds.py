"""Doing what one round asks of a site, over the link."""

import hashlib
import logging
from collections.abc import Iterator
from dataclasses import asdict
from functools import cache, partial

import grpc
from grpc import StatusCode

from nasion_edge.site.connection.link import Link, report_entry
from nasion_edge.site.privacy.audit import send_log_head
from nasion_edge.site.privacy.secure_sum import (
    SumContributors,
    SumParticipant,
    SumTerms,
    secure_answers,
    summands,
)
from nasion_edge.site.state.folder import Identity, open_site
from nasion_edge.site.state.ledger import Ledger
from nasion_edge.site.state.offers import OfferedStudy
from nasion_edge.site.state.policy import Declined
from nasion_edge.site.work.participation import Participation
from nasion_edge.site.work.split_steps import take_steps
from nasion_models.scaling import blank_sums, trained_part
from nasion_protos.base.arrays import Tensors
from nasion_protos.study.protections import fewest_in_sum
from nasion_protos.study.schema import Study
from nasion_protos.v1 import federation_pb2 as wire
from nasion_protos.wire.tensors import TransferError, chunks_of, decode_tensors
from nasion_protos.wire.updates import AVERAGES, Update, report_to_wire

log = logging.getLogger(__name__)

_KINDS_OF_ANSWER = {
    "advert": "keys for a secure sum",
    "sealed_shares": "sealed shares",
    "confirmation": "agreement to a sum",
    "revealed": "unmasking shares",
}


def take_round(
    link: Link, identity: Identity, participation: Participation, offer: wire.StudyOffer
) -> None:
    site, study = participation.offered.site, participation.offered.plan.study
    sums, trains = offer.action == wire.ACTION_SUM, offer.action == wire.ACTION_TRAIN
    if sums != (offer.round == 0) or offer.round > study.rounds + (not trains):
        raise TransferError(f"it asks for a round that study {offer.id} does not have")
    number, update = participation.undelivered or (offer.round, None)
    round_id = wire.RoundId(study=offer.id, round=number)
    fetched = b""
    try:
        if update is not None:
            template: Tensors = {}
        elif sums:
            update, template = participation.sums(), blank_sums(participation.offered.plan.columns)
        else:
            limit = int(site.policy.max_model_mb * 2**20)
            fetched = link.fetch("FetchWeights", "request for weights", round_id, limit)
            broadcast = decode_tensors(fetched)
            stream = partial(take_steps, link, round_id)
            update = participation.work(offer.round, broadcast, trains=trains, stream=stream)
            template = {n: v for n, v in trained_part(broadcast).items() if AVERAGES not in n}
        _require_unchanged_consent(participation.offered)
        if study.privacy.secure_aggregation and (sums or trains):
            party = SumParticipant(
                identity.signer, identity.authority, site.policy, Ledger(site.ledger_path)
            )
            sum_securely(link, party, study, round_id, update, template, fetched)
        else:
            if study.federation.is_buffered:
                participation.undelivered = number, update
            link.send_update(round_id, _kind_of(update, study, number), update)
    except grpc.RpcError as error:
        if error.code() not in (StatusCode.FAILED_PRECONDITION, StatusCode.INVALID_ARGUMENT):
            raise
        log.warning(
            "%s: round %d went on without this site: %s.", study.name, number, error.details()
        )
    else:
        if (loss := update.report.training_loss) is not None:
            log.info("%s: trained round %d, loss %.3f.", study.name, number, loss)
        elif (spent := update.report.epsilon) is not None:
            log.info("%s: trained round %d, ε %.2f so far.", study.name, number, spent)
    participation.undelivered = None
    send_log_head(site, identity, link)


def _require_unchanged_consent(offered: OfferedStudy) -> None:
    """Training may have taken long."""
    offered.require_not_ended()
    if open_site(offered.site.path).policy != offered.site.policy:
        raise Declined("The policy changed during a round, so that update is not sent.")


def _kind_of(update: Update, study: Study, round: int, *, masked: bool = False) -> str:
    noised = study.privacy.epsilon
    if not update.tensors or (noised and not round):
        return "empty update"
    kind = f"{'noised ' * bool(noised)}weight changes" if round else "feature sums"
    averages = any(name.startswith(AVERAGES) for name in update.tensors)
    return "masked " * masked + kind + ", and readable window averages" * averages


def sum_securely(
    link: Link,
    party: SumParticipant,
    study: Study,
    round_id: wire.RoundId,
    update: Update,
    template: Tensors,
    fetched: bytes,
) -> None:
    """`fetched` are the weights that the update was made from, as they arrived."""
    numbers = summands(study, round_id.round, update, template)
    averages = {name: value for name, value in update.tensors.items() if name.startswith(AVERAGES)}
    covers: list[SumContributors] = []
    terms = SumTerms(fewest_in_sum(study), hashlib.sha256(fetched).digest(), covers.append)
    answers = secure_answers(party, study.digest, round_id, numbers, averages, terms)
    kinds = _KINDS_OF_ANSWER | {"masked": _kind_of(update, study, round_id.round, masked=True)}
    with link.converse("SumSecurely", round_id) as stream:
        header = wire.UpdateHeader(id=round_id, report=report_to_wire(update.report))
        stream.say("report", [wire.UpdatePart(header=header)], report=report_entry(update))
        answer = next(answers)
        while True:
            stage = str(answer.WhichOneof("stage"))
            parts = [wire.UpdatePart(chunk=each) for each in chunks_of(answer.SerializeToString())]
            cover = asdict(covers[-1]) if stage in ("masked", "confirmation") else {}
            stream.say(kinds[stage], parts, durable=stage == "masked", **cover)
            if stage == "masked" and covers[-1].unchecked:
                _warn_once_of(covers[-1].unchecked, round_id.study)
            if stage == "revealed":
                return
            answer = answers.send(_next_prompt(stream.replies))


@cache
def _warn_once_of(unchecked: tuple[str, ...], study: int) -> None:
    log.warning(
        "Study %d: this site cannot check that %s got the same weights, which takes Nasion 0.2.0 "
        "or later there. policy.min_sites_in_sum counts only sites that can show it.",
        *(study, ", ".join(unchecked)),
    )


def _next_prompt(replies: Iterator[wire.SecurePrompt]) -> wire.SecurePrompt:
    for prompt in replies:
        return prompt
    raise TransferError("its secure sum ended early")
