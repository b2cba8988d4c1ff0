"""From a task's name or a TOML file, and overrides, to a resolved study."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from nasion_protos.base.errors import InputError, suggest
from nasion_protos.base.text import read_toml
from nasion_protos.base.validation import respelled, validated
from nasion_protos.study.presets import DEFAULT_METHOD, METHODS, TASKS, TUNED, Settings
from nasion_protos.study.schema import EVERY_KEY, STUDY_FORMAT, Study

_SPACE_AND_QUOTES = " \"'“”‘’"
_KEYS_OF_NAMES = [
    ("features", "sets"),
    ("network", "name"),
    ("pretraining", "objective"),
    ("pretraining", "augmentations"),
    ("training", "augmentations"),
    ("training", "mixup"),
    ("federation", "strategy"),
]


def read_study(
    source: str | Path,
    *,
    method: str | None = None,
    overrides: Sequence[str] = (),
    seed: int | None = None,
    defaults: Settings | None = None,
    usual_method: str | None = None,
) -> Study:
    """Resolve a study. Later wins: `defaults`, method, task, the file, then the arguments."""
    given = _settings_in(source)
    for override in overrides:
        given = _merged(given, respelled(Study, _parse_override(override), "--set"))
    if method is not None:
        given["method"] = method
    if seed is not None:
        given["seed"] = seed
    if isinstance(given.get("format"), int) and given["format"] > STUDY_FORMAT:
        raise InputError(f"{source}: written for a newer Nasion. Upgrade Nasion to read it.")

    task = _choice(source, "task", given["task"], TASKS) if "task" in given else ""
    task_settings = TASKS.get(task, {})
    method = given.get("method", usual_method or _default_method(task_settings, given))
    method = _choice(source, "method", method, METHODS)
    resolved: Settings = {}
    for layer in (defaults, METHODS[method], task_settings, TUNED.get((task, method)), given):
        resolved = _merged(resolved, layer or {})
    if "start_above" in (events := _table(given, "events")):
        # What the study only inherits must neither overrule its own threshold, nor describe it.
        inherited = {"false_alarms_per_day", "expected_per_day"} - events.keys()
        resolved["events"] = resolved["events"] | dict.fromkeys(inherited, 0)
    if "labels" not in resolved:
        stray = next((key for key in given if key not in Study.model_fields), None)
        if stray is None and not _has_misplaced_task(given):
            raise InputError(
                f'{source}: names no task and no labels. Begin it with task = "seizure", '
                f"or another of {', '.join(TASKS)}; or give [labels]."
            )
    resolved = _with_known_names(resolved) | {"task": task or None, "method": method}
    return validated(Study, resolved, str(source))


def study_as_toml(study: Study) -> str:
    return tomli_w.dumps(study.model_dump(mode="json", exclude_none=True, context=EVERY_KEY))


def _default_method(task: Settings, given: Settings) -> str:
    """The detector's training needs its own features and network, so others start from plain."""
    method = task.get("method", DEFAULT_METHOD)
    chooses = "sets" in _table(given, "features") or "name" in _table(given, "network")
    return DEFAULT_METHOD if method == "discharge" and chooses else method


def _table(settings: Settings, name: str) -> Settings:
    return table if isinstance(table := settings.get(name), dict) else {}


def _settings_in(source: str | Path) -> Settings:
    path = Path(source)
    if path.is_file():
        name = re.sub(r"[^\w .+-]", "_", path.stem).lstrip(" .+-")[:64] or "study"
        settings = respelled(Study, read_toml(path), str(path))
        _refuse_twin_classes(path, settings.get("labels"))
        return {"name": name} | settings
    task = str(source).casefold()
    if task in TASKS:
        return {"name": task, "task": task}
    advice = "Check the path." if path.suffix else suggest(task, TASKS)
    raise InputError(f"{source}: neither a study file nor a built-in task. {advice}")


def _refuse_twin_classes(path: Path, labels: object) -> None:
    seen: dict[str, str] = {}
    for name in labels if isinstance(labels, dict) else ():
        if (twin := seen.setdefault(name.casefold(), name)) != name:
            raise InputError(f'{path}: the classes "{twin}" and "{name}" are one name. Keep one.')


def _has_misplaced_task(settings: Settings) -> bool:
    tables = (value for value in settings.values() if isinstance(value, dict))
    return any(key.casefold() == "task" for table in tables for key in table)


def _with_known_names(settings: Settings) -> Settings:
    """Names that refer to something else, in the letter case of what they refer to."""

    def typed(table: str, key: str) -> Any:
        section = settings.get(table)
        return section.get(key) if isinstance(section, dict) else None

    for table, key in _KEYS_OF_NAMES:
        if isinstance(value := typed(table, key), str):
            settings = _merged(settings, {table: {key: value.strip().casefold()}})
        elif isinstance(value, list):
            names = [str(each).strip().casefold() for each in value]
            settings = _merged(settings, {table: {key: names}})
    if isinstance(label := typed("events", "label"), str) and "labels" in settings:
        label = _spelling_in(settings["labels"], label.strip())
        settings = _merged(settings, {"events": {"label": label}})
    if isinstance(mirror := typed("training", "mirror"), list) and "labels" in settings:
        mirror = [_spelling_in(settings["labels"], str(each).strip()) for each in mirror]
        settings = _merged(settings, {"training": {"mirror": mirror}})
    return settings


def _spelling_in(table: object, key: str) -> str:
    known = table if isinstance(table, dict) else ()
    return next((name for name in known if name.casefold() == key.casefold()), key)


def _choice(source: str | Path, key: str, value: object, known: Mapping[str, Settings]) -> str:
    name = str(value).strip().casefold()
    if name not in known:
        raise InputError(f'{source}: {key} "{value}" is unknown. {suggest(name, known)}')
    return name


def _parse_override(override: str) -> Settings:
    key, equals, text = override.partition("=")
    if not equals or not key.strip():
        raise InputError(f'--set {override}: write KEY=VALUE, as in "federation.rounds=50".')
    value: Any
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        # Shells eat quotes, so bare words and lists of them are text.
        value = text.strip()
        if value.startswith("[") and value.endswith("]"):
            value = [word.strip(_SPACE_AND_QUOTES) for word in value[1:-1].split(",")]
        else:
            value = value.strip(_SPACE_AND_QUOTES)
    for part in reversed(key.strip().split(".")):
        value = {part: value}
    return value


def _merged(base: Settings, changes: Settings) -> Settings:
    merged = dict(base)
    for typed, value in changes.items():
        key = _spelling_in(base, typed)  # so that "Seizure" is the task's class, not a third
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merged(base[key], value) if both_tables else value
    return merged
