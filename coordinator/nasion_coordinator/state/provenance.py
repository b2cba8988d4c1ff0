"""The facts behind a model, from which its privacy statements are derived."""

import hashlib

from nasion_coordinator.state.folder import Folder
from nasion_coordinator.state.history import History
from nasion_coordinator.state.store import StudyRecord
from nasion_models.onnx_files.model_file import card_in
from nasion_protos.study.claims import PrivacyFacts, privacy_summary
from nasion_protos.study.schema import Study


def sites_adding(history: History, latest: int) -> dict[int, int]:
    """For each round up to `latest` in which any site trained, how many did."""
    counts = {
        number: sum(r.training_loss is not None or r.epsilon is not None for r in reports.values())
        for number, reports in history.items()
        if 0 < number <= latest
    }
    return {number: count for number, count in counts.items() if count}


def privacy_statements(folder: Folder, record: StudyRecord, history: History) -> list[str]:
    """Of the whole study so far: the coordinator has seen later rounds than the best one, too."""
    study = record.plan.study
    runs = folder.store.runs_of(record.plan_json)
    facts = PrivacyFacts(_earlier(folder, study), sites_adding(history, study.rounds), max(runs, 1))
    return privacy_summary(study, facts)


def _earlier(folder: Folder, study: Study) -> tuple[Study, ...]:
    """As far back as the start models are here, and whole."""
    if not (study.start_from and (file := folder.start_path(study.start_from)).is_file()):
        return ()
    if hashlib.sha256(content := file.read_bytes()).hexdigest() != study.start_from:
        return ()
    before = card_in(content).study
    return before, *_earlier(folder, before)
