"""Changing a site's policy by command, and logging every change, also one made by hand."""

import json
import tomllib
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import tomlkit
from filelock import FileLock

from nasion_edge.site.privacy.pseudonyms import plain_name, pseudonyms
from nasion_edge.site.state.folder import SETTINGS, Settings, Site, open_site, read_notes
from nasion_edge.site.state.policy import Policy
from nasion_protos.base.errors import InputError, suggest
from nasion_protos.base.files import write_whole
from nasion_protos.base.text import read_text
from nasion_protos.base.validation import validated
from nasion_protos.trust.audit_log import AuditLog, Entry, acting_user

_LOGGED = "policy-logged.json"
_AUTO_APPROVE, _WITHDRAWN = "auto_approve", "withdrawn"
_DEFAULTS: dict[str, Any] = Policy().model_dump(mode="json") | {_AUTO_APPROVE: False}


def rules_of(site: Site) -> dict[str, Any]:
    return site.policy.model_dump(mode="json") | {_AUTO_APPROVE: site.auto_approve}


def log_changes(site: Site, *, by_this_user: bool = False) -> None:
    """Those since the last that was logged. Nothing says who has edited a file by hand."""
    if _set_rules(site) != read_notes(site.path / _LOGGED).get("rules"):
        with _lock(site):
            _log(open_site(site.path), {"user": acting_user()} if by_this_user else None)


def set_rules(site: Site, assignments: Sequence[str], *, by: str | None = None) -> Site:
    """Each is KEY=VALUE, in TOML. Without a value, the rule goes back to its default."""
    given = dict(map(_parsed, assignments))
    return _change(site, lambda _: given, by)


def withdraw(site: Site, subjects: Sequence[str], *, undo: bool, by: str | None = None) -> Site:
    named = {plain_name(subject): subject.strip() for subject in subjects}
    if "" in named:
        raise InputError("A subject's name is empty. Give it as `nasion inspect` shows it.")

    def changed(policy: Policy) -> dict[str, Any]:
        before = {plain_name(name): name for name in policy.withdrawn}
        if undo and (unknown := [name for plain, name in named.items() if plain not in before]):
            advice = suggest(unknown[0], policy.withdrawn) if before else "Nobody has."
            raise InputError(f'"{unknown[0]}" has not withdrawn. {advice}')
        kept = [name for plain, name in before.items() if plain not in named]
        return {_WITHDRAWN: kept if undo else [*(named | before).values()]}

    return _change(site, changed, by)


def _parsed(assignment: str) -> tuple[str, Any]:
    key, is_given, text = (part.strip() for part in assignment.partition("="))
    key, known = key.removeprefix("policy."), _DEFAULTS.keys() - {_WITHDRAWN}
    if key == _WITHDRAWN:
        raise InputError("Use `nasion site withdraw` for the list of withdrawn subjects.")
    if not is_given:
        raise InputError(f"{assignment}: write KEY=VALUE, as in min_subjects=10.")
    if key not in known and not key.startswith("peers."):
        raise InputError(f'"{key}" is no rule of a policy. {suggest(key, sorted(known))}')
    if key.startswith("peers.") or not text:
        return key, text or None
    try:
        return key, tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return key, text


def _change(site: Site, changes: Callable[[Policy], Mapping[str, Any]], by: str | None) -> Site:
    file = site.path / SETTINGS
    with _lock(site):
        _log(site := open_site(site.path), None)  # what was edited by hand is not this user's
        document = tomlkit.parse(read_text(file))
        for key, value in changes(site.policy).items():
            table: Any = document
            *above, last = [key] if key == _AUTO_APPROVE else ["policy", *key.split(".", 1)]
            for name in above:
                table.setdefault(
                    name, tomlkit.table() if name == "policy" else tomlkit.inline_table()
                )
                table = table[name]
            if value is None:
                table.pop(last, None)
            else:
                table[last] = value
        text = tomlkit.dumps(document)
        validated(Settings, tomllib.loads(text), "Nothing was changed")
        write_whole(file, text)
        _log(site := open_site(site.path), {"user": acting_user(), "by": by})
    return site


def _lock(site: Site) -> FileLock:
    return FileLock(site.path / "policy.lock")


def _set_rules(site: Site) -> dict[str, Any]:
    """Without defaults, so that a new version's keys are no change."""
    return {key: value for key, value in rules_of(site).items() if value != _DEFAULTS[key]}


def _log(site: Site, who: Entry | None) -> None:
    logged, rules = read_notes(site.path / _LOGGED).get("rules"), _set_rules(site)
    if rules == logged:
        return
    before, now = _DEFAULTS | (logged or {}), _DEFAULTS | rules
    if who is None:
        saved = datetime.fromtimestamp((site.path / SETTINGS).stat().st_mtime, UTC)
        who = {"user": None, "file_saved": saved.isoformat(timespec="seconds")}
    changes = {
        key: value for key, value in now.items() if key != _WITHDRAWN and value != before[key]
    }
    kind = "policy recorded" if logged is None else "policy changed"
    entries = [{"kind": kind, "rules": changes, **who}] if changes or logged is None else []
    pseudonym = pseudonyms(site)
    gone, left = ({*map(pseudonym, each[_WITHDRAWN])} for each in (before, now))
    for kind, subjects in [("withdrawal", left - gone), ("withdrawal undone", gone - left)]:
        entries += ({"kind": kind, "subject": subject, **who} for subject in sorted(subjects))
    AuditLog(site.audit_path).add(*entries, durable=True)
    write_whole(site.path / _LOGGED, json.dumps({"format": 1, "rules": rules}))
