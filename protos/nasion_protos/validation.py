"""Turning pydantic's findings into one message that names the key."""

from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from nasion_protos.errors import InputError, suggest

Schema = TypeVar("Schema", bound=BaseModel)

_PLAIN_WORDS = {
    "tuple_type": "should be a list in square brackets",
    "model_type": "should be a table, under a [heading] of its own",
    "dict_type": "should be a table, under a [heading] of its own",
    "string_pattern_mismatch": "may hold only letters, digits, spaces and . _ + -",
}


def validated(schema: type[Schema], settings: Any, where: str) -> Schema:
    try:
        return schema.model_validate(settings)
    except ValidationError as error:
        # A typo also leaves the intended key missing, and a union fails once per member.
        problem = min(
            error.errors(),
            key=lambda found: (found["type"] != "extra_forbidden", found["type"].endswith("_type")),
        )
        raise InputError(f"{where}: {_describe(schema, problem)}") from None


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
    return f"{key or 'the content'} = {repr(problem['input'])[:80]}: {reason}."


def _advice_for_unknown(schema: type[BaseModel], path: list[str]) -> str:
    sections = {name: _section_in(field.annotation) for name, field in schema.model_fields.items()}
    for name, section in sections.items():
        if section and path[-1] in section.model_fields:
            return f"It belongs under [{name}]."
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
