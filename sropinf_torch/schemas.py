"""Checking keys against a pydantic schema, with the first mistake in one line."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from .errors import InputError

M = TypeVar("M", bound=BaseModel)


def described(default: Any, description: str) -> Any:
    return Field(default=default, description=description)


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else () if value is None else [value]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


def checked(schema: type[M], tree: Mapping[str, Any], label: Callable[[str], str] = str) -> M:
    """`label` gives a key as the message is to name it."""
    try:
        return schema.model_validate(tree)
    except ValidationError as error:
        # A misspelt key also leaves the right one missing, and the first says more.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    path, known = _place(schema, first["loc"])
    key, cause = ".".join(path), first["msg"].removeprefix("Value error, ")
    if first["type"] == "extra_forbidden":
        near = difflib.get_close_matches(path[-1], known, 1)
        raise InputError(
            f"unknown key {key}; " + (f"did you mean {near[0]}?" if near else f"use one of {', '.join(known)}")
        )
    if first["type"] == "missing" and isinstance(first["input"], dict):
        raise InputError(f"the key {key} is missing; add it")
    if first["type"] == "model_type":
        cause = "expected a section of keys"
    if isinstance(first["input"], dict):
        raise InputError(f"{key}: {cause}" if key else cause)
    raise InputError(
        f"{label(key)} cannot be {' '.join(repr(first['input']).split()):.80}: {cause[0].lower()}{cause[1:]}"
    )


def section_of(annotation: Any) -> type[BaseModel] | None:
    """The section that a key holds, if any: directly, optionally, or under names of the user's."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(section_of, get_args(annotation))), None)


def holds_names(annotation: Any) -> bool:
    return getattr(annotation, "__origin__", None) is dict


def _place(schema: type[BaseModel], location: Sequence[Any]) -> tuple[list[str], list[str]]:
    """The keys in an error's location, without pydantic's type labels, and the keys allowed at the last."""
    path: list[str] = []
    section: type[BaseModel] | None = schema
    known, named = [], False
    for part in map(str, location):
        if section is None and not named:
            break
        path.append(part)
        if named:
            named = False
        elif section is not None:
            known = list(section.model_fields)
            annotation = section.model_fields[part].annotation if part in known else None
            section, named = section_of(annotation), holds_names(annotation)
    return path, known
