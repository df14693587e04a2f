"""The processes of one run: this one alone, or those that torchrun started, joined by Lightning Fabric."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import distributed

from ..tensors import resolve_device


class Processes:
    """Attributes: `rank` and `size` in the run, and this process's `device`. Only rank 0 writes."""

    def __init__(self, device: torch.device, rank: int = 0, size: int = 1) -> None:
        self.device, self.rank, self.size = device, rank, size

    def gather(self, value: Any) -> list[Any]:
        """Every process's value, in order of rank, for every process."""
        values = [value] * self.size
        if self.size > 1:
            distributed.all_gather_object(values, value)
        return values

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Each process takes every size-th item. A sampler's padding would count some twice."""
        shares = self.gather([function(item) for item in items[self.rank :: self.size]])
        return [shares[index % self.size][index // self.size] for index in range(len(items))]


@contextmanager
def processes(device_name: str) -> Iterator[Processes]:
    device, size = resolve_device(device_name), int(os.environ.get("WORLD_SIZE", "1"))
    if size == 1 or "LOCAL_RANK" not in os.environ:
        yield Processes(device)
        return
    from lightning.fabric import Fabric

    local = int(os.environ.get("LOCAL_WORLD_SIZE", size))
    if device.type == "cuda":
        resolve_device(f"cuda:{local - 1}")  # one GPU for each process on this machine
    # The default precision leaves tensors as they are; "64-true" would cast results to float32.
    fabric = Fabric(accelerator=device.type, strategy="ddp", devices=local, num_nodes=size // local)
    fabric.launch()
    team = Processes(fabric.device, fabric.global_rank, fabric.world_size)
    yield team
    team.gather(None)  # nobody leaves while rank 0 is still writing
    distributed.destroy_process_group()
