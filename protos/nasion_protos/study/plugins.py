"""Networks and feature sets that other packages register. A study names them, and carries no code.

Only `load` imports such a package. All else reads the list of what is installed.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, PackageNotFoundError, entry_points, version
from typing import Any

from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Study

NETWORKS_GROUP, FEATURE_SETS_GROUP = "nasion.networks", "nasion.feature_sets"


@dataclass(frozen=True)
class Plugin:
    package: str
    version: str
    entry: EntryPoint

    def load(self) -> Callable[..., Any]:
        try:
            return self.entry.load()
        except Exception as error:  # whatever its import raises
            raise self.failure("cannot be loaded", error) from error

    def failure(self, what: str, error: Exception) -> InputError:
        reason = " ".join(str(error).split())[:300].rstrip(".")
        return InputError(
            f'"{self.entry.name}" of the package {self.package} {self.version} {what} '
            f"({type(error).__name__}: {reason}). Check the study, or ask its author."
        )


def package_key(name: str) -> str:
    """As pip compares names."""
    return re.sub(r"[-_.]+", "-", name).casefold()


def installed_version(package: str) -> str | None:
    try:
        return version(package)
    except (PackageNotFoundError, ValueError):
        return None


def plugin_names(group: str) -> list[str]:
    return [entry.name.casefold() for entry in _entries(group)]


def find_plugin(group: str, name: str) -> Plugin | None:
    """A network may be one of a family: "braindecode.eegnet" is registered as "braindecode"."""
    family = name.partition(".")[0] if group == NETWORKS_GROUP else name
    found = [entry for entry in _entries(group) if entry.name.casefold() == family]
    if not found:
        return None
    # An adapter that Nasion ships stands for the package of its extra.
    packages = [
        package_key(entry.extras[0] if entry.extras else entry.dist.name if entry.dist else "")
        for entry in found
    ]
    if len({*packages}) > 1:
        raise InputError(f'"{family}" is registered by {" and ".join(packages)}. Uninstall one.')
    if (own := installed_version(packages[0])) is None:
        raise InputError(
            f'"{name}" needs the package {packages[0]}. In Nasion\'s source folder, run: '
            f'pip install ".[{packages[0]}]"'
        )
    return Plugin(packages[0], own, found[0])


def named_plugin(study: Study, group: str, name: str) -> Plugin | None:
    """Only from a package that the study lists, since that is what a site approves."""
    plugin = find_plugin(group, name) if study.plugins else None
    return plugin if plugin and plugin.package in study.plugins else None


def with_plugins(study: Study, used: Iterable[Plugin]) -> Study:
    """The study with these packages and their versions in it."""
    installed = {plugin.package: plugin.version for plugin in used}
    stated = {package_key(package): wanted for package, wanted in study.plugins.items()}
    for package, wanted in stated.items():
        if lack := lacking(package, wanted):
            raise InputError(f"[plugins]: {lack}. Install that version, or change the study.")
        if package not in installed:
            raise InputError(f"[plugins]: the study uses nothing of {package}. Leave it out.")
    return study.model_copy(update={"plugins": dict(sorted(installed.items()))})


def lacking(package: str, wanted: str) -> str | None:
    if (own := installed_version(package)) == wanted:
        return None
    here = f"this machine has {own}" if own else "that is not installed here"
    return f"it needs the package {package} {wanted}, and {here}"


def plugin_lines(study: Study) -> list[str]:
    """For the approval text and the model card."""
    packages = ", ".join(f"{package} {wanted}" for package, wanted in study.plugins.items())
    said = (
        f"Plug-ins: {packages}, with the network {study.network.name} and the features "
        f"{', '.join(study.features.sets)}. Each site runs its own installed copy of that code on "
        "its EEG. Nasion sends no code, and cannot vouch for what the package does."
    )
    return [said] * bool(study.plugins)


@cache
def _entries(group: str) -> tuple[EntryPoint, ...]:
    return tuple(entry_points(group=group))
