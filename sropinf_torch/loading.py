"""From a model file to the model that it holds. Importing a kind of model here is what lets its files be read."""

import os
from typing import Any

from .emulator.model import Emulator  # noqa: F401
from .equation.model import Equation  # noqa: F401
from .errors import InputError
from .model.base import KINDS
from .modelfile import damaged, read_record
from .paths import expanded
from .rom.model import ReducedModel
from .tensors import Device, resolve_device


def load_model(path: str | os.PathLike[str], device: Device = "cpu") -> Any:
    """Read a model of any kind that `save` wrote. Nothing in the file is run.

    Example:
        model.save("model.safetensors")
        model = sr.load_model("model.safetensors")
    """
    device = resolve_device(device)
    record = read_record(path := expanded(path))
    kind = str(record.header.get("kind", ReducedModel.kind))  # Older files of reduced models name no kind.
    if kind not in KINDS:
        raise InputError(f"{path} holds a model of the unknown kind {kind!r:.80}; upgrade sropinf-torch to read it")
    try:
        return KINDS[kind].from_record(record).to(device)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise damaged(path, error) from error
