"""All that training has reached, and the checkpoint file that holds it."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from ...errors import InputError
from ...modelfile import VERSION, Record, read_record, write_record
from ...paths import expanded
from ...rom.model import ReducedModel
from ...space.snapshots import Snapshots, blocks
from ...tensors import to_numpy

_KIND = "checkpoint of refine"
_REMEDY = "delete it to start again, or choose another path"


@dataclass
class State:
    """A stage is the training at one window length. Scores are `RolloutScore`s as lists, training first."""

    origin: Tensor  # the weights at the start of the stage
    best: Tensor  # the weights of the best epoch
    restarted: bool  # from other weights than the model's
    best_scores: list[list[Any]] | None = None
    epochs: int = 0
    failed_windows: int = 0  # the most at any step
    stage: int = 0
    losses: list[float] = field(default_factory=list)  # watched for early stopping, since the stage began
    x: Tensor | None = None  # the stage's unknowns
    memory: dict[str, Tensor] = field(default_factory=dict)  # the optimiser's

    def next_stage(self, weights: Tensor) -> None:
        self.origin, self.stage, self.losses, self.x, self.memory = weights, self.stage + 1, [], None, {}


class Checkpoint:
    """A safetensors file that belongs to one model, one data set and one choice of options."""

    def __init__(self, path: str | os.PathLike[str], model: ReducedModel, data: list[Snapshots], options: str) -> None:
        self.path, self.device = Path(expanded(path)), model.weights.device
        self.owner = {
            "model": _digest(repr(model.delta), [model.weights, model.basis.tests()]),
            "data": _digest("", (values for part in data for values in _contents(part))),
            "options": options,
        }

    def write(self, state: State) -> None:
        entries = vars(state) | {f"memory.{name}": value for name, value in state.memory.items()}
        del entries["memory"]
        tensors = {name: value for name, value in entries.items() if isinstance(value, Tensor)}
        plain = json.dumps({name: value for name, value in entries.items() if name not in tensors})  # It may hold NaN.
        write_record(Record({"kind": _KIND, **self.owner, "state": plain}, tensors, VERSION), self.path)

    def read(self) -> State | None:
        try:
            record = read_record(self.path)
        except InputError as error:
            if not self.path.exists():  # There is none yet, or a task with the same job has just removed it.
                return None
            raise InputError(f"{self.path} is damaged, or is not a readable checkpoint; {_REMEDY}") from error
        if record.header.get("kind") != _KIND:
            raise InputError(f"{self.path} is not a checkpoint of this version of refine; choose another path")
        for name, other in (("model", "another model"), ("data", "other data"), ("options", "other options")):
            if record.header[name] != self.owner[name]:
                raise InputError(f"the checkpoint {self.path} belongs to {other}; {_REMEDY}")
        tensors: dict[str, Any] = {name: value.to(self.device) for name, value in record.tensors.items()}
        memory = {k.removeprefix("memory."): tensors.pop(k) for k in list(tensors) if k.startswith("memory.")}
        return State(**json.loads(record.header["state"]), **tensors, memory=memory)


def _contents(data: Snapshots) -> Iterator[Tensor | None]:
    if not data.is_lazy:
        yield from (data.u, data.t, data.dudt, data.parameters)
        return
    yield from (data.t, data.parameters)
    for rates in (False, True)[: 1 + data.store.has_rates]:
        yield from (data.read(run, times, rates) for run, times in blocks(data))


def _digest(text: str, tensors: Iterable[Tensor | None]) -> str:
    digest = hashlib.sha256(text.encode())
    for tensor in tensors:
        if tensor is not None:
            digest.update(repr(tuple(tensor.shape)).encode() + to_numpy(tensor).tobytes())
    return digest.hexdigest()
