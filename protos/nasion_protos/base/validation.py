"""Checking typed settings against a schema, with one message that names the key."""

import re
from types import UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from nasion_protos.base.errors import InputError, suggest

Schema = TypeVar("Schema", bound=BaseModel)

_PLAIN_WORDS = {
    "tuple_type": "should be a list in square brackets",
    "model_type": "should be a table, under a [heading] of its own",
    "dict_type": "should be a table, under a [heading] of its own",
    "int_parsing": "should be a whole number",
    "int_from_float": "should be a whole number",
    "float_parsing": "should be a number, without a unit",
    "string_type": 'should be text in "quotes"',
    "string_pattern_mismatch": "may hold only letters, digits, spaces and . _ + -",
}


def validated(schema: type[Schema], settings: Any, where: str) -> Schema:
    try:
        return schema.model_validate(respelled(schema, settings, where))
    except ValidationError as error:
        # A typo also leaves the intended key missing, and a union fails once per member.
        problem = min(
            error.errors(),
            key=lambda found: (found["type"] != "extra_forbidden", found["type"].endswith("_type")),
        )
        raise InputError(f"{where}: {_describe(schema, problem)}") from None


def respelled(kind: Any, value: Any, where: str, key: str = "") -> Any:
    """Settings with their keys and choices in the schema's spelling. The unknown is left alone."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return respelled(arguments[0], value, where, key)
    if origin in (Union, UnionType):
        if isinstance(value, bool) and bool in arguments:
            return value
        for member in arguments:
            value = respelled(member, value, where, key)
    elif origin is Literal and isinstance(value, str):
        return next((each for each in arguments if each == value.strip().casefold()), value)
    elif origin is tuple and isinstance(value, list) and arguments[1:] == (...,):
        # Trigger codes are event texts that people write as numbers.
        items = [str(v) if arguments[0] is str and type(v) is int else v for v in value]
        return [respelled(arguments[0], item, where, key) for item in items]
    elif origin is dict and isinstance(value, dict):
        return {k: respelled(arguments[1], v, where, f"{key}.{k}") for k, v in value.items()}
    elif kind in (int, float) and isinstance(value, bool):  # pydantic would take it for 0 or 1
        raise InputError(f"{where}: {key} = {str(value).lower()}: should be a number.")
    elif isinstance(value, dict) and origin is None and (section := _section_in(kind)):
        return _respelled_section(section, value, where, key)
    return value


def _respelled_section(
    section: type[BaseModel], settings: dict[Any, Any], where: str, above: str
) -> dict[Any, Any]:
    result = {}
    for typed, value in settings.items():
        name = re.sub("[ -]", "_", str(typed).strip().casefold())
        key = f"{above}.{name}".lstrip(".")
        if name not in section.model_fields:
            result[typed] = value
        elif name in result:
            raise InputError(f'{where}: "{key}" is given twice, in two spellings. Keep one.')
        else:
            result[name] = respelled(section.model_fields[name].annotation, value, where, key)
    return result


def _describe(schema: type[BaseModel], problem: ErrorDetails) -> str:
    path = [part for part in problem["loc"] if isinstance(part, str) and "[" not in part]
    key = ".".join(path)
    if problem["type"] == "extra_forbidden":
        return f'unknown key "{key}". {_advice_for_unknown(schema, path)}'
    if problem["type"] == "missing":
        return f'"{key}" is missing or incomplete. Add it.'
    if problem["type"] == "value_error":
        reason = problem["msg"].removeprefix("Value error, ")
        return f"{key}: {reason}." if key else f"{reason}."
    reason = _PLAIN_WORDS.get(problem["type"], problem["msg"].removeprefix("Input "))
    if problem["type"].endswith("_parsing") and re.search(r"\d,\d", str(problem["input"])):
        reason = "has a comma. Write a decimal point, as in 0.5, and no mark for thousands"
    elif problem["type"] == "too_long" and _is_numbers(problem["input"]):
        most = problem.get("ctx", {}).get("max_length")
        reason = f"takes at most {most} numbers. A comma separates them; write decimals as 0.5"
    return f"{key or 'the content'} = {repr(problem['input'])[:80]}: {reason}."


def _is_numbers(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(item, int | float) for item in value)


def _advice_for_unknown(schema: type[BaseModel], path: list[str]) -> str:
    path = [part.casefold() for part in path]
    sections = {name: _section_in(field.annotation) for name, field in schema.model_fields.items()}
    homes = [name for name, each in sections.items() if each and path[-1] in each.model_fields]
    if homes:
        return f"It belongs under {' or '.join(f'[{name}]' for name in reversed(homes))}."
    if len(path) > 1 and path[-1] in sections:
        return "It belongs at the top, above the first [heading]."
    for part in path[:-1]:
        if part in schema.model_fields:
            schema = _section_in(schema.model_fields[part].annotation) or schema
    return suggest(path[-1], schema.model_fields)


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)
