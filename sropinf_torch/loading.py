"""From a model file to the model that it holds."""

import os

from .equation.model import Equation
from .modelfile import damaged, read_record
from .paths import expanded
from .rom.model import ReducedModel
from .tensors import Device, resolve_device

AnyModel = ReducedModel | Equation


def load_model(path: str | os.PathLike[str], device: Device = "cpu") -> AnyModel:
    """Read a model that `save` wrote. Nothing in the file is run."""
    device = resolve_device(device)
    record = read_record(path := expanded(path))
    try:
        kind = Equation if record.header.get("kind") == "equation" else ReducedModel
        return kind.from_record(record).to(device)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise damaged(path, error) from error
