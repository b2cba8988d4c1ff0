"""The manual names only what exists."""

import ast
import re
import tomllib
from functools import cache
from urllib.parse import unquote, urlsplit

import pytest
import tomli_w
import typer

import nasion
from nasion.simulation.studies import load_study
from nasion_coordinator.state import folder as coordinator_folder
from nasion_edge.recordings.channel_maps import read_channel_map
from nasion_edge.recordings.options import options_from
from nasion_edge.site.state import folder as site_folder
from nasion_protos.base.electrodes import electrode_named
from nasion_protos.base.errors import InputError
from nasion_protos.base.validation import validated
from tests.docs.pages import COMMANDS, PAGES, ROOT, Page, flags_of, nasion_command

each_page = pytest.mark.parametrize("page", PAGES, ids=str)
SOURCE_FOLDERS = ("nasion", "edge_client", "coordinator", "models", "protos")
SOURCE_FOLDERS += ("tests", "benchmarks", "docs", "examples", "packaging")


def named_command(arguments):
    """The longest command that the words begin with, and the words that are left."""
    name, rest = "nasion", [*arguments]
    while rest and f"{name} {rest[0]}" in COMMANDS:
        name = f"{name} {rest.pop(0)}"
    return name, rest


def is_group(name):
    return hasattr(COMMANDS[name], "commands")


@each_page
def test_every_command_line_in_an_example_parses(page):
    for fence in page.fences("", "sh", "bash", "console"):
        for command in filter(None, map(nasion_command, fence.lines())):
            name, rest = named_command(command.arguments)
            assert not is_group(name) or rest in (["--help"], ["--version"]), command
            try:
                COMMANDS[name].make_context(name, rest)
            except typer.Exit as ended:  # as --help does
                assert not ended.exit_code


@each_page
def test_every_command_in_the_text_exists_and_takes_the_options_beside_it(page):
    wrong = []
    for span in page.code_spans():
        words = span.removeprefix("nasion ").split()
        name, rest = named_command(words)
        if name == "nasion" and not span.startswith("nasion "):
            continue
        known = {"--help", *(flag for flags in flags_of(COMMANDS[name]) for flag in flags)}
        wrong += [span for flag in re.findall(r"(?<![\w-])--[\w-]+", span) if flag not in known]
        if is_group(name) and rest and re.fullmatch(r"[a-z-]+", rest[0]) and rest[0] not in known:
            wrong.append(span)
    assert wrong == []


def as_study(settings, file):
    if "task" not in settings and len(settings.get("labels", ())) < 2:
        file.write_text(tomli_w.dumps({"task": "seizure"} | settings), "utf-8")
    load_study(file)


def as_site_settings(settings, file):
    validated(site_folder.Settings, {"coordinator": "hub:1", "data": "."} | settings, file.name)
    options_from(settings, file)


def as_coordinator_settings(settings, file):
    validated(coordinator_folder.Settings, {"hosts": ["hub"], "port": 1} | settings, file.name)


def as_channel_map(settings, file):
    if "channels" in settings:
        raise InputError("not a bare channel map")
    ends = (end for name in read_channel_map(file).values() if name for end in name.split("-"))
    if not all(map(electrode_named, ends)):
        raise InputError("not electrodes")


@each_page
def test_every_toml_example_is_a_valid_file_of_some_kind(page, tmp_path):
    for fence in page.fences("toml"):
        settings, refusals = tomllib.loads(fence.text), []
        if "project" in settings:  # the pyproject.toml of a plug-in
            continue
        for read in (as_study, as_site_settings, as_coordinator_settings, as_channel_map):
            (file := tmp_path / "example.toml").write_text(fence.text, "utf-8")
            try:
                read(settings, file)
                break
            except InputError as error:
                refusals.append(f"{read.__name__}: {error}")
        else:
            pytest.fail("\n".join([fence.text, *refusals]))


@each_page
def test_python_examples_use_only_public_names(page):
    used = []
    for fence in page.fences("python"):
        for node in ast.walk(ast.parse(fence.text)):
            if isinstance(node, ast.Import):
                used += [each.name for each in node.names]
            elif isinstance(node, ast.ImportFrom):
                used += [f"{node.module}.{each.name}" for each in node.names]
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "nasion":
                used.append(f"nasion.{node.attr}")
    public = {"nasion", *(f"nasion.{name}" for name in nasion.__all__)}
    assert {name for name in used if name.startswith("nasion")} - public == set()


@each_page
def test_no_page_installs_from_an_index_that_does_not_have_the_package(page):
    assert not re.search(r"""pip install (-\S+ )*["']?nasion(\[|["'`\s])""", page.text)


@each_page
def test_every_link_leads_to_a_file_and_a_heading(page):
    broken = []
    for link in map(urlsplit, page.links()):
        target = (page.path.parent / unquote(link.path)) if link.path else page.path
        if not link.scheme and not (
            target.exists() and (not link.fragment or link.fragment in Page(target).anchors())
        ):
            broken.append(link.geturl())
    assert broken == []


@cache
def source_paths():
    found = (path for name in SOURCE_FOLDERS for path in (ROOT / name).rglob("*"))
    found = (path for path in [*found, *ROOT.iterdir()] if "__pycache__" not in path.parts)
    return [f"/{path.relative_to(ROOT).as_posix()}{'/' * path.is_dir()}" for path in found]


@each_page
def test_every_source_path_exists(page):
    """One that begins inside a package must be the end of a real path."""
    texts = [*page.code_spans(), *(each.text for each in page.fences("", "sh", "bash"))]
    words = {word for text in texts for word in re.findall(r"(?<![\w./$~-])[\w./-]+", text)}
    own_files = {each.title for each in page.fences()}
    roots = "|".join([*SOURCE_FOLDERS, r"nasion_\w+"])
    paths = [w for w in words - own_files if re.fullmatch(rf"\w.*\.(py|proto)|({roots})/.*/", w)]
    assert [p for p in paths if not any(real.endswith(f"/{p}") for real in source_paths())] == []
