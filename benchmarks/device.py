"""The PyTorch solvers on a GPU, beside the compiled ones on this machine's CPU. Needs no other package."""

import argparse
import copy
from functools import partial

import torch
from torch import Tensor

import sropinf_torch as sr
from sropinf_torch.tensors import resolve_device

from . import report
from .machine import describe
from .report import duration, failures, finished, scientific, times
from .timing import RULE, median_of
from .work import ATOL, RTOL, Work, experiment


def _solve(model: sr.ReducedModel, y0: Tensor, t: Tensor, method: str) -> Tensor:
    """The last states. Bringing them to the host waits for the device."""
    return model.integrate(y0, t, rtol=RTOL, atol=ATOL, method=method, backend="torch").y[:, -1:].cpu()


def _rows(work: Work, device: torch.device, members: int) -> list[list[str]]:
    y0 = work.y0[torch.arange(members) % len(work)]
    model, start, t = copy.deepcopy(work.model).to(device), y0.to(device), work.t.to(device)
    host, y = median_of(partial(Work(work.model, work.t, work.truth, y0).solve, method="radau"))
    rows, reference = (
        [[f"{members:,}", "radau, compiled", "cpu", duration(host / members)]],
        work.model.decode(y[:, -1:]),
    )
    for method in ("radau", "tsit5"):
        _solve(model, start, t[:2], method)  # loads the device's libraries
        seconds, y = median_of(partial(_solve, model, start, t, method))
        gaps = work.distances(y, reference)
        cells = [duration(seconds / members), times(host / seconds), scientific(finished(gaps).max()), failures(gaps)]
        rows.append([f"{members:,}", f"{method}, PyTorch", str(device), *cells])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    parser.add_argument("--device", default="cuda", help="default: cuda")
    parser.add_argument("--members", type=int, nargs="+", default=[100, 1000, 10_000], help="the sizes of the batches")
    arguments = parser.parse_args()
    if min(arguments.members) < 1:
        parser.error("--members must be 1 or more")
    try:
        device = resolve_device(arguments.device)
    except sr.InputError as error:
        parser.error(str(error))
    describe(torch.cuda.get_device_name(device) if device.type == "cuda" else "the CPU")
    multi = experiment("multi")
    work = Work.of(multi.model, multi.tests)
    work.subset(1).solve(method="radau")  # loads the kernel
    report.say(
        f"The {work.model.rank}-mode model of `configs/multi.yaml`, on its test starts in turn: t to {work.t[-1]:g}, "
        f"float64, rtol {RTOL:g}, atol {ATOL:g}. {RULE} The gap is that of the last field from the compiled solver's."
    )
    header = ["Members", "Solver", "Device", "Per trajectory", "Speed over compiled", "Largest gap", "Failed"]
    report.table(header, (row for members in arguments.members for row in _rows(work, device, members)))


if __name__ == "__main__":
    main()
