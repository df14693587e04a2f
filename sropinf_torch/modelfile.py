"""The file that holds any model: safetensors, with one JSON header entry. docs/formats.md describes it."""

import hashlib
import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from . import __version__
from .atomic import atomic_path
from .errors import InputError
from .paths import expanded

FORMAT = "sropinf_torch.model"
VERSION = 3


@dataclass(frozen=True)
class Record:
    """A model, or a part of one, as data. `version` is the oldest of the format that reads it rightly."""

    header: dict[str, Any]
    tensors: dict[str, Tensor]
    version: int = 1

    def __or__(self, other: "Record") -> "Record":
        return Record(self.header | other.header, self.tensors | other.tensors, max(self.version, other.version))


def present(tensors: dict[str, Tensor | None]) -> dict[str, Tensor]:
    return {name: value for name, value in tensors.items() if value is not None}


def write_record(record: Record, path: str | os.PathLike[str]) -> None:
    stored = {name: value.detach().cpu().contiguous().clone() for name, value in record.tensors.items()}
    try:
        text = json.dumps(record.header, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot save the model: its report must hold plain, finite JSON values ({error})") from error
    metadata = {"format": FORMAT, "version": str(record.version), "model": text, "sha256": _digest(text, stored)}
    metadata["package_version"] = __version__  # It is outside the checksum, so earlier releases pass over it.
    with atomic_path(expanded(path)) as scratch:
        scratch.write_bytes(safetensors.torch.save(stored, metadata))


def read_record(path: str | os.PathLike[str]) -> Record:
    if not Path(path).is_file():
        problem = "is a folder" if Path(path).is_dir() else "does not exist"
        raise InputError(f"the model file {path} {problem}; name a .safetensors file, such as a run's sr_opinf one")
    try:
        with torch.device("cpu"), safetensors.safe_open(os.fspath(path), "pt") as file:
            metadata = file.metadata() or {}
            version = _checked_version(path, metadata)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(
            f"{path} is truncated, or is not a safetensors file ({error}); copy or save it again"
        ) from error
    try:
        if any(value.dtype != torch.float64 for value in tensors.values()):
            raise ValueError("its number type is not supported")
        if _digest(metadata["model"], tensors) != metadata["sha256"]:
            raise ValueError("its checksum does not match")
        return Record(dict(json.loads(metadata["model"])), tensors, version)
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from error


def as_state(record: Record, prefix: str, device: torch.device) -> dict[str, Tensor]:
    """A record as entries of a state_dict. The header becomes bytes, since safetensors holds tensors alone."""
    text = json.dumps({"version": record.version, "model": record.header}, default=str)
    header = torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8).to(device)
    entries = record.tensors | {"header": header}
    return {prefix + name: value.detach().contiguous().clone() for name, value in entries.items()}


def from_state(state: dict[str, Any], prefix: str) -> Record:
    tensors = {key.removeprefix(prefix): value.cpu().clone() for key, value in state.items() if key.startswith(prefix)}
    stored = json.loads(bytes(tensors.pop("header").tolist()))
    if stored["version"] > VERSION:
        raise ValueError(f"its format version {stored['version']} needs a newer sropinf-torch")
    if any(value.dtype != torch.float64 for value in tensors.values()):
        raise ValueError("its number type is not supported")
    return Record(stored["model"], tensors, stored["version"])


def damaged(path: str | os.PathLike[str], error: Exception) -> InputError:
    return InputError(f"{path} is damaged ({error}); copy or save it again")


def _checked_version(path: str | os.PathLike[str], metadata: dict[str, str]) -> int:
    version = metadata.get("version", "")
    if metadata.get("format") != FORMAT or not version.isdecimal():
        raise InputError(f"{path} is not a sropinf_torch model; name a file that train or save wrote")
    if int(version) > VERSION:
        raise InputError(f"{path} has format version {version}, newer than {VERSION}; upgrade sropinf-torch to read it")
    return int(version)


def _digest(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].numpy().astype("<f8").tobytes())
    return digest.hexdigest()


def finite(value: float | None) -> float | None:
    """An error as a report holds it: JSON has no infinity."""
    return value if value is not None and math.isfinite(value) else None
