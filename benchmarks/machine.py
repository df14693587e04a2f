"""The hardware and software that the figures belong to."""

import os
import platform
import re
from functools import partial
from importlib import metadata
from pathlib import Path

import numpy as np
import torch

from . import report
from .timing import median_of

PACKAGES = (
    *("sropinf-torch", "torch", "numba", "numpy", "scipy"),
    *("torchdiffeq", "jax", "diffrax", "sr-opinf", "opinf"),
)


def describe(device: str = "the CPU") -> None:
    size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    report.heading("Machine")
    report.say(
        f"{_processor()} ({platform.machine()}, {torch.backends.cpu.get_cpu_capability()}), "
        f"{os.cpu_count()} logical cores, {torch.get_num_threads()} thread(s) in use, {size / 2**30:.0f} GiB, "
        f"{platform.system()}. Load average at the start: {os.getloadavg()[0]:.2f}. The solvers run on {device}."
    )
    report.say(f"Python {platform.python_version()}, {', '.join(map(_version, PACKAGES))}.")


def matmul_rate(size: int = 1536) -> float:
    """Flop/s in float64, from the faster of NumPy's and PyTorch's BLAS: each favours other processors."""
    a = np.random.default_rng(0).standard_normal((size, size))
    b, out = a.copy(), np.empty_like(a)
    products = (
        partial(torch.mm, torch.from_numpy(a), torch.from_numpy(b), out=torch.from_numpy(out)),
        partial(np.matmul, a, b, out=out),
    )
    return 2 * size**3 / min(min(median_of(product)[0].runs) for product in products)


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.processor()


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"{package} missing"
