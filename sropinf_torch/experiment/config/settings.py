"""From a command line's sources and overrides to a checked `Config`."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...paths import expanded
from ...schemas import checked
from .schema import Config
from .values import read_yaml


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
    elif not _exists(first) and not first.suffix:
        raise InputError(f"{first} is neither a file nor a preset; the presets are {', '.join(presets())}")
    tree.setdefault(
        "name", re.sub(r"[*?]|\[.*?\]", "", first.stem).strip("_-.") or first.absolute().parent.name or "run"
    )
    for key, value in {**({"data.files": files} if files else {}), **overrides}.items():
        _assign(tree, key, value)
    _anchor_files(tree, Path())
    config = checked(Config, tree)
    expanded(config.out)  # an unset variable is told of now, and by every process
    for path in (*config.data.files, *config.data.test) if config.data else ():
        if not _exists(path):
            raise InputError(f"the data file {path} does not exist; check its path")
    return config


def _exists(path: str | Path) -> bool:
    return os.path.exists(path) or bool(glob.glob(os.fspath(path)))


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
