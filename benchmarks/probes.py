"""Measurements that need a process of their own. `process.probe` calls them by name."""

import json
import sys
from contextlib import redirect_stdout
from typing import Any

import numpy as np

import sropinf_torch as sr

from .process import peak_memory
from .timing import median_of, timed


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


def emulate(count: str, points: str) -> dict[str, Any]:
    def pulses(count: int, points: int) -> sr.Snapshots:
        x, t = np.arange(points) * 2 * np.pi / points, 0.1 * np.arange(count)
        u = sum(np.exp(3 * np.cos(x - speed * t[:, None]) - 3) for speed in (1.3, -0.7))
        return sr.Snapshots(u + 0.01 * u.std() * np.random.default_rng(0).normal(size=u.shape), t, 2 * np.pi)

    sr.emulate(pulses(20, 8))
    baseline, data = peak_memory(), pulses(int(count), int(points))
    return {"seconds": timed(lambda: sr.emulate(data))[0], "added": peak_memory() - baseline}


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
    print(json.dumps({"fit": fit, "fit_lazily": fit_lazily, "emulate": emulate}[sys.argv[1]](*sys.argv[2:])))
