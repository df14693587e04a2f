"""The sparse equations that the weak form suggests, best first."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .dynamics import Dynamics, Form, Operator, times
from .evidence import Evidence
from .sparse import FLOOR, Problem, Support, score
from .terms import Term, expansion
from .weak import Stretch, Triangle

HOPELESS = 0.5  # a weak residual from which shooting does not recover
FORCING_SIZE = 2  # a forcing counts as this many terms
_KEEP = (0.6, 0.85)  # what a term must cut the weak residual to: as for the final choice, and generously


@dataclass(frozen=True)
class Frame:
    """The regression for terms in u - origin. Its unknowns are real: for complex fields, two per coefficient."""

    evidence: Evidence
    triangle: Triangle
    terms: list[Term]
    allowed: np.ndarray  # (q, term)
    origin: np.ndarray

    @cached_property
    def problems(self) -> list[Problem]:
        """One for each field."""
        columns, targets = self.triangle.columns, self.triangle.targets
        columns = columns.reshape(len(columns), *self.allowed.shape) @ expansion(
            self.terms, self.evidence.mean - self.origin
        )
        parts = (1, 1j) if np.iscomplexobj(self.origin) else (1,)
        columns = (columns[..., None] * np.array(parts)).reshape(len(columns), -1)
        columns, targets = (np.concatenate([matrix.real, matrix.imag]) for matrix in (columns, targets))
        return [Problem(columns, target, self.allowed.repeat(len(parts))) for target in targets.T]

    def form(self, unknowns: np.ndarray) -> Form:
        """From unknowns (..., field, unknown)."""
        values = np.ascontiguousarray(unknowns * self.triangle.units[:, None]).view(self.origin.dtype)
        coefficients = np.moveaxis(values.reshape(*values.shape[:-1], *self.allowed.shape), -3, -1)
        return Form(self.terms, coefficients, self.origin)


@dataclass(frozen=True)
class Candidate:
    frame: Frame
    unknowns: np.ndarray  # (field, unknown), zero outside the support
    forcing: Tensor | None  # (field, *k)
    residual: float  # the least that these terms leave in the weak form, relative to the rates

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.unknowns)) + FORCING_SIZE * (self.forcing is not None)

    def weak_residual(self) -> float:
        """That of the present unknowns, which shooting may have moved."""
        pairs = zip(self.frame.problems, self.unknowns, strict=True)
        return max(float(np.linalg.norm(p.columns @ (row * p.sizes) - p.target)) for p, row in pairs)

    @property
    def supports(self) -> list[Support]:
        return [tuple(np.flatnonzero(row).tolist()) for row in self.unknowns]


def frames(evidence: Evidence, triangles: list[Triangle], terms: list[Term], allowed: np.ndarray | None) -> list[Frame]:
    """An equation is sparsest about the field's own zero, unless an offset hides that. About the mean, none can."""
    origins = [0 * evidence.mean, evidence.mean][: 2 if allowed is None else 1]
    everything = np.ones((len(triangles[0].columns.T) // len(terms), len(terms)), bool)
    return [
        Frame(evidence, t, terms, everything if allowed is None else allowed, o) for t in triangles for o in origins
    ]


def candidates(options: list[Frame], parts: list[Stretch]) -> tuple[list[Candidate], float]:
    """Those worth shooting with, and the least residual of any choice of terms."""
    least = [max(p.fit(tuple(p.allowed))[1] for p in frame.problems) for frame in options]
    ranked: list[tuple[float, Candidate]] = []
    for frame, bound in zip(options, least, strict=True):
        if bound > min(HOPELESS, 30 * min(least) + FLOOR):
            continue
        paths = [problem.path() for problem in frame.problems]
        for keep in _KEEP:
            chosen = [min(path, key=lambda pair: score(pair[1], len(pair[0]), keep)) for path in paths]
            unknowns = np.stack([p.fit(support)[0] for p, (support, _) in zip(frame.problems, chosen, strict=True)])
            found = Candidate(frame, unknowns, None, max(miss for _, miss in chosen))
            rank = sum(score(miss, len(support), 0.7) for support, miss in chosen)
            # All else equal, the user's own variables read best.
            ranked.append(
                (rank + score(1, FORCING_SIZE * frame.triangle.is_forced, 0.7) + 0.05 * frame.origin.any(), found)
            )
    distinct: dict[object, Candidate] = {}
    for _, found in sorted(ranked, key=lambda pair: pair[0]):
        if found.residual <= HOPELESS:
            distinct.setdefault((*found.supports, found.frame.triangle.is_forced), found)
    listed = [_with_forcing(c, parts) if c.frame.triangle.is_forced else c for c in distinct.values()]
    return [c for c in listed if c.frame.triangle.is_forced == (c.forcing is not None)], min(least)


def _with_forcing(candidate: Candidate, parts: list[Stretch]) -> Candidate:
    """The forcing is what the terms leave unexplained on average, in the modes where that stands out."""
    frame, evidence = candidate.frame, candidate.frame.evidence
    form = frame.form(candidate.unknowns).about(evidence.mean)
    operator, misses = Operator(evidence.spectral, form), []
    for part in parts:
        weights = torch.as_tensor(form.coefficients[None], device=part.u.device)
        coefficients = Dynamics(operator, weights, part.theta, None).steady
        rhs = operator.nonlinear(coefficients, None)(part.u) + times(operator.linear(coefficients), part.u)
        averaged, rates = part.averaged(frame.triangle.width, rhs)
        misses.append(rates - averaged)
    miss = torch.cat(misses) * evidence.band
    mean = miss.mean(0)
    relative = (mean * evidence.weights).abs()
    clear = (mean.abs() > 6 * miss.std(0) / len(miss) ** 0.5) & (
        relative > max(FLOOR, 0.1 * candidate.residual) * relative.max()
    )
    varies = bool(clear.flatten(1)[:, 1:].any())  # or the constant term says the same
    return replace(candidate, forcing=mean * clear if varies else None)


def rival(candidate: Candidate) -> Candidate | None:
    """An equation with other terms, and hardly more, that fits as well. Then the data cannot tell them apart."""
    for field, (problem, support) in enumerate(zip(candidate.frame.problems, candidate.supports, strict=True)):
        limit = 1.5 * problem.fit(support)[1] + FLOOR
        for column in support:
            for other, miss in problem.path(without=column, most=len(support) + 1):
                if miss <= limit:
                    unknowns = candidate.unknowns.copy()
                    unknowns[field] = problem.fit(other)[0]
                    return replace(candidate, unknowns=unknowns)
    return None
