"""A program written against the last release keeps working."""

from typing import Annotated

import pytest
import typer
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from nasion_protos.study.versions import VERSION
from nasion_protos.v1 import federation_pb2
from tests.release.interface import broken_promises, command_facts, facts, python_facts, wire_facts
from tests.release.stored import FIXTURES


@pytest.mark.parametrize("folder", sorted(FIXTURES.parent.glob("v*/")), ids=lambda each: each.name)
def test_no_command_flag_public_name_or_wire_field_of_a_version_was_taken_away(folder):
    released = (folder / "interface.txt").read_text("utf-8").splitlines()
    assert {line.split()[0].split(".")[0] for line in released} >= {"nasion", "rpc", "message"}
    assert broken_promises(released, facts()) == []


def test_all_that_this_version_offers_is_pinned():
    """So that nothing becomes a promise unnoticed. The README beside this file says how to pin."""
    pinned = (FIXTURES.with_name(f"v{VERSION}") / "interface.txt").read_text("utf-8").splitlines()
    assert [line for line in facts() if line not in pinned] == []


def of_command(function):
    app = typer.Typer(add_completion=False)
    app.command()(function)
    return [*command_facts(typer.main.get_command(app))]


def of_function(function):
    return [*python_facts({"example": function})]


def released(file: str, hours: float = 72): ...
def with_an_option(file: str, hours: float = 72, quiet: bool = False): ...
def without_an_option(file: str): ...
def with_a_renamed_option(file: str, days: float = 72): ...
def with_another_default(file: str, hours: float = 24): ...
def with_a_required_argument(file: str, out: str, hours: float = 72): ...
def with_a_required_option(
    file: str, hours: float = 72, *, out: Annotated[str, typer.Option()]
): ...


@pytest.mark.parametrize("describe", [of_command, of_function])
@pytest.mark.parametrize(
    ("changed", "breaks"),
    [
        (with_an_option, False),
        (without_an_option, True),
        (with_a_renamed_option, True),
        (with_another_default, True),
        (with_a_required_argument, True),
        (with_a_required_option, True),
    ],
)
def test_the_check_allows_an_addition_and_nothing_else(describe, changed, breaks):
    assert bool(broken_promises(describe(released), describe(changed))) == breaks


@pytest.mark.parametrize(
    ("change", "breaks"),
    [
        (lambda fields: fields.add(name="extra", number=99, type=fields[0].type), False),
        (lambda fields: fields.pop(), True),
        (lambda fields: setattr(fields[0], "number", 99), True),
        (lambda fields: setattr(fields[0], "type", fields[0].TYPE_FLOAT), True),
        (lambda fields: setattr(fields[0], "label", fields[0].LABEL_REPEATED), True),
    ],
    ids=["added", "removed", "renumbered", "retyped", "repeated"],
)
def test_the_check_allows_a_new_wire_field_and_nothing_else(change, breaks):
    proto = FileDescriptorProto.FromString(federation_pb2.DESCRIPTOR.serialized_pb)
    before = [*wire_facts(proto)]
    change(next(each for each in proto.message_type if each.name == "RoundId").field)
    assert bool(broken_promises(before, [*wire_facts(proto)])) == breaks
