"""Simulated data, kept on disk under a hash of its settings. Deleting the folder is always safe."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from ...atomic import atomic_path
from ...errors import InputError, warn
from ...paths import expanded

_REVISION = 1  # raise it when the same settings come to give other data


def digest(key: Any) -> str:
    return hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:24]


class Cache:
    def __init__(self, writes: bool = True) -> None:
        home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        self.folder = Path(expanded(os.environ.get("SROPINF_CACHE") or Path(home, "sropinf_torch")))
        self.writes = writes

    def _path(self, key: Any) -> Path:
        return self.folder / f"{digest([_REVISION, key])}.safetensors"

    def read(self, key: Any) -> dict[str, Any] | None:
        """None if the entry is absent or unreadable, so that it is made again."""
        try:
            return safetensors.torch.load(self._path(key).read_bytes())
        except (OSError, safetensors.SafetensorError):
            return None

    def write(self, key: Any, arrays: Mapping[str, Tensor | None]) -> None:
        if not self.writes:
            return
        stored = {name: value.cpu().contiguous() for name, value in arrays.items() if value is not None}
        try:
            with atomic_path(self._path(key)) as scratch:
                scratch.write_bytes(safetensors.torch.save(stored))
        except InputError:
            warn(
                "no_cache",
                f"Cannot write to {self.folder}, so the next run simulates again. Set SROPINF_CACHE to another folder.",
            )
