"""The sparse equations that the weak form suggests, best first."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .dynamics import Dynamics, Form, Operator, matvec
from .sparse import FLOOR, SparseProblem, Support, score
from .terms import Term, expansion
from .training import TrainingData
from .weak import Block, WeakForm

HOPELESS = 0.5  # a weak residual from which shooting does not recover
FORCING_SIZE = 2  # a forcing counts as this many terms
_KEEP = (0.6, 0.85)  # what a term must cut the weak residual to: as for the final choice, and generously


@dataclass(frozen=True)
class Regression:
    """The regression for terms in u - origin. Its unknowns are real: for complex fields, two per coefficient."""

    training: TrainingData
    weak: WeakForm
    terms: list[Term]
    allowed: np.ndarray  # (q, term)
    origin: np.ndarray

    @cached_property
    def problems(self) -> list[SparseProblem]:
        """The sparse least-squares problem of each field."""
        columns, targets = self.weak.columns, self.weak.targets
        columns = columns.reshape(len(columns), *self.allowed.shape) @ expansion(
            self.terms, self.training.mean - self.origin
        )
        parts = (1, 1j) if np.iscomplexobj(self.origin) else (1,)
        columns = (columns[..., None] * np.array(parts)).reshape(len(columns), -1)
        columns, targets = (np.concatenate([matrix.real, matrix.imag]) for matrix in (columns, targets))
        return [SparseProblem(columns, target, self.allowed.repeat(len(parts)), self.weak.rows) for target in targets.T]

    @property
    def least_residual(self) -> float:
        """What all the allowed terms together leave of the rates, for the field where that is most."""
        return max(problem.fit(tuple(problem.allowed))[1] for problem in self.problems)

    def form(self, unknowns: np.ndarray) -> Form:
        """Return the equations whose coefficients are the unknowns (..., field, unknown)."""
        values = np.ascontiguousarray(unknowns * self.weak.units[:, None]).view(self.origin.dtype)
        coefficients = np.moveaxis(values.reshape(*values.shape[:-1], *self.allowed.shape), -3, -1)
        return Form(self.terms, coefficients, self.origin)


@dataclass(frozen=True)
class Candidate:
    regression: Regression
    unknowns: np.ndarray  # (field, unknown), zero outside the support
    forcing: Tensor | None  # (field, *k)
    residual: float  # the least that these terms leave in the weak form, relative to the rates

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.unknowns)) + FORCING_SIZE * (self.forcing is not None)

    def weak_residual(self) -> float:
        """Return the weak form's residual for the present unknowns, which shooting may have moved."""
        pairs = zip(self.regression.problems, self.unknowns, strict=True)
        return max(float(np.linalg.norm(p.columns @ (row * p.sizes) - p.target)) for p, row in pairs)

    @property
    def supports(self) -> list[Support]:
        return [tuple(np.flatnonzero(row).tolist()) for row in self.unknowns]


def regressions(
    training: TrainingData, weak_forms: list[WeakForm], terms: list[Term], allowed: np.ndarray | None
) -> list[Regression]:
    """Return each weak form about the field's zero, where laws are sparsest, and its mean, which undoes offsets."""
    origins = [0 * training.mean, training.mean][: 2 if allowed is None else 1]
    everything = np.ones((len(weak_forms[0].columns.T) // len(terms), len(terms)), bool)
    allowed = everything if allowed is None else allowed
    return [Regression(training, weak, terms, allowed, origin) for weak in weak_forms for origin in origins]


def candidates(options: list[Regression], parts: list[Block]) -> tuple[list[Candidate], float]:
    """Return the candidates that are worth refining, best first, and the least residual of any choice of terms."""
    least = [regression.least_residual for regression in options]
    ranked: list[tuple[float, Candidate]] = []
    for regression, bound in zip(options, least, strict=True):
        if bound > min(HOPELESS, 30 * min(least) + FLOOR):
            continue
        paths = [problem.path() for problem in regression.problems]
        for keep in _KEEP:
            chosen = [min(path, key=lambda pair: score(pair[1], len(pair[0]), keep)) for path in paths]
            pairs = zip(regression.problems, chosen, strict=True)
            unknowns = np.stack([problem.fit(support)[0] for problem, (support, _) in pairs])
            found = Candidate(regression, unknowns, None, max(miss for _, miss in chosen))
            rank = sum(score(miss, len(support), 0.7) for support, miss in chosen)
            # All else equal, the user's own variables read best.
            rank += score(1, FORCING_SIZE * regression.weak.is_forced, 0.7) + 0.05 * regression.origin.any()
            ranked.append((rank, found))
    distinct: dict[object, Candidate] = {}
    for _, found in sorted(ranked, key=lambda pair: pair[0]):
        if found.residual <= HOPELESS:
            distinct.setdefault((*found.supports, found.regression.weak.is_forced), found)
    listed = [_with_forcing(c, parts) if c.regression.weak.is_forced else c for c in distinct.values()]
    return [c for c in listed if c.regression.weak.is_forced == (c.forcing is not None)], min(least)


def _with_forcing(candidate: Candidate, parts: list[Block]) -> Candidate:
    """Return the candidate with a forcing: the mean of what its terms leave, in the modes where that stands out."""
    regression, training = candidate.regression, candidate.regression.training
    form = regression.form(candidate.unknowns).about(training.mean)
    operator, misses = Operator(training.spectral, form), []
    for part in parts:
        weights = torch.as_tensor(form.coefficients[None], device=part.u.device)
        coefficients = Dynamics(operator, weights, part.theta, None).steady
        rhs = operator.nonlinear(coefficients, None)(part.u) + matvec(operator.linear(coefficients), part.u)
        averaged, rates = part.averaged(regression.weak.width, rhs)
        misses.append(rates - averaged)
    miss = torch.cat(misses) * training.band
    mean = miss.mean(0)
    relative = (mean * training.weights).abs()
    clear = (mean.abs() > 6 * miss.std(0) / len(miss) ** 0.5) & (
        relative > max(FLOOR, 0.1 * candidate.residual) * relative.max()
    )
    varies = bool(clear.flatten(1)[:, 1:].any())  # or the constant term says the same
    return replace(candidate, forcing=mean * clear if varies else None)


def rival(candidate: Candidate) -> Candidate | None:
    """Return an equation with other terms, at most one more, that fits as well, or None if there is none."""
    for field, (problem, support) in enumerate(zip(candidate.regression.problems, candidate.supports, strict=True)):
        if (other := problem.rival(support)) is not None:
            unknowns = candidate.unknowns.copy()
            unknowns[field] = problem.fit(other)[0]
            return replace(candidate, unknowns=unknowns)
    return None
