"""What programs can rely on, a line for each fact: commands, Python names and wire messages.

Run as a script, this prints the lines of whichever Nasion is installed. So it imports only what
every version has.
"""

import dataclasses
import inspect

import typer.main
from google.protobuf.descriptor_pb2 import FieldDescriptorProto as Field
from google.protobuf.descriptor_pb2 import FileDescriptorProto

import nasion
from nasion.cli import build_app
from nasion_protos.v1 import federation_pb2

REQUIRED = " is required"


def broken_promises(released, today):
    """Facts that no longer hold, and new demands on what could already be called."""
    lost = [f"no longer true: {line}" for line in released if line not in today and _offers(line)]
    subjects = {line.partition(": ")[0] for line in released}
    return lost + [
        f"new: {line}"
        for line in today
        if not _offers(line) and line not in released and line.partition(": ")[0] in subjects
    ]


def _offers(line):
    return not line.endswith(REQUIRED)


def facts():
    names = {name: getattr(nasion, name) for name in nasion.__all__}
    proto = FileDescriptorProto.FromString(federation_pb2.DESCRIPTOR.serialized_pb)
    return [*command_facts(command_line()), *python_facts(names), *wire_facts(proto)]


def command_line():
    return typer.main.get_command(build_app())


def commands_under(command, name="nasion"):
    yield name, command
    for word, below in getattr(command, "commands", {}).items():
        yield from commands_under(below, f"{name} {word}")


def command_facts(root):
    for name, command in commands_under(root):
        yield f"{name}: is a command"
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for parameter in command.params:
            is_argument = parameter in arguments
            flags = [*parameter.opts, *parameter.secondary_opts]
            for word in [f"argument {arguments.index(parameter) + 1}"] if is_argument else flags:
                is_flag = getattr(parameter, "is_flag", False)
                yield f"{name}: {word} {'is a flag' if is_flag else 'takes a value'}"
                if parameter.multiple or parameter.nargs == -1:
                    yield f"{name}: {word} is repeatable"
                if parameter.required:
                    yield f"{name}: {word}{REQUIRED}"
                elif isinstance(parameter.default, int | float | str) and not is_flag:
                    yield f"{name}: {word} defaults to {parameter.default!r}"


def python_facts(names):
    for name, value in names.items():
        yield f"nasion.{name}: is public"
        if not (inspect.isclass(value) and issubclass(value, Exception)):
            yield from _call_facts(f"nasion.{name}()", value)
        if inspect.isclass(value):
            yield from _class_facts(f"nasion.{name}", value, names)


def _class_facts(name, kind, public):
    for base in kind.__mro__[1:]:
        if base in public.values() or base is Exception:
            yield f"{name}: is a kind of {base.__name__}"
    for field in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
        yield f"{name}: has {field.name}"
    own = [vars(base) for base in kind.__mro__ if base.__module__ not in ("builtins", "typing")]
    for member in sorted({key for table in own for key in table if not key.startswith("_")}):
        found = inspect.getattr_static(kind, member)
        is_ours = getattr(getattr(found, "fget", found), "__module__", "").startswith("nasion")
        if is_ours:
            yield f"{name}: has {member}"
        if is_ours and inspect.isfunction(found):
            yield from _call_facts(f"{name}.{member}()", found, bound=True)


def _call_facts(name, function, *, bound=False):
    yield f"{name}: can be called"
    parameters = [*inspect.signature(function).parameters.values()][bound:]
    for place, each in enumerate(parameters, 1):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{name}: takes any further {each.kind.description} arguments"
            continue
        if each.kind is not each.KEYWORD_ONLY:
            yield f"{name}: {each.name} can be argument {place}"
        if each.kind is not each.POSITIONAL_ONLY:
            yield f"{name}: {each.name} can be named"
        has_default = each.default is not each.empty
        yield f"{name}: {each.name}" + (
            f" defaults to {each.default!r}" if has_default else REQUIRED
        )


def wire_facts(proto):
    for service in proto.service:
        for call in service.method:
            sent = "stream " * call.client_streaming + call.input_type[1:]
            answer = "stream " * call.server_streaming + call.output_type[1:]
            yield f"rpc {proto.package}.{service.name}: {call.name}({sent}) returns ({answer})"
    yield from _type_facts(proto.package, proto.message_type, proto.enum_type)


def _type_facts(scope, messages, enums):
    for enum in enums:
        yield from (f"enum {scope}.{enum.name}: {v.name} = {v.number}" for v in enum.value)
    for message in messages:
        name = f"{scope}.{message.name}"
        yield f"message {name}: exists"
        for field in message.field:
            kind = field.type_name[1:] or Field.Type.Name(field.type)[5:].lower()
            if field.label == Field.LABEL_REPEATED:
                kind = f"repeated {kind}"
            elif field.proto3_optional:
                kind = f"optional {kind}"
            elif field.HasField("oneof_index"):
                kind = f"oneof {message.oneof_decl[field.oneof_index].name} {kind}"
            yield f"message {name}: {kind} {field.name} = {field.number}"
        yield from _type_facts(name, message.nested_type, message.enum_type)


if __name__ == "__main__":
    print(*facts(), sep="\n")
