"""From a task's name or a TOML file, and overrides, to a resolved study."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from nasion_protos.errors import InputError, suggest
from nasion_protos.presets import DEFAULT_METHOD, METHODS, TASKS, TUNED, Settings
from nasion_protos.study import STUDY_FORMAT, Study
from nasion_protos.text import read_toml
from nasion_protos.validation import validated


def read_study(
    source: str | Path,
    *,
    method: str | None = None,
    overrides: Sequence[str] = (),
    seed: int | None = None,
    defaults: Settings | None = None,
) -> Study:
    """Resolve a study. Later wins: `defaults`, method, task, the file, then the arguments."""
    given = _settings_in(source)
    for override in overrides:
        given = _merged(given, _parse_override(override))
    if method is not None:
        given["method"] = method
    if seed is not None:
        given["seed"] = seed
    if isinstance(given.get("format"), int) and given["format"] > STUDY_FORMAT:
        raise InputError(f"{source}: written for a newer Nasion. Upgrade Nasion to read it.")

    task = _choice(source, "task", given["task"], TASKS) if "task" in given else ""
    task_settings = TASKS.get(task, {})
    method = given.get("method", task_settings.get("method", DEFAULT_METHOD))
    method = _choice(source, "method", method, METHODS)
    resolved: Settings = {}
    for layer in (defaults, METHODS[method], task_settings, TUNED.get((task, method)), given):
        resolved = _merged(resolved, layer or {})
    return validated(Study, resolved | {"task": task or None, "method": method}, str(source))


def study_as_toml(study: Study) -> str:
    return tomli_w.dumps(study.model_dump(mode="json", exclude_none=True))


def _settings_in(source: str | Path) -> Settings:
    path = Path(source)
    if path.is_file():
        name = re.sub(r"[^\w .+-]", "_", path.stem).lstrip(" .+-")[:64] or "study"
        return {"name": name} | read_toml(path)
    task = str(source).casefold()
    if task in TASKS:
        return {"name": task, "task": task}
    advice = "Check the path." if path.suffix else suggest(task, TASKS)
    raise InputError(f"{source}: neither a study file nor a built-in task. {advice}")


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
            value = [word.strip() for word in value[1:-1].split(",")]
    for part in reversed(key.strip().split(".")):
        value = {part: value}
    return value


def _merged(base: Settings, changes: Settings) -> Settings:
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merged(base[key], value) if both_tables else value
    return merged
