"""The data that a config's `simulation` section describes."""

import math
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...integrate.signal import Signal
from ...limits import check_size
from ...pde.base import PDE
from ...pde.equations import AdvectionDiffusion, KuramotoSivashinsky, NavierStokes2D
from ...pde.perturb import perturb
from ...space.grid import wave_phase
from ...space.snapshots import Snapshots
from ...tensors import as_tensor
from ..config.schema import Ensemble, Initial, Modulation, Simulation, VortexPair, Wave
from ..show.screen import Screen
from .cache import Cache

_SAMPLES_PER_PERIOD = 200  # of a modulation's fastest sine


def make_pde(settings: Simulation, device: torch.device) -> PDE:
    """Make the config's PDE, and check all that can be checked before any simulating."""
    kinds = {
        "kuramoto_sivashinsky": KuramotoSivashinsky,
        "advection_diffusion": AdvectionDiffusion,
        "navier_stokes_2d": NavierStokes2D,
    }
    arguments = settings.model_dump(include={"nu", "v", "points", "length"}, exclude_none=True)
    pde = kinds[settings.pde](**arguments, device=device)
    if settings.forcing:
        pde = NavierStokes2D(**arguments, forcing=_waves(pde, settings.forcing, "forcing"), device=device)
    start = _initial_state(pde, settings.initial)
    for name, split in settings.splits.items():
        if unknown := sorted({*split.vary, *split.modulate} - set(pde.parameters)):
            raise InputError(
                f"simulation.splits.{name}: {settings.pde} has no parameter {unknown[0]}; "
                f"it has {', '.join(pde.parameters)}"
            )
        members = split.members * math.prod(map(len, split.vary.values()))
        shape = (members, round(settings.duration / settings.spacing) + 1, *pde.grid.shape)
        check_size(shape, f"the split {name}", "simulate fewer members, snapshots or points")
        _starts(pde, start, split, 1)
    return pde


def simulate_splits(pde: PDE, settings: Simulation, cache: Cache, screen: Screen) -> dict[str, Snapshots]:
    origin = settings.model_dump(mode="json", exclude={"duration", "spacing", "derivatives", "splits"})
    t, names = _times(pde, settings), _parameter_names(settings)
    base: Tensor | None = None
    splits = {}
    for name, split in settings.splits.items():
        key = [origin, settings.duration, settings.spacing, split.model_dump(mode="json"), names]
        arrays = cache.read(key)
        if arrays is None:
            base = _burn_in(pde, settings, cache, origin, screen) if base is None else base
            with screen.progress(f"Simulating {name}") as update:
                members, parameters = _parameters(pde, split, names, settings.duration)
                data = pde.simulate(_starts(pde, base, split, members), t, settings.dt, parameters, progress=update)
            arrays = {"u": data.u, "dudt": data.dudt, "parameters": data.parameters}
            cache.write(key, arrays)
        else:
            screen.say(f"Read the split {name} from the cache.")
        dudt = arrays["dudt"] if settings.derivatives and name == "train" else None
        data = Snapshots(arrays["u"], t, None, dudt, arrays.get("parameters"), grid=pde.grid, parameter_names=names)
        splits[name] = data.to(pde.grid.device)
    return splits


def outline(pde: PDE, settings: Simulation) -> Snapshots:
    """One trajectory with the training data's grid, times and parameters, at no cost."""
    t, names = _times(pde, settings), _parameter_names(settings)
    values = t.new_ones(1, len(t), len(names)) if settings.splits["train"].modulate else t.new_ones(1, len(names))
    u = t.new_ones(1, len(t), *pde.grid.shape)
    return Snapshots(u, t, parameters=values if names else None, grid=pde.grid, parameter_names=names)


def _times(pde: PDE, settings: Simulation) -> Tensor:
    count = round(settings.duration / settings.spacing) + 1
    return settings.spacing * torch.arange(count, dtype=torch.float64, device=pde.grid.device)


def _parameter_names(settings: Simulation) -> list[str]:
    return sorted({*settings.splits["train"].vary, *settings.splits["train"].modulate})


def _burn_in(pde: PDE, settings: Simulation, cache: Cache, key: Any, screen: Screen) -> Tensor:
    start = _initial_state(pde, settings.initial)
    if not settings.burn_in:
        return start
    if (arrays := cache.read(key)) is not None:
        return arrays["u"].to(pde.grid.device)
    with screen.progress("Burn-in") as update:
        state = pde.simulate(start, [0.0, settings.burn_in], settings.dt, progress=update).u[0, -1]
    cache.write(key, {"u": state})
    return state


def _initial_state(pde: PDE, initial: Initial) -> Tensor:
    grid = pde.grid
    if 2 * max([*initial.cos, *initial.sin], default=0) >= grid.shape[0]:
        raise InputError(f"simulation.initial has a harmonic that {grid.shape[0]} points cannot hold; add points")
    u = _waves(pde, initial.waves, "initial.waves")
    for wave, amplitudes in ((torch.cos, initial.cos), (torch.sin, initial.sin)):
        for k, amplitude in amplitudes.items():
            u = u + amplitude * wave(wave_phase(grid, (k, 0)[: len(grid.shape)]))
    return u if initial.vortex_pair is None else u + _vortex_pair(pde, initial.vortex_pair)


def _waves(pde: PDE, waves: tuple[Wave, ...], key: str) -> Tensor:
    grid, u = pde.grid, torch.zeros_like(pde.grid.weights)
    for wave in waves:
        if len(grid.shape) != 2 or any(2 * abs(k) >= size for k, size in zip(wave.k, grid.shape, strict=True)):
            raise InputError(
                f"simulation.{key} needs a 2-D pde with points enough to hold {list(wave.k)}; correct either"
            )
        angle = wave_phase(grid, wave.k) + wave.phase
        u = u + wave.cos * angle.cos() + wave.sin * angle.sin()
    return u


def _vortex_pair(pde: PDE, pair: VortexPair) -> Tensor:
    if len(pde.grid.shape) != 2:
        raise InputError("simulation.initial.vortex_pair needs a 2-D pde; use cos and sin")
    periods, angle = pde.x.new_tensor(pde.grid.periods), math.radians(pair.heading)
    left = periods.new_tensor([-math.sin(angle), math.cos(angle)])

    def vortex(side: int) -> Tensor:
        offset = torch.remainder(pde.x.movedim(0, -1) - side * pair.gap / 2 * left, periods) - periods / 2
        return side * pair.peak * torch.exp(-offset.square().sum(-1) / (2 * pair.width**2))

    return vortex(1) + vortex(-1)


def _starts(pde: PDE, base: Tensor, split: Ensemble, members: int) -> Tensor:
    if not split.intensity:
        return base.expand(members, *base.shape)
    return perturb(base, pde.grid, members, split.intensity, split.seed, split.harmonics)


def _parameters(pde: PDE, split: Ensemble, names: list[str], duration: float) -> tuple[int, dict[str, Any]]:
    """The number of members, and their values of each named parameter."""
    combinations = list(product(*(split.vary.get(name, (pde.parameters[name],)) for name in names)))
    values = np.repeat(np.array(combinations, dtype=float), split.members, axis=0)
    parameters: dict[str, Any] = dict(zip(names, values.T, strict=True))
    for name, modulation in split.modulate.items():
        t = np.linspace(0, duration, math.ceil(_SAMPLES_PER_PERIOD * duration / min(modulation.periods)) + 2)
        seeds = [(split.seed + member, names.index(name) + 1) for member in range(len(values))]
        factors = np.stack([_modulation(modulation, t, seed) for seed in seeds])
        parameters[name] = Signal(t, as_tensor(parameters[name][:, None] * factors, name, pde.grid.device)[..., None])
    return len(values), parameters


def _modulation(modulation: Modulation, t: np.ndarray, seed: tuple[int, int]) -> np.ndarray:
    """1, plus three sines of random period and phase."""
    generator = np.random.default_rng(seed)
    periods = np.exp(generator.uniform(math.log(min(modulation.periods)), math.log(max(modulation.periods)), 3))
    return 1 + modulation.depth * np.sin(2 * np.pi * (t[:, None] / periods + generator.uniform(size=3))).mean(1)
