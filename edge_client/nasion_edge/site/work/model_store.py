"""The models that a site keeps."""

import json
import logging

from nasion_edge.inference.model import model_from_bytes
from nasion_edge.site.state.folder import read_identity, read_notes
from nasion_edge.site.state.offers import OfferedStudy
from nasion_edge.site.work.model_checks import verify_model
from nasion_edge.site.work.participation import Participation
from nasion_edge.site.work.promotion import promote
from nasion_models.onnx_files.model_file import model_file, weights_in
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import write_whole
from nasion_protos.trust.signatures import signed_model

log = logging.getLogger(__name__)


def kept_round(offered: OfferedStudy) -> tuple[int, bool]:
    """The round whose model the site has, or 0, and whether it is the study's final one."""
    kept = read_notes(offered.folder / "model.json")
    return kept.get("round", 0), kept.get("final", False)


def is_on_top(offered: OfferedStudy) -> bool:
    """Whether the site's model.onnx is this study's."""
    return read_notes(offered.site.path / "model.json").get("study") == offered.folder.name


def keep_model(
    participation: Participation,
    content: bytes,
    *,
    round: int,
    final: bool,
    newest: bool,
    held: bool = False,
) -> None:
    """Store a model once it is known to load. That of the `newest` study also goes on top.

    One that is `held` was chosen by a rollback.
    """
    offered = participation.offered
    site, study = offered.site, offered.plan.study
    verify_model(site, content, f"The model of study {offered.id}")
    signer = read_identity(site).signer
    card = model_from_bytes(content, f"The model of study {offered.id}").card
    if (card.study, card.round) != (study, round):
        raise InputError(
            f"The model of study {offered.id} is another study's or round's. Tell the study lead."
        )
    if study.sandwich:
        middle = weights_in(content)
        own = participation.assemble(middle, round=card.round, sites=card.sites, final=final)
        if own is None:
            return
        content = signed_model(own, signer)
    models = {site.model_path: content}
    if final and study.training.personalise_steps:
        try:
            weights = participation.trainer().personalise(weights_in(content))
            personal = model_file(
                content, offered.plan, weights, round=card.round, sites=card.sites
            )
            models[site.personal_model_path] = signed_model(personal, signer)
        except InputError as error:
            log.warning("%s: no personalised model: %s", study.name, error)
    for path, model in models.items():
        write_whole(offered.folder / path.name, model)
        if newest:
            write_whole(path, model)
    if newest and site.personal_model_path not in models:
        # It would be an earlier study's, whose own folder keeps a copy.
        site.personal_model_path.unlink(missing_ok=True)
    if newest:
        promote(offered, [*models][-1], is_settled=final or held)
    if newest and not is_on_top(offered):
        write_whole(site.path / "model.json", json.dumps({"study": offered.folder.name}))
    write_whole(offered.folder / "model.json", json.dumps({"round": card.round, "final": final}))
    if final:
        place = site.model_path if newest else offered.folder / site.model_path.name
        log.info("%s: done. The model of round %d is in %s.", study.name, card.round, place)
        if site.personal_model_path in models:
            log.info("This site's own is in %s.", place.with_name(site.personal_model_path.name))
