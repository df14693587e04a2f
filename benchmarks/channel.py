"""A known travelling solution in a 3-D channel, written a snapshot at a time."""

from pathlib import Path

import h5py
import numpy as np

SPEEDS = (1.0, 0.3)  # along x and z
SPAN = 12.0
# Waves that ride on the pulse: harmonics along x and z, and the rate of decay and frequency in its frame.
_WAVES = (((1, 1), -0.05 + 1.3j), ((2, -1), -0.1 + 2.1j), ((3, 0), -0.02 + 0.7j))


def write_channel(path: Path, snapshots: int, points: tuple[int, int, int]) -> None:
    """Three fields as one float64 array: a mean flow, a pulse that travels along both walls, and three waves."""
    x, z = (np.arange(count) * 2 * np.pi / count for count in points[::2])
    y, t = -np.cos(np.linspace(0, np.pi, points[1])), np.linspace(0, SPAN, snapshots)
    wall = 1 - y**2
    # (field, y, part): the mean flow, the pulse, then each wave.
    profiles = np.array([[wall * np.cos((1 + field) * part * y + field) for part in range(5)] for field in range(3)])
    profiles = profiles.transpose(0, 2, 1) * [1.0, 0.5, 0.05, 0.03, 0.02]
    with h5py.File(path, "w") as file:
        u = file.create_dataset("u", (snapshots, 3, *points), "f8")
        for axis, name, values in ((0, "t", t), (2, "x", x), (3, "y", y), (4, "z", z)):
            file[name] = values
            file[name].make_scale(name)
            u.dims[axis].attach_scale(file[name])
        u.dims[1].label = "field"
        for index, time in enumerate(t):
            along, across = x[:, None] - SPEEDS[0] * time, z - SPEEDS[1] * time
            pulse = np.exp(2 * (np.cos(along) - 1) + np.cos(across) - 1)
            waves = [np.exp(1j * (k * along + m * across) + rate * time).real for (k, m), rate in _WAVES]
            u[index] = profiles[:, None] @ np.stack([np.ones_like(pulse), pulse, *waves], 1)
