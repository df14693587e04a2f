"""A 3-D file that is larger than the memory allowed for learning it."""

import json
import math
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import torch

from . import report
from .channel import SPEEDS, write_channel
from .process import probe, python
from .report import duration, memory, percent, times
from .scaling import FACTOR
from .timing import RULE, timed

GIGABYTES = 5.0
SNAPSHOTS, POINTS = 530, (96, 65, 64)  # at that size


def run(quick: bool, gigabytes: float | None = None) -> None:
    scale = ((gigabytes or (0.05 if quick else GIGABYTES)) / GIGABYTES) ** 0.25
    x, y, z = (max(16, 4 * round(scale * count / 4)) for count in POINTS)
    with TemporaryDirectory() as folder:
        _train(Path(folder), max(100, round(scale * SNAPSHOTS)), (x, y + 1, z))
    with TemporaryDirectory() as folder:
        _growth(Path(folder, "channel.h5"), (16, 5, 16) if quick else (64, 17, 48))


def _train(folder: Path, snapshots: int, points: tuple[int, int, int]) -> None:
    path = folder / "channel.h5"
    write_channel(path, snapshots, points)
    floor = min(timed(lambda: _there_and_back(path))[0] for _ in range(2))
    done = python("-m", "sropinf_torch.train", path, "--holdout", 0.3, "--out", folder / "logs", "--device", "cpu")
    (metrics,) = folder.rglob("metrics.json")
    model = json.loads(metrics.read_text())["models"]["sr_opinf"]
    error, ratio = model["splits"]["holdout"]["errors"][0] or math.inf, done.seconds / floor
    report.say(
        f"One run of `python -m sropinf_torch.train FILE --holdout 0.3`, with start-up, scores and figures. The file "
        f"has {snapshots} snapshots of three fields on {' x '.join(map(str, points))} points in float64, "
        f"{memory(path.stat().st_size)}. The model has {model['rank']} modes and the speeds "
        f"{' and '.join(f'{speed:.6f}' for speed in model['speed'])}; the true ones are {SPEEDS[0]} and {SPEEDS[1]}. "
        "The floor is the better of two passes that read each snapshot and Fourier-transform it along both periodic "
        "axes, there and back."
    )
    report.table(
        ["What", "Measured"],
        [
            ["Error over the last 30%", percent(error)],
            ["Peak memory", memory(done.peak)],
            ["Wall time", duration(done.seconds)],
            ["The floor", duration(floor)],
            ["Their ratio", times(ratio)],
        ],
    )


def _there_and_back(path: Path) -> None:
    with h5py.File(path) as file:
        for snapshot in file["u"]:
            u = torch.from_numpy(snapshot)
            torch.fft.irfftn(torch.fft.rfftn(u, dim=(1, 3)), u.shape[1::2], dim=(1, 3))


def _growth(path: Path, points: tuple[int, int, int]) -> None:
    report.heading("Ten times the size", 3)
    report.say(f"`sr.fit` with everything auto, on such a file read lazily. {RULE}")
    rows, first = [], None
    for snapshots, (x, y, z) in (
        (100, points),
        (FACTOR * 100, points),
        (100, (points[0], FACTOR * points[1], points[2])),
    ):
        write_channel(path, snapshots, (x, y, z))
        found = probe("fit_lazily", path)
        first = first or found
        ratio = found["seconds"] / first["seconds"]
        growth = "" if found is first else times(ratio)
        rows.append([f"{snapshots:,}", f"{x * y * z:,}", duration(found["seconds"]), growth, memory(found["added"])])
    report.table(["Snapshots", "Points", "Time", "Growth", "Peak above baseline"], rows)
