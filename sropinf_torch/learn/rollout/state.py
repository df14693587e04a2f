"""All that training has reached, and the checkpoint file that holds it."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ...atomic import atomic_path
from ...errors import InputError
from ...paths import expanded
from ...rom.model import ReducedModel
from ...space.snapshots import Snapshots, blocks
from ...tensors import to_numpy
from .refine_options import RefineOptions

_FORMAT = "sropinf_torch.checkpoint 1"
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

    def __init__(
        self,
        path: str | os.PathLike[str],
        model: ReducedModel,
        data: list[Snapshots],
        options: RefineOptions,
    ) -> None:
        self.path, self.device = Path(expanded(path)), model.weights.device
        self.owner = {
            "model": _digest(repr(model.delta), [model.weights, model.basis.tests()]),
            "data": _digest("", (values for part in data for values in _contents(part))),
            "options": options.model_dump_json(),
        }

    def write(self, state: State) -> None:
        entries = vars(state) | {f"memory.{name}": value for name, value in state.memory.items()}
        del entries["memory"]
        tensors = {k: v.detach().cpu().contiguous().clone() for k, v in entries.items() if isinstance(v, Tensor)}
        text = json.dumps({name: value for name, value in entries.items() if name not in tensors})
        metadata = {"format": _FORMAT, **self.owner, "state": text, "sha256": _checksum(text, tensors)}
        with atomic_path(self.path) as scratch:
            scratch.write_bytes(safetensors.torch.save(tensors, metadata))

    def read(self) -> State | None:
        try:
            # safetensors makes its views on the default device.
            with torch.device("cpu"), safetensors.safe_open(self.path, "pt") as file:
                metadata = file.metadata() or {}
                self._check_owner(metadata)
                tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        except FileNotFoundError:  # none yet, or a task with the same job has just finished and removed it
            return None
        except (safetensors.SafetensorError, OSError) as error:
            raise InputError(f"{self.path} is not a readable checkpoint ({error}); {_REMEDY}") from error
        if metadata.get("sha256") != _checksum(metadata.get("state", ""), tensors):
            raise InputError(f"the checkpoint {self.path} is damaged; {_REMEDY}")
        tensors = {name: value.to(self.device) for name, value in tensors.items()}
        memory = {k.removeprefix("memory."): tensors.pop(k) for k in list(tensors) if k.startswith("memory.")}
        return State(**json.loads(metadata["state"]), **tensors, memory=memory)

    def _check_owner(self, metadata: dict[str, str]) -> None:
        if metadata.get("format") != _FORMAT:
            raise InputError(f"{self.path} is not a checkpoint of this version of refine; choose another path")
        for name, other in (("model", "another model"), ("data", "other data"), ("options", "other options")):
            if metadata.get(name) != self.owner[name]:
                raise InputError(f"the checkpoint {self.path} belongs to {other}; {_REMEDY}")


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    return _digest(text, [tensors[name] for name in sorted(tensors)])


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
