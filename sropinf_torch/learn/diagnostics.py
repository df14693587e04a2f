"""Checks on the data and on the fitted model. Each warning says what to do about it."""

import math

import numpy as np
import torch
from torch import Tensor

from ..errors import warn
from ..rom.template import HarmonicTemplate
from .align import Aligned, thinned
from .derivatives import differentiate
from .samples import Samples, runs

LARGE_ERROR = 0.05


def warn_if_not_periodic(aligned: Aligned) -> None:
    """A periodic field is no rougher across the seam than at its roughest point inside."""
    grid = aligned.template.layout.grid
    u = aligned.template.layout.pack(thinned(aligned.data._rows(aligned.data.u)))
    for axis, length in enumerate(grid.length):
        if length is None or grid.shape[axis] < 8:
            continue
        line, x = u.movedim(axis - len(grid.shape), -1), grid.x[axis]
        slope = (line.roll(-1, -1) - line) / torch.diff(x, append=x[:1] + length)
        bend = (slope - slope.roll(1, -1)).square().flatten(0, -2).mean(0).sqrt()
        if bool(torch.maximum(bend[0], bend[-1]) > 3 * bend[1:-1].max()):
            warn(
                f"The data does not look periodic along {'xy'[axis]}: it jumps or kinks where the ends meet. "
                "Check length and whether the last point repeats the first, or set template to none."
            )


def noise_levels(aligned: Aligned) -> tuple[float, float]:
    """Roughness in time and in space, each as the share of the field's RMS that white noise would need to give it.

    Noise is rough in both. Coarse sampling is rough in one.
    """
    u, order = aligned.u, 8
    if min(aligned.data.counts) <= 2 * order:
        return 0.0, 0.0
    weights = aligned.template.layout.grid.weights
    misses = []
    for t, part in zip(aligned.data._times, u.split(aligned.data.counts), strict=True):
        # Divided differences, which vanish on polynomials at uneven times too.
        times = t[: len(part)].unfold(0, order + 1, 1)
        gaps = (times[:, :, None] - times[:, None]) / (times[:, -1] - times[:, 0])[:, None, None]
        stencil = 1 / (gaps + torch.eye(order + 1, dtype=u.dtype, device=u.device)).prod(-1)
        stencil = (stencil / stencil.norm(dim=1, keepdim=True)).reshape(*stencil.shape, *[1] * (u.ndim - 1))
        miss = sum((stencil[:, i] * part[i : i + len(times)] for i in range(order + 1)), u.new_zeros(()))
        misses.append((miss.square() * weights).flatten(1).sum(1))
    some = thinned(u)
    in_space = torch.diff(some, n=min(order, u.shape[-1] - 1)).square().flatten(1).mean(1).median()
    in_space = in_space * u.shape[1] / math.comb(2 * order, order)
    size = aligned.template.layout.energy(some).mean()
    return float((torch.cat(misses).median() / size).sqrt()), float((in_space / size).sqrt())


def smoothings(aligned: Aligned) -> list[bool]:
    """Whether to smooth. Where the data leaves that open, validation decides."""
    if aligned.dudt is not None:
        return [False]
    in_time, in_space = noise_levels(aligned)
    if in_time > 1e-4 and 0.5 < in_space / in_time < 2:
        return [True]
    return [False, True] if in_time > 1e-4 or (in_time > 1e-9 and 0.1 < in_space / in_time < 10) else [False]


def warn_about_sampling(aligned: Aligned, samples: Samples, smoothing: bool) -> None:
    template, data = aligned.template, aligned.data
    if isinstance(template, HarmonicTemplate):
        turns = (aligned.shift @ template.wavevectors().T).split(data.counts)
    else:
        turns = (2 * math.pi * aligned.shift / template.wavelengths()).split(data.counts)
    steps = torch.cat([torch.diff(turn, dim=0).flatten() for turn in turns]).abs()
    if len(steps) and float(steps.max()) > math.pi / 2:
        warn(
            f"The sampling is too coarse to follow the phase: it turns by up to {math.degrees(steps.max()):.0f} "
            "degrees between snapshots, so the speed may be wrong. Sample more often, or use a lower harmonic."
        )
    if aligned.dudt is None and not smoothing and (doubt := derivative_doubt(samples)) > 0.01:
        warn(
            f"The sampling is too coarse for time derivatives: two estimates of them differ by {doubt:.1%}. "
            "Sample more often, supply dudt, or refine the model on whole trajectories."
        )


def derivative_doubt(samples: Samples) -> float:
    """How far the velocities move when the spline's degree drops, relative to their size."""
    speeds = samples.stiffness.diagonal(dim1=1, dim2=2).mean(0).sqrt()  # turns a shift into a change of the field
    change = size = 0.0
    for t, y in runs(samples.data, torch.cat([samples.a, samples.shift * speeds], 1), samples.data._valid):
        fine = differentiate(t, y)
        change += np.square(fine - differentiate(t, y, max(1, min(5, len(t) - 3)))).sum()
        size += np.square(fine).sum() + 1e-12 * np.square(y).sum() / (t[-1] - t[0]) ** 2
    return math.sqrt(change / size)


def slice_margins(samples: Samples) -> Tensor:
    """(row,): the smallest singular value of S(a) over the field's size, against its typical value."""
    basis = samples.basis
    s = torch.einsum("mj,kji->mik", samples.a, basis.transport[..., basis.rank :])
    smallest = torch.linalg.svdvals(s)[:, -1] / samples.energy.sqrt()
    return smallest / smallest.square().mean().sqrt()


def warn_if_singular(samples: Samples) -> None:
    if not samples.basis.template.shifts:
        return
    margin, row = slice_margins(samples).nan_to_num().min(0)
    if float(margin) < 0.05:
        run, time = samples.data._valid.nonzero()[row].tolist()
        warn(
            f"Trajectory {run} passes near the slice's singularity at t = {float(samples.data._times[run, time]):g}: "
            f"the template's wave falls to {float(margin):.1%} of its usual size, and the speed spikes. "
            "Choose another template, or set delta above 0."
        )


def warn_if_inaccurate(error: float, where: str) -> None:
    if error > LARGE_ERROR:
        found = f"The {where} error is large, {error:.1%}" if math.isfinite(error) else f"The {where} forecast failed"
        warn(
            f"{found}: do not trust this model's forecasts. Add trajectories, sample more finely, or try another "
            "rank, penalty or degree, or a constant term. Chaotic data, or waves of several speeds, may have no "
            "small model."
        )


def warn_if_escaping(time: float | None) -> None:
    if time is not None:
        warn(
            f"Run on past the data, the forecast fails or grows far beyond it, at t = {time:.4g}. Unless the true "
            "field does too, keep forecasts short, or train on a longer span."
        )


def is_about_weights(message: str) -> bool:
    """Whether one of the warnings above stops holding when the model gets other weights."""
    return any(words in message for words in ("do not trust this", "too coarse for time deriv", "Run on past the data"))


def mean_speed(aligned: Aligned) -> tuple[list[float], bool]:
    """The slope of a line through each shift, and whether the field moves by 1% of the template's wavelength."""
    data = aligned.data
    parts = aligned.shift.split(data.counts)
    times = [t - t.mean() for t in data._times[data._valid].split(data.counts)]
    slope = torch.cat(times) @ aligned.shift / torch.cat(times).square().sum()
    reach = torch.stack([part.amax(0) - part.amin(0) for part in parts]) / aligned.template.wavelengths()
    return slope.nan_to_num().tolist(), bool((reach > 0.01).any())
