"""The processes of one run: this one alone, or those that torchrun started, joined by Lightning Fabric."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, distributed

from ...errors import InputError
from ...learn.reduce.team import Merge, Team
from ...tensors import CPU, resolve_device

# Launchers set some of these for tasks that are runs of their own. Only with all can processes find one another.
_MEETING = ("RANK", "LOCAL_RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")
_PLACE_ON_MACHINE = ("LOCAL_RANK", "SLURM_LOCALID", "OMPI_COMM_WORLD_LOCAL_RANK", "JSM_NAMESPACE_LOCAL_RANK")


class Processes(Team):
    """Attributes: `index` and `size` in the run, and this process's `device`. Only process 0 writes."""

    def __init__(self, device: torch.device, index: int = 0, size: int = 1) -> None:
        self.device, self.index, self.size = device, index, size

    def gather(self, value: Any) -> list[Any]:
        values = [value] * self.size
        if self.size > 1:
            with self._in_contact():
                distributed.all_gather_object(values, value)
        return values

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Each process takes every size-th item. A sampler's padding would count some twice."""
        share: list[Any] | InputError
        try:
            share = super().map(function, items[self.index :: self.size])
        except InputError as error:  # all must stop, and with its cause
            share = error
        shares = self.gather(share)
        for found in shares:
            if isinstance(found, InputError):
                raise found
        return [shares[index % self.size][index // self.size] for index in range(len(items))]

    def reduce(self, work: Callable[[], list[Tensor]], merge: Merge) -> list[Tensor]:
        """Results are merged up a tree, so that no process holds more than two."""
        if self.size == 1:
            return work()
        own: list[Tensor] = []

        def start(index: int) -> None:
            own.extend(work())

        self.map(start, range(self.size))
        step, box = 1, list[Any]([None])
        while step < self.size and not self.index % (2 * step):
            if self.index + step < self.size:
                with self._in_contact():
                    distributed.recv_object_list(box, self.index + step)
                other = [values.to(self.device) for values in box[0]]
                own = merge(own, other) if own and other else own or other
            step *= 2
        # Copies, since a view would be sent with all of its storage.
        box = [[values.to(CPU, copy=True) for values in own]]
        with self._in_contact():
            if self.index:
                distributed.send_object_list(box, self.index - step)
            distributed.broadcast_object_list(box, 0)
        return [values.to(self.device) for values in box[0]]

    @contextmanager
    def _in_contact(self) -> Iterator[None]:
        try:
            with CPU:  # values are packed on the host, whatever the default device
                yield
        except RuntimeError as error:
            cause = " ".join(str(error).split())[:200]
            raise InputError(
                f"process {self.index} lost contact with another ({cause}); see why that one stopped, "
                "and start the run again"
            ) from error


@contextmanager
def processes(device_name: str) -> Iterator[Processes]:
    """Nobody waits at the end: process 0 may go on alone for longer than a collective's time limit."""
    size = int(os.environ["WORLD_SIZE"]) if all(map(os.environ.get, _MEETING)) else 1
    if size == 1:
        yield Processes(own_device(device_name))
        return
    from lightning.fabric import Fabric
    from lightning.fabric.plugins.environments import TorchElasticEnvironment

    local = int(os.environ.get("LOCAL_WORLD_SIZE", size))
    _check_layout(device_name, size, local)
    kind, launcher = own_device(device_name).type, TorchElasticEnvironment()  # or Fabric would follow SLURM or MPI
    # The default precision leaves tensors as they are; "64-true" would cast results to float32.
    fabric = Fabric(accelerator=kind, strategy="ddp", devices=local, num_nodes=size // local, plugins=launcher)
    fabric.launch()
    yield Processes(fabric.device, fabric.global_rank, fabric.world_size)
    distributed.destroy_process_group()


def own_device(name: str) -> torch.device:
    """The tasks on a machine take its GPUs in turn. Chosen before the probe, which would hold memory on GPU 0."""
    place = next(filter(None, map(os.environ.get, _PLACE_ON_MACHINE)), "")
    if _means_any_gpu(name) and place.isdecimal():
        name = f"cuda:{int(place) % torch.cuda.device_count()}"
    return resolve_device(name)


def _means_any_gpu(name: str) -> bool:
    return name in ("auto", "cuda") and torch.cuda.is_available()


def _check_layout(device: str, size: int, local: int) -> None:
    if size % local:
        raise InputError("the machines run different numbers of processes; give each the same --nproc-per-node")
    if device.startswith("cuda:"):
        raise InputError(
            f"under torchrun each process takes its own GPU, not {device}; use the device cuda, and choose "
            "GPUs with CUDA_VISIBLE_DEVICES"
        )
    if _means_any_gpu(device) and local > torch.cuda.device_count():
        raise InputError(
            f"{local} processes need a GPU each, but PyTorch sees {torch.cuda.device_count()}; lower "
            "--nproc-per-node, or use the device cpu"
        )
