"""The models that a site keeps."""

import json
import logging

from nasion_edge.inference.model import model_from_bytes
from nasion_edge.site.folder import read_notes
from nasion_edge.site.participation import Participation
from nasion_edge.site.studies import Offered
from nasion_models.model_file import model_file, weights_in
from nasion_protos.errors import InputError
from nasion_protos.files import write_whole

log = logging.getLogger(__name__)


def kept_round(offered: Offered) -> tuple[int, bool]:
    """The round whose model the site has, or 0, and whether it is the study's final one."""
    kept = read_notes(offered.folder / "model.json")
    return kept.get("round", 0), kept.get("final", False)


def keep_model(participation: Participation, content: bytes, *, final: bool, newest: bool) -> None:
    """Store a model once it is known to load. That of the `newest` study also goes on top."""
    offered = participation.offered
    site, study = offered.site, offered.plan.study
    card = model_from_bytes(content, f"The model of study {offered.id}").card
    if card.study != study:
        raise InputError(
            f"The model of study {offered.id} is another study's. Tell the study lead."
        )
    if study.sandwich:
        middle = weights_in(content)
        own = participation.assemble(middle, round=card.round, sites=card.sites, final=final)
        if own is None:
            return
        content = own
    models = {site.model_path: content}
    if final and study.training.personalise_steps:
        try:
            weights = participation.trainer().personalise(weights_in(content))
            personal = model_file(
                content, offered.plan, weights, round=card.round, sites=card.sites
            )
            models[site.personal_model_path] = personal
        except InputError as error:
            log.warning("%s: no personalised model: %s", study.name, error)
    for path, model in models.items():
        write_whole(offered.folder / path.name, model)
        if newest:
            write_whole(path, model)
    if newest and site.personal_model_path not in models:
        # It would be an earlier study's, whose own folder keeps a copy.
        site.personal_model_path.unlink(missing_ok=True)
    write_whole(offered.folder / "model.json", json.dumps({"round": card.round, "final": final}))
    if final:
        place = site.model_path if newest else offered.folder / site.model_path.name
        log.info("%s: done. The model of round %d is in %s.", study.name, card.round, place)
        if site.personal_model_path in models:
            log.info("This site's own is in %s.", place.with_name(site.personal_model_path.name))
