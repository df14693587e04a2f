"""How spectra fill the lanes of the kernels' vectors.

On a line each lane is a member. In a plane the lanes are eight neighbouring harmonics along y of one member, and the
vectors run over the harmonics along x, then over such blocks, then over the fields.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...kernels.fft import by_lanes
from ...kernels.simd import LANES
from ...pde.spectral import Spectral


class LaneLayout:
    """Packs spectra into vectors and back. The Nyquist mode of the last axis, which is zero, is left out.

    Attributes:
        together: the members that share a vector.
        along_y: the harmonics held of the last axis.
        modes: the vectors of one field.
    """

    def __init__(self, spectral: Spectral) -> None:
        self.shape, self.is_plane = spectral.resolved.shape, len(spectral.shape) == 2
        self.together = 1 if self.is_plane else LANES
        resolved = (spectral.shape[-1] + 1) // 2
        self.along_y = resolved + -resolved % LANES * self.is_plane
        self.modes = self.shape[0] * self.along_y // LANES if self.is_plane else resolved

    def pack(self, spectra: Tensor) -> np.ndarray:
        """Return spectra (member, field, *k) as (group, field x mode, 2, lane)."""
        spectra = pad(spectra.to(torch.complex128), (0, self.along_y - self.shape[-1]))
        if self.is_plane:
            spectra = spectra.unflatten(3, (-1, LANES)).permute(0, 4, 1, 3, 2).flatten(0, 1)
        return by_lanes(spectra.flatten(1))

    def shared(self, spectra: list[Tensor]) -> np.ndarray:
        """Return spectra (*k) that every member uses, as (spectrum, mode, 2, lane)."""
        rows = [self.pack(spectrum.expand(self.together, 1, *self.shape)) for spectrum in spectra]
        return np.array(rows).reshape(len(rows), self.modes, 2, LANES)

    def blank(self, members: int, times: int, fields: int) -> np.ndarray:
        """Return an array of NaN that can hold each member's spectra at each time."""
        return np.full((members, times, fields * self.modes * 2 * LANES // self.together), math.nan)

    def unpack(self, y: np.ndarray) -> Tensor:
        """Return an array from `blank` as spectra (member, time, field, *k)."""
        values = torch.from_numpy(y)
        if self.is_plane:
            values = values.unflatten(2, (-1, self.along_y // LANES, self.shape[0], 2, LANES))
            values = values.permute(0, 1, 2, 4, 3, 6, 5).flatten(4, 5)
        else:
            values = values.unflatten(2, (-1, self.modes, 2))
        return pad(torch.view_as_complex(values.contiguous()), (0, self.shape[-1] - self.along_y))
