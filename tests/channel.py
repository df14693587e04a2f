"""A small travelling wave between two walls, as (t, x, y, z)."""

import numpy as np

AXES = {
    "t": np.arange(5) * 0.1,
    "x": np.arange(12) * (4 / 12),
    "y": -np.cos(np.linspace(0, np.pi, 9)),
    "z": np.arange(10) * (2 / 10),
}


def channel(t, x, y, z):
    return (1 - y**2) * np.sin(np.pi / 2 * (x - t)) * (2 + np.cos(np.pi * z)) + y


U = channel(*np.meshgrid(*AXES.values(), indexing="ij"))
