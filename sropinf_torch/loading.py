"""From a model file to the model that it holds."""

import os

from .modelfile import damaged, read_record
from .rom.model import ReducedModel
from .tensors import Device, resolve_device


def load_model(path: str | os.PathLike[str], device: Device = "cpu") -> ReducedModel:
    """Read a model that `save` wrote. Nothing in the file is run."""
    device = resolve_device(device)
    record = read_record(path)
    try:
        return ReducedModel._from_record(record).to(device)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise damaged(path, error) from error
