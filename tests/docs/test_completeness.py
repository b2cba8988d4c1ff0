"""The manual names every command, option and key, and the README leads to every page."""

import re
from typing import get_args
from urllib.parse import urlsplit

import pytest

from nasion_coordinator.state import folder as coordinator_folder
from nasion_edge.site.state import folder as site_folder
from nasion_protos.study.schema import Section, Study
from tests.docs.pages import COMMANDS, PAGES, README, ROOT, Page, flags_of

MANUAL = "\n".join(page.text for page in PAGES)


def test_every_command_and_option_is_in_the_manual():
    listed = Page(ROOT / "docs" / "commands.md").text
    absent = [name for name in COMMANDS if not re.search(rf"[` ]{name.split()[-1]}[` ]", listed)]
    for name, command in COMMANDS.items():
        for flags in flags_of(command):
            if not any(re.search(rf"{flag}(?![\w-])", MANUAL) for flag in flags):
                absent.append(f"{name} {flags[0]}")
    assert not absent, ", ".join(absent)


def keys_of(section):
    for key, field in section.model_fields.items():
        yield key
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, Section):
                yield from keys_of(kind)


@pytest.mark.parametrize("file", [Study, site_folder.Settings, coordinator_folder.Settings])
def test_every_key_of_a_settings_file_is_in_the_manual(file):
    named = {word for page in PAGES for s in page.code_spans() for word in re.findall(r"\w+", s)}
    assert {*keys_of(file)} - named == set()


def test_the_readme_links_to_every_page():
    linked = {(ROOT / urlsplit(link).path).resolve() for link in README.links()}
    assert [str(page) for page in PAGES[1:] if page.path not in linked] == []
