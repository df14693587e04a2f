"""The weak form: the equation averaged over windows in time, so that no snapshot is differentiated.

It is linear in the coefficients. Its rows are the windows times the strongest modes, and one QR reduces them to a
small triangle from which any set of terms can be fitted.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..tensors import evenly, to_numpy
from .dynamics import Products
from .terms import Term
from .training import TrainingData

WIDTHS = (7, 13, 31, 63)  # in snapshots. Narrow windows suit coarse data, and wide ones noise.
_BLOCK_LENGTH = 128  # snapshots
_WORK = 4e7  # snapshots x points x terms
_ROWS = 6e6  # rows x columns
_STRONG = 1e-3  # weaker modes than this, against the strongest, would bring only their amplified errors
_MOST_MODES = 256
_ROWS_PER_TERM = 3  # wider windows than leave this many real rows would let some choice of terms fit the noise
_ROUNDING = 1e-13  # of a term's RMS: a term with less than this in the fitted modes has nothing there


@dataclass(frozen=True)
class Block:
    """Consecutive snapshots of one run."""

    t: Tensor
    u: Tensor  # (time, field, *k)
    dudt: Tensor | None
    theta: Tensor

    def windows(self, width: int) -> tuple[Tensor, Tensor]:
        """Return weights (window, time) that average a series over each window, and those that average its rate.

        They sample a bump, and are then changed as little as makes them agree for polynomials, at any times.
        """
        t, count = self.t, len(self.t)
        if width == 1:
            return torch.eye(count, dtype=t.dtype, device=t.device), t.new_zeros(count, count)
        width = min(width, count)
        first = torch.tensor(evenly(count - width + 1, math.ceil(4 * (count - width) / width) + 1), device=t.device)
        index = first[:, None] + torch.arange(width, device=t.device)
        times = t[index]
        half = (times[:, -1:] - times[:, :1]) / 2 * (width + 1) / (width - 1)
        s = (times - (times[:, -1:] + times[:, :1]) / 2) / half
        power, degree = min(4 + width // 4, 8), min(width + 1, 10)
        cells = torch.gradient(s, dim=1)[0]
        both = torch.cat([(1 - s**2) ** power * cells, 2 * power * s * (1 - s**2) ** (power - 1) * cells / width], 1)
        n, angle = torch.arange(degree + 1, device=t.device)[:, None], s.acos()[:, None]
        conditions = torch.cat([n * (n * angle).sin() / angle.sin(), -width * (n * angle).cos()], 2)
        both = both - (torch.linalg.pinv(conditions, rtol=1e-12) @ (conditions @ both[..., None]))[..., 0]
        both = both / both[:, :width].sum(1, keepdim=True)
        # A window across a gap in the record knows too little of what happened there.
        gap = torch.diff(s).amax(1)
        kept = gap <= 2.5 * gap.quantile(0.25)
        parts = both[:, :width], both[:, width:] * width / half
        average, rate = (t.new_zeros(len(index), count).scatter_(1, index, part)[kept] for part in parts)
        return average, rate

    def averaged(self, width: int, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the window averages of `values` (time, ...) and of du/dt."""
        average, rate = (weights.to(values.dtype) for weights in self.windows(width))
        rates = torch.tensordot(rate, self.u, 1) if self.dudt is None else torch.tensordot(average, self.dudt, 1)
        return torch.tensordot(average, values, 1), rates


@dataclass(frozen=True)
class WeakForm:
    """The regression after its QR. Columns are (q, term); products and norms are those of the whole rows."""

    columns: np.ndarray
    targets: np.ndarray  # (row, field), each of norm 1 before any forcing was taken out
    units: np.ndarray  # (field,): what the targets were divided by
    width: int
    rows: int  # real ones, before the QR
    is_forced: bool


def blocks(training: TrainingData, terms: int) -> list[Block]:
    """Return blocks from all over the fitted snapshots, as many as the budget allows for this number of terms."""
    budget = max(64, int(_WORK / terms / math.prod(training.spectral.shape)))
    length = min(_BLOCK_LENGTH, max(16, budget // min(8, max(4, len(training.runs)))))
    counts = [(run, run.seen - run.first) for run in training.runs]
    cuts = [(run, np.linspace(run.first, run.seen, math.ceil(n / length) + 1).astype(int)) for run, n in counts]
    places = [(run, slice(*ends[i : i + 2])) for run, ends in cuts for i in range(len(ends) - 1)]
    mean_length = sum(n for _, n in counts) / len(places)
    found = []
    for run, part in (places[i] for i in evenly(len(places), max(4, int(budget / mean_length)))):
        dudt = training.spectra(run.read(part, rates=True), centred=False) if training.has_rates else None
        found.append(Block(run.t[part], training.spectra(run.read(part)), dudt, run.theta[part]))
    return found


def weak_forms(
    training: TrainingData, parts: list[Block], terms: list[Term], weakest: float = _STRONG
) -> list[WeakForm]:
    """Return the weak form for each width of the windows, both without a steady forcing and with one.

    Its rows are the modes whose amplitude is at least the share `weakest` of the strongest's.
    """
    motion = training.motion.flatten()
    strong = (motion >= weakest**2 * motion.max()).nonzero()[:, 0]
    modes = torch.cat([strong.new_zeros(1), strong[motion[strong].argsort(descending=True)][:_MOST_MODES]]).unique()
    columns = [_columns(training, part, terms, modes) for part in parts]
    longest = max(len(part.t) for part in parts)
    widths = (1, 13) if parts[0].dudt is not None else WIDTHS[: 4 if bool(training.noise.any()) else 2]
    found: list[WeakForm] = []
    for width in sorted({min(width, longest) for width in widths}):
        pairs = [part.averaged(width, values) for part, values in zip(parts, columns, strict=True)]
        rows = torch.cat([torch.cat([values, rates.flatten(2)[..., modes]], 1) for values, rates in pairs])
        rows = rows[evenly(len(rows), max(16, int(_ROWS / rows[0].numel())))].mT
        height = len(rows) * (2 * len(modes) - 1)
        if found and height < _ROWS_PER_TERM * columns[0].shape[1]:
            break
        count, mean = columns[0].shape[1], rows.mean(0)
        varying = torch.linalg.qr((rows - mean).flatten(0, 1), mode="r")[1]
        whole = to_numpy(torch.linalg.qr(torch.cat([varying, len(rows) ** 0.5 * mean]), mode="r")[1])
        units = np.linalg.norm(whole[:, count:], axis=0)
        # A field that never changes has only rounding error for a rate.
        span = float(parts[0].t[-1] - parts[0].t[0])
        units = np.maximum(units, 1e-9 * to_numpy(training.scales) * len(rows) ** 0.5 / span)
        for matrix, is_forced in ((whole, False), (to_numpy(varying), True))[: 1 + (len(rows) >= 4)]:
            alive = np.linalg.norm(matrix[:, :count], axis=0) > 1e-10 * np.linalg.norm(whole[:, :count], axis=0)
            found.append(
                WeakForm(matrix[:, :count] * alive, matrix[:, count:] / units, units, width, height, is_forced)
            )
    return found


def _columns(training: TrainingData, part: Block, terms: list[Term], modes: Tensor) -> Tensor:
    """Return each term times each parameter, in the given modes, as (time, q x term, mode)."""
    spectral, values = training.spectral, Products(training.spectral, terms)(part.u)
    one = (modes == 0).to(part.u.dtype).expand(len(part.t), -1)

    def in_modes(term: Tensor) -> Tensor:
        spectrum = spectral.to_spectrum(term).flatten(1)[:, modes]
        return spectrum * (spectrum.norm() > _ROUNDING * term.norm() / term[0].numel() ** 0.5)

    spectra = [in_modes(values(j)) if term else one for j, term in enumerate(terms)]
    return (part.theta[:, :, None, None] * torch.stack(spectra, 1)[:, None]).flatten(1, 2)
