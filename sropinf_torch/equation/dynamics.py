"""An equation's right-hand side on spectra (member, field, *k), split as the integrator wants it."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..integrate.signal import Signal, select_members
from ..pde.spectral import Spectral
from .terms import Factor, Term, closure, expansion


def symbol(spectral: Spectral, factor: Factor) -> Tensor:
    """Return the Fourier multiplier (*k) that turns a field into this factor, before any conjugate is taken."""
    result = math.prod((1j * spectral.k[axis] for axis in factor.along), start=spectral.resolved.to(torch.complex128))
    squared = spectral.k.square().sum(0)
    return result / torch.where(squared > 0, -squared, math.inf) if factor.potential else result


def is_linear(term: Term) -> bool:
    """Whether the term acts on each Fourier mode alone. A conjugate does not, since it mixes k with -k."""
    return len(term) == 1 and not term[0].conjugate


class Products:
    """Forms terms on the fine grid, transforming each factor once."""

    def __init__(self, spectral: Spectral, terms: Sequence[Term]) -> None:
        self.spectral = spectral
        plain = dict.fromkeys(factor._replace(conjugate=False) for term in terms for factor in term)
        self.sources = [(f.field, None if f.is_bare else symbol(spectral, f)) for f in plain]
        index = {factor: i for i, factor in enumerate(plain)}
        self.terms = [[(index[f._replace(conjugate=False)], f.conjugate) for f in term] for term in terms]

    def __call__(self, u_hat: Tensor) -> Callable[[int], Tensor]:
        """Return a function that takes a term's number and gives its values (member, *fine)."""
        fields = u_hat.unbind(1)
        values = [self.spectral.to_grid(fields[i] if by is None else fields[i] * by) for i, by in self.sources]

        def term(number: int) -> Tensor:
            first, *others = (values[i].conj() if conjugate else values[i] for i, conjugate in self.terms[number])
            return math.prod(others, start=first)

        return term


@dataclass(frozen=True)
class Form:
    """u_t = forcing + sum_q theta_q sum_j coefficients[q, j] terms[j](u - origin), with theta = [1, parameters]."""

    terms: list[Term]
    coefficients: np.ndarray  # (..., q, term, field), complex for complex fields
    origin: np.ndarray  # (field,)

    @property
    def degree(self) -> int:
        return max([1, *map(len, self.terms)])

    def about(self, origin: np.ndarray) -> "Form":
        """Return the same equation in terms of u - origin, without the terms that it does not use."""
        terms = closure(self.terms)
        coefficients = expansion(terms, origin - self.origin)[:, : len(self.terms)] @ self.coefficients
        used = np.moveaxis(coefficients, -2, 0).any(tuple(range(1, coefficients.ndim)))
        return Form([term for term, kept in zip(terms, used, strict=True) if kept], coefficients[..., used, :], origin)

    def centred(self, mean: np.ndarray) -> "Form":
        """Return it about the mean, whose transport is then integrated exactly, unless that takes more products."""
        own, other = self.about(self.origin), self.about(mean)
        return other if sum(len(t) > 1 for t in other.terms) <= sum(len(t) > 1 for t in own.terms) else own


class Operator:
    """A form's terms on one grid. Its methods take coefficients (member or 1, term, field)."""

    def __init__(self, spectral: Spectral, form: Form) -> None:
        self.spectral, self.fields, terms = spectral, len(form.origin), form.terms
        self.one = (spectral.harmonics == 0).all(0).to(torch.complex128)  # the spectrum of the constant 1
        self.origin = self.spread(torch.as_tensor(form.origin, device=self.one.device)) * self.one
        used = np.abs(form.coefficients).reshape(-1, len(terms), self.fields).any(0) if terms else np.zeros((0, 0))
        pairs = [(j, terms[j], field) for j, field in np.argwhere(used).tolist()]
        self._linear = [(j, field, t[0].field, symbol(spectral, t[0])) for j, t, field in pairs if is_linear(t)]
        self._constant = terms.index(()) if () in terms else None
        self.is_coupled = any(field != source for _, field, source, _ in self._linear)
        products = [(j, term, field) for j, term, field in pairs if term and not is_linear(term)]
        # As a flux, u^n u_x spares the transform of u_x, unless another term needs that anyway.
        needed = {factor for _, term, _ in products if not _is_flux(term) for factor in term}
        formed: list[Term] = []
        groups: dict[tuple[int, Factor | None], list[tuple[int, int, float]]] = defaultdict(list)
        for j, term, field in products:
            outer = term[-1] if _is_flux(term) and term[-1] not in needed else None
            groups[field, outer].append((j, len(formed), 1.0 if outer is None else 1 / len(term)))
            formed.append(term if outer is None else term[:1] * len(term))
        self.products = Products(spectral, formed)
        self.groups = [
            (field, spectral.resolved if outer is None else symbol(spectral, outer), parts)
            for (field, outer), parts in groups.items()
        ]

    def spread(self, values: Tensor) -> Tensor:
        """Return the values with trailing dimensions, to broadcast against spectra or fields."""
        return values.reshape(*values.shape, *[1] * len(self.spectral.shape))

    def linear(self, coefficients: Tensor) -> Tensor:
        """Return the matrices (member, field, source field, *k) that multiply each Fourier coefficient."""
        zero = self.one.new_zeros(len(coefficients), *self.one.shape)
        entries = [[zero] * self.fields for _ in range(self.fields)]
        for j, field, source, by in self._linear:
            entries[field][source] = entries[field][source] + self.spread(coefficients[:, j, field]) * by
        return torch.stack([torch.stack(row, 1) for row in entries], 1)

    def steady(self, coefficients: Tensor, forcing: Tensor | None) -> Tensor | None:
        """Return the spectrum of the forcing plus the constant term, or None if there is neither."""
        if self._constant is None:
            return forcing
        constant = self.spread(coefficients[:, self._constant]) * self.one
        return constant if forcing is None else forcing + constant

    def nonlinear(self, coefficients: Tensor, forcing: Tensor | None) -> Callable[[Tensor], Tensor]:
        """Return the right-hand side without its linear terms, as a function of the spectra of u - origin."""
        forcing = self.steady(coefficients, forcing)
        groups = []
        for field, outer, parts in self.groups:
            weights = [(self.spread(coefficients[:, j, field]) * share, number) for j, number, share in parts]
            if len(parts) == 1:  # its coefficient joins the outer factor, which saves a pass over the fine grid
                outer = outer * weights[0][0]
            groups.append((field, outer.to(torch.complex128), weights))

        def function(u_hat: Tensor) -> Tensor:
            term, sums = self.products(u_hat), dict[int, Tensor]()
            for field, outer, ((weight, number), *others) in groups:
                values = weight * term(number) if others else term(number)
                for weight, number in others:
                    values = values.addcmul(weight, term(number))
                part = self.spectral.to_spectrum(values) * outer
                sums[field] = sums[field] + part if field in sums else part
            rows = [sums[i] if i in sums else torch.zeros_like(u_hat[:, 0]) for i in range(self.fields)]
            result = rows[0][:, None] if self.fields == 1 else torch.stack(rows, 1)
            return result if forcing is None else result + forcing

        return function


def _is_flux(term: Term) -> bool:
    """Whether it is u^n u_x."""
    last = term[-1]
    return last.order == 1 and not last.potential and set(term[:-1]) == {last._replace(order=0, along=())}


def matvec(matrices: Tensor, u_hat: Tensor) -> Tensor:
    """Matrices (member, field, source field, *k) times spectra (member, field, *k)."""
    return (matrices * u_hat[:, None]).sum(2)


@dataclass(frozen=True)
class Dynamics:
    """An operator with each member's coefficients. Inputs that vary in time enter L at their mean."""

    operator: Operator
    weights: Tensor  # (member or 1, q, term, field)
    theta: Tensor | Signal  # (member or 1, q)
    forcing: Tensor | None  # (member or 1, field, *k)

    @cached_property
    def steady(self) -> Tensor:
        return self._coefficients(self.theta.values.mean(1) if isinstance(self.theta, Signal) else self.theta)

    @cached_property
    def _function(self) -> Callable[[Tensor], Tensor]:
        return self.operator.nonlinear(self.steady, self.forcing)

    def _coefficients(self, theta: Tensor) -> Tensor:
        return (theta[:, :, None, None] * self.weights).sum(1)

    @cached_property
    def linear(self) -> Tensor:
        """L: (member or 1, field, source field, *k), or without the source if the fields are not coupled."""
        matrices = self.operator.linear(self.steady)
        return matrices if self.operator.is_coupled else matrices.diagonal(0, 1, 2).movedim(-1, 1)

    def explicit_part(self, u_hat: Tensor, t: Callable[[], Tensor]) -> Tensor:
        """Return N(u), the right-hand side less L u. `t` gives the times (member,), which only inputs need."""
        if not isinstance(self.theta, Signal):
            return self._function(u_hat)
        now = self._coefficients(self.theta(t()[:, None])[:, 0])
        operator = self.operator
        return operator.nonlinear(now, self.forcing)(u_hat) + matvec(operator.linear(now - self.steady), u_hat)

    def select(self, members: Tensor) -> "Dynamics":
        def pick(values: Tensor) -> Tensor:
            return values if len(values) == 1 else values[members]

        theta = select_members(self.theta, members) if isinstance(self.theta, Signal) else pick(self.theta)
        forcing = None if self.forcing is None else pick(self.forcing)
        return replace(self, weights=pick(self.weights), theta=theta, forcing=forcing)
