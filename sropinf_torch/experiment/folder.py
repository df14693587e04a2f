"""Run folders. A run is complete once it holds metrics.json, which is written last."""

import json
import math
import re
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .. import __version__
from ..atomic import atomic_path
from ..errors import InputError
from ..paths import expanded
from ..space.layout import Layout
from ..tensors import to_numpy

FORMAT_VERSION = 1


def runs_folder(out: str, name: str) -> Path:
    return Path(expanded(out)) / (re.sub(r"[^\w.-]+", "_", name).strip(".")[:100] or "run")


def new_run_folder(out: str, name: str) -> Path:
    """Make out/name/version_N. Making it is the lock, so two runs at once never share one."""
    parent = runs_folder(out, name)
    try:
        parent.mkdir(parents=True, exist_ok=True)
        taken = [int(found[1]) for path in parent.iterdir() if (found := re.fullmatch(r"version_(\d+)", path.name))]
        for number in count(max(taken, default=-1) + 1):
            with suppress(FileExistsError):
                (folder := parent / f"version_{number}").mkdir()
                break
    except OSError as error:
        raise InputError(f"cannot make a run folder in {parent}: {error.strerror}; choose another --out") from None
    return folder


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_fields(path: Path, arrays: dict[str, Any], t: Tensor, layout: Layout) -> None:
    """Write an .npz file of fields (time, [field,] *space), with the coordinates and labels that the readers know."""
    grid = layout.grid
    space = dict(zip("xyz", map(to_numpy, grid.x), strict=False))
    labels: dict[str, Any] = {
        "t": to_numpy(t),
        **space,
        **dict(zip("xyz", () if grid.positions is None else to_numpy(grid.positions).T, strict=False)),
        "period": np.array(grid.length, dtype=float),
        "axes": ",".join(["t", *["field"] * layout.has_field_axis, *space]),
        "field_names": layout.names,
        **({"time_units": layout.clock.label} if layout.clock else {}),
    }
    with atomic_path(path) as scratch, open(scratch, "wb") as stream:
        np.savez(stream, **arrays, **labels)


def write_metrics(folder: Path, metrics: dict[str, Any]) -> None:
    """Strict JSON: what is not finite becomes null, and a complex number a pair."""
    versions = {"format_version": FORMAT_VERSION, "package_version": __version__}
    text = json.dumps(_strict(versions | metrics), indent=1, allow_nan=False)
    write_text(folder / "metrics.json", text + "\n")


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    return None if isinstance(value, float) and not math.isfinite(value) else value
