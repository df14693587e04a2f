"""Measurements that need a process of their own. `process.probe` calls them by name."""

import json
import sys
from contextlib import redirect_stdout
from typing import Any

import numpy as np

import sropinf_torch as sr

from .process import peak_memory
from .timing import median_of


def warm_up() -> None:
    """A tiny fit, which loads every library and fills the kernel cache."""
    pde = sr.KuramotoSivashinsky(points=16)
    sr.fit(pde.simulate(pde.x.cos() + (2 * pde.x).sin(), np.linspace(0, 0.1, 11)), 2, 1e-3)


def fit(data_file: str, options: str) -> dict[str, Any]:
    warm_up()
    baseline = peak_memory()
    with np.load(data_file) as arrays:
        data = sr.Snapshots(arrays["u"], arrays["t"], float(arrays["length"]), arrays["dudt"])
    return _measured_fit(data, json.loads(options), baseline)


def fit_lazily(data_file: str) -> dict[str, Any]:
    warm_up()
    baseline = peak_memory()
    with redirect_stdout(sys.stderr):  # its notes are no part of the result
        data = sr.load_snapshots(data_file, lazy=True)
    return _measured_fit(data, {}, baseline)


def _measured_fit(data: sr.Snapshots, options: dict[str, Any], baseline: int) -> dict[str, Any]:
    peaks = []

    def call() -> int:
        rank = sr.fit(data, **options).rank
        peaks.append(peak_memory())
        return rank

    seconds, rank = median_of(call)
    # Repeats fragment the heap, so memory is that of the first fit.
    return {"seconds": seconds, "rank": rank, "baseline": baseline, "added": peaks[0] - baseline}


if __name__ == "__main__":
    print(json.dumps({"fit": fit, "fit_lazily": fit_lazily}[sys.argv[1]](*sys.argv[2:])))
