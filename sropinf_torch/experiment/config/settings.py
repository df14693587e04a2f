"""From a command line's sources and overrides to a checked `Config`."""

import difflib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from ...errors import InputError
from ...paths import expanded
from .schema import Config
from .values import read_yaml

M = TypeVar("M", bound=BaseModel)


def presets() -> dict[str, Path]:
    """The shipped configs: configs/ in a clone, and the wheel's copy of it otherwise."""
    package = Path(__file__).parents[2]
    folder = package / "presets" if (package / "presets").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def load_config(sources: Sequence[str], overrides: Mapping[str, Any]) -> Config:
    """`sources` are a config or a preset, data files, or a config and then data files for it."""
    first, files = Path(expanded(sources[0])), list(sources)
    if not first.is_file() and sources[0] in presets():
        first = presets()[sources[0]]
    tree: Any = {}
    if first.suffix.lower() in (".yaml", ".yml"):
        tree, files = read_yaml(first), files[1:]
        if not isinstance(tree, dict):
            raise InputError(f"{first} holds no keys; see the shipped configs, such as {presets().get('single')}")
        _anchor_files(tree, first.parent)
    elif not first.exists() and not first.suffix:
        raise InputError(f"{first} is neither a file nor a preset; the presets are {', '.join(presets())}")
    tree.setdefault("name", first.stem)
    for key, value in {**({"data.files": files} if files else {}), **overrides}.items():
        _assign(tree, key, value)
    _anchor_files(tree, Path())
    config = checked(Config, tree)
    expanded(config.out)  # an unset variable is told of now, and by every process
    for path in (*config.data.files, *config.data.test) if config.data else ():
        if not os.path.exists(path):
            raise InputError(f"the data file {path} does not exist; check its path")
    return config


def checked(schema: type[M], tree: Mapping[str, Any]) -> M:
    """Validate, and report one mistake in one line."""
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
    raise InputError(f"{key} cannot be {first['input']!r:.80}: {cause[0].lower()}{cause[1:]}")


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


def _assign(tree: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = key.split(".")
    for parent in parents:
        child = tree.get(parent)
        if not isinstance(child, dict | None):
            raise InputError(f"cannot set {key}: {parent} is a value, not a section")
        # A copy, since a YAML alias shares one section among several keys.
        tree[parent] = dict(child or {})
        tree = tree[parent]
    tree[last] = value


def _anchor_files(tree: dict[str, Any], folder: Path) -> None:
    """Make the data files' paths absolute, so that the resolved config runs from anywhere."""
    data = tree.get("data")
    for key in ("files", "test") if isinstance(data, dict) else ():
        assert isinstance(data, dict)
        paths = [data[key]] if isinstance(data.get(key), str) else data.get(key)
        if isinstance(paths, list):
            data[key] = [os.path.abspath(folder / expanded(str(path), folder)) for path in paths]
