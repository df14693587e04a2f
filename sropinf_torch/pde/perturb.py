"""Ensembles of initial states around one state."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..limits import check_size
from ..space.fields import arranged
from ..space.grid import Grid, periodic_shape, wave_phase
from ..tensors import Array, as_tensor, positive, whole

_WAVE_VALUES = 2**22  # of the waves held at once: three periodic axes have hundreds


def perturb(
    u: Array,
    grid: Grid,
    members: int,
    intensity: float,
    seed: int = 0,
    harmonics: Sequence[int | Sequence[int]] = (2, 3, 4),
) -> Tensor:
    """Add a random wave p to the state u, scaled so that |p| = intensity |u| in each field.

    Member i draws from `numpy.random.default_rng(seed + i)`, so it does not depend on the ensemble's size:
    a (cos, sin) pair of standard normals for each harmonic in turn. With several periodic axes a harmonic
    stands for all wavevectors whose largest component it is, and wavevectors may also be listed.

    Args:
        u: ([field,] *space), on `grid`.
        intensity: the perturbation's norm as a fraction of the state's.

    Returns:
        The perturbed states (member, [field,] *space), in the units of `u`.

    Example:
        starts = sr.perturb(u0, pde.grid, members=10, intensity=0.05)
    """
    u = as_tensor(arranged(u, "u", grid), "u", grid.device, allow_complex=True)
    dims = len(grid.shape)
    if u.ndim > dims + 1 or tuple(u.shape[-dims:]) != grid.shape:
        raise InputError(f"u must be one state ([field,] *{grid.shape}), but has shape {tuple(u.shape)}")
    check_size((whole(members, "members"), *u.shape), "the ensemble", "draw fewer members at once")
    vectors = _wavevectors(grid, harmonics)
    shape = (1 + u.is_complex(), *u.shape[:-dims], len(vectors), 2)
    draws = [np.random.default_rng(whole(seed, "seed", 0) + i).standard_normal(shape) for i in range(members)]
    amplitudes = as_tensor(np.stack(draws), "draws", u.device)
    parts = amplitudes.new_zeros(*amplitudes.shape[:-2], *grid.shape)
    step = max(_WAVE_VALUES // grid.weights.numel(), 1)
    for first in range(0, len(vectors), step):
        phases = torch.stack([wave_phase(grid, vector) for vector in vectors[first : first + step]])
        waves = torch.stack([phases.cos(), phases.sin()], 1)
        parts += torch.tensordot(amplitudes[..., first : first + step, :], waves, 2)
    wave = torch.complex(parts[:, 0], parts[:, 1]) if u.is_complex() else parts[:, 0]
    ratio = (grid.inner(u, u).real / grid.inner(wave, wave).real).sqrt()
    return u + positive(intensity, "intensity", zero=True) * ratio.reshape(*ratio.shape, *[1] * dims) * wave


def _wavevectors(grid: Grid, harmonics: Sequence[int | Sequence[int]]) -> list[tuple[int, ...]]:
    sizes = periodic_shape(grid)
    if not sizes:
        raise InputError(f"perturb draws waves along periodic axes, but {grid} has none; perturb the state yourself")
    zero, vectors = (0,) * len(sizes), []
    for entry in harmonics:
        if isinstance(entry, Sequence):
            vectors.append(tuple(entry))
        elif 2 * (k := whole(entry, "a harmonic")) < min(sizes):
            vectors += [v for v in product(range(-k, k + 1), repeat=len(sizes)) if max(map(abs, v)) == k and v > zero]
        else:
            vectors.append((k,) * len(sizes))
    fits = (len(v) == len(sizes) and any(v) and all(k % 1 == 0 and 2 * abs(k) < min(sizes) for k in v) for v in vectors)
    if not vectors or not all(fits):
        raise InputError(
            f"harmonics must be whole and below {min(sizes) / 2:g} to fit this grid, and a wavevector needs one "
            f"for each periodic axis; got {list(harmonics)}"
        )
    return vectors
