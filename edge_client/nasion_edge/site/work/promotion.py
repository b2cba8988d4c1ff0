"""Which of a site's models goes to the bedside."""

import json
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nasion_edge.inference.model import Model
from nasion_edge.inference.predictor import joined, predict_recording
from nasion_edge.recordings.archive.folder import scan_folder
from nasion_edge.recordings.classes import label_windows
from nasion_edge.recordings.recording import Recording
from nasion_edge.site.privacy.consent import consenting
from nasion_edge.site.state.folder import Site, read_notes
from nasion_edge.site.state.offers import OfferedStudy
from nasion_edge.site.work.model_checks import trusted_model
from nasion_models.scores import balanced_loss
from nasion_protos.base.arrays import Floats, Ints
from nasion_protos.base.errors import InputError
from nasion_protos.base.files import write_whole

log = logging.getLogger(__name__)


def promote(offered: OfferedStudy, path: Path, *, is_settled: bool) -> None:
    """Make this the accepted model, if it is fit. One that `is_settled` is no passing round."""
    site = offered.site
    notes = site.accepted_model_path.with_suffix(".json")
    has_one = site.accepted_model_path.exists()
    if not is_settled and has_one and read_notes(notes).get("settled"):
        return
    try:
        model = trusted_model(site, path)
        if has_one and (accepted := _accepted(site)):
            _require_fit_to_replace(offered, model, accepted)
    except InputError as error:
        if is_settled:
            log.warning("%s: the bedside keeps its model. %s", offered.plan.study.name, error)
        return
    write_whole(site.accepted_model_path, path.read_bytes())
    write_whole(notes, json.dumps({"settled": is_settled}))


def pin(site: Site, path: Path | None) -> Model:
    """By default, the model that the bedside has now."""
    path = path or site.bedside_model_path
    if path is None:
        raise InputError(f"{site.path}: has no model yet. Wait for a study's first round.")
    model = trusted_model(site, path)
    write_whole(site.pinned_model_path, path.read_bytes())
    return model


def _accepted(site: Site) -> Model | None:
    try:
        return trusted_model(site, site.accepted_model_path)
    except InputError:
        return None  # a damaged one defends no place


def _require_fit_to_replace(offered: OfferedStudy, model: Model, accepted: Model) -> None:
    site = offered.site
    anyway = f"To use the new one anyway, run: nasion site pin {site.path} {site.model_path}"
    if model.study.classes != accepted.study.classes:
        raise InputError(f"The new one has other classes. {anyway}")
    if not site.policy.require_no_worse or model.digest == accepted.digest:
        return
    held_out = read_notes(offered.folder / "held-out.json").get("subjects", ())
    entries = consenting(scan_folder(site.data, site.options, cache=site.cache_path), site).entries
    recordings = [entry.recording for entry in entries if entry.subject in held_out]
    new, old = (_loss(each, recordings) for each in (model, accepted))
    if new is None or old is None:
        raise InputError(
            "policy.require_no_worse needs held-out subjects with two classes, and this study has "
            f"none here (federation.holdout). {anyway}"
        )
    if new > old:
        raise InputError(
            f"On held-out subjects the new one's loss is {new:.3f}, against {old:.3f} "
            f"(policy.require_no_worse). {anyway}"
        )


def _loss(model: Model, recordings: Sequence[Recording]) -> float | None:
    """As it would run live. A window that it cannot judge counts as a guess."""
    count = len(model.study.classes)
    labels: list[Ints] = [np.empty(0, np.int64)]
    probabilities: list[Floats] = [np.empty((0, count))]
    for recording in recordings:
        found = joined(predict_recording(model, recording), count)
        own = label_windows(recording.events, model.study, found.onsets_s)
        labels.append(own[own >= 0])
        probabilities.append(np.nan_to_num(found.probabilities[own >= 0], nan=1 / count))
    truth = np.concatenate(labels)
    return balanced_loss(truth, np.concatenate(probabilities)) if len(set(truth)) > 1 else None
