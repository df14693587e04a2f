"""The feature map: terms in the parameters, times monomials of the amplitudes."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..integrate.monomials import monomial_count, monomials
from ..model.parameters import ParameterRange


class Penalty(NamedTuple):
    """The Tikhonov weights of the shape and the shift equation, against the mean squared residual.

    They weigh the coefficients of the monomials of a / amplitude. The paper's have an amplitude of 1. The
    search takes the data's RMS, which makes its choice independent of the field's units.
    """

    shape: float
    shift: float
    amplitude: float = 1.0


@dataclass(frozen=True)
class Features(ParameterRange):
    """Each term theta_q of the parameters, times each monomial of the amplitudes up to `degree`."""

    degree: int = field(kw_only=True)
    constant: bool = field(kw_only=True)

    def count(self, rank: int) -> int:
        """How many coefficients each equation has to learn."""
        return self.terms * (monomial_count(rank, self.degree) - (not self.constant))

    def __call__(self, a: Tensor, theta: Tensor) -> Tensor:
        """(sample, rank) and (sample, term) to (sample, count)."""
        return (theta[:, :, None] * monomials(a, self.degree)[:, None, int(not self.constant) :]).flatten(1)

    def as_weights(self, coefficients: Tensor) -> Tensor:
        """(..., count, state) to (..., term, monomial, state), which always has a row for the constant."""
        return torch.nn.functional.pad(coefficients.unflatten(-2, (self.terms, -1)), (0, 0, int(not self.constant), 0))
