"""The models that the coordinator keeps: their history and cards, export, rollback and pruning."""

import hashlib
from datetime import UTC, datetime
from pathlib import Path
from statistics import fmean
from typing import Any

from nasion_coordinator.state.folder import Folder
from nasion_coordinator.state.history import alarm_summary, best_round, site_summaries
from nasion_coordinator.state.provenance import privacy_statements
from nasion_coordinator.state.store import StudyRecord
from nasion_protos.alarms.wording import alarm_text
from nasion_protos.base.errors import InputError, NasionError
from nasion_protos.base.files import write_whole
from nasion_protos.study.claims import COUNTS_MAY_LAG
from nasion_protos.study.plugins import plugin_lines


def find_study(folder: Folder, wanted: str | None) -> StudyRecord:
    """By number, or the newest of that name, or the newest."""
    records = folder.store.studies()
    if not records:
        raise InputError(
            f"{folder.path}: no study yet. Start one with `nasion coordinator submit`."
        )
    for record in sorted(records, key=lambda each: (str(each.id) != wanted, -each.id)):
        if wanted in (None, str(record.id), record.plan.study.name):
            return record
    known = ", ".join(f"{record.id} ({record.plan.study.name})" for record in records)
    raise InputError(f'{folder.path}: no study "{wanted}". Choose from: {known}.')


def committed_rounds(folder: Folder, record: StudyRecord) -> list[int]:
    """A crash may have left the file of a round that never closed."""
    return [number for number in folder.stored_rounds(record.id) if number <= record.round]


def best_stored(folder: Folder, record: StudyRecord) -> int | None:
    rounds = committed_rounds(folder, record)
    if record.state == "done" and record.model_round in rounds:
        return record.model_round
    history, rule = folder.store.history(record.id, rounds), record.plan.study.events
    return best_round(history, rounds[-1], rule=rule) if rounds else None


def find_model(folder: Folder, study: str | None, round: int | None) -> tuple[StudyRecord, int]:
    """By default the one that a rollback holds, or the best of the newest study that has one."""
    ripe = [r for r in folder.store.studies() if r.model_round]
    ripe = [r for r in ripe if r.held_round or r.not_before is None or r.state == "done"]
    ripe.sort(key=lambda record: bool(record.held_round))
    record = ripe[-1] if ripe and study is None else find_study(folder, study)
    if (best := best_stored(folder, record)) is None:
        raise NasionError(
            f"Study {record.id} has no model yet. "
            f"`nasion coordinator status {folder.path}` says what it waits for."
        )
    if round is not None and round not in (rounds := committed_rounds(folder, record)):
        whole = len(rounds) == rounds[-1] - rounds[0] + 1
        raise InputError(
            f"--round {round}: study {record.id} has "
            + (f"rounds {rounds[0]} to {rounds[-1]}." if whole else "no such model any more.")
            + " `nasion coordinator models` lists them."
        )
    return record, round or record.held_round or best


def export(
    folder: Folder, out: Path, study: str | None, round: int | None
) -> tuple[StudyRecord, int]:
    record, round = find_model(folder, study, round)
    write_whole(out, folder.model_path(record.id, round).read_bytes())
    folder.record("model exported", study=record.id, round=round)
    return record, round


def roll_back(folder: Folder, study: str | None, round: int | None) -> tuple[StudyRecord, int]:
    """Hold the sites, and `export`, at one model."""
    record, round = find_model(folder, study, round)
    folder.record("rollback", study=record.id, round=round)
    folder.store.hold(record.id, round)
    return record, round


def undo_rollback(folder: Folder) -> None:
    folder.record("rollback undone")
    folder.store.hold(None, None)


def prune(folder: Folder, keep: int, study: int | None = None) -> int:
    """Delete all but each study's last `keep` models, its best and a held one. Says how many."""
    deleted = 0
    for record in folder.store.studies():
        if study in (None, record.id):
            spared = {record.held_round, record.model_round, best_stored(folder, record)}
            for number in committed_rounds(folder, record)[:-keep]:
                if number not in spared:
                    folder.model_path(record.id, number).unlink(missing_ok=True)
                    deleted += 1
    return deleted


def models(folder: Folder, study: str | None) -> list[dict[str, Any]]:
    listed = []
    for record in [find_study(folder, study)] if study else folder.store.studies():
        history, best = folder.store.history(record.id), best_stored(folder, record)
        for number in committed_rounds(folder, record):
            scores = [r.federated for r in history.get(number + 1, {}).values() if r.federated]
            written = folder.model_path(record.id, number).stat().st_mtime
            listed.append(
                {
                    "study": record.id,
                    "name": record.plan.study.name,
                    "round": number,
                    "written": datetime.fromtimestamp(written, UTC).isoformat(timespec="seconds"),
                    "held_out_loss": fmean(each.loss for each in scores) if scores else None,
                    "best": number == best,
                    "held": number == record.held_round,
                }
            )
    return listed


def model_card(folder: Folder, study: str | None, round: int | None) -> str:
    """In Markdown."""
    record, round = find_model(folder, study, round)
    own, content = record.plan.study, folder.model_path(record.id, round).read_bytes()
    signal, history = own.signal, folder.store.history(record.id)
    earlier = {number: reports for number, reports in history.items() if number <= round + 1}

    def cell(scores: dict[str, float] | None) -> str:
        return f"{scores['auroc']:.2f} / {scores['balanced_accuracy']:.2f}" if scores else "none"

    sites = site_summaries(earlier, round, own.classes)
    alarms = alarm_text(own, alarm_summary(history, round, own.events), sites)
    rows = [
        f"| `{site}` | {'withheld' if said['subjects'] is None else said['subjects']} "
        f"| {said['held_out_subjects']} | {cell(said['federated'])} | {cell(said['alone'])} |"
        for site, said in sorted(sites.items())
    ]
    lines = [
        f"# {own.name}: study {record.id}, round {round} of {own.rounds}",
        "",
        "Research software, and not a medical device.",
        "",
        *_markdown_table(alarms["table"]),
        *(part for line in alarms["lines"] for part in (line, "")),
        f"- Classes: {', '.join(own.classes)}",
        f"- Input: {signal.window_s:g} s of EEG every {signal.step_s:g} s, at "
        f"{signal.band_hz[0]:g}-{signal.band_hz[1]:g} Hz, in the montage `{signal.montage}`",
        f"- Method: `{own.method}`, aggregated by `{own.federation.strategy}`",
        *(f"- {line}" for line in plugin_lines(own)),
        *(f"- {line}" for line in privacy_statements(folder, record, history)),
        f"- SHA-256 of the file: `{hashlib.sha256(content).hexdigest()}`",
        f"- Hash of the study: `{own.digest}`",
        "",
        "| Site | Subjects trained on | Held out | This model | The site's own |",
        "|---|---|---|---|---|",
        *rows,
        "",
        f"Scores are AUROC / balanced accuracy, with chance at 0.50 / {1 / len(own.classes):.2f}. "
        "The sites report them on their held-out subjects, who also chose the best round.",
        *[COUNTS_MAY_LAG] * (not own.privacy.epsilon),
    ]
    return "\n".join(lines)


def _markdown_table(rows: list[list[str]]) -> list[str]:
    if not rows:
        return []
    headings, *body = rows
    cells = [headings, ["---"] * len(headings), *([f"`{site}`", *rest] for site, *rest in body)]
    return [*(f"| {' | '.join(row)} |" for row in cells), ""]
