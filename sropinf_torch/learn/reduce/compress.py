"""An SVD of rows that arrive a few at a time, exact down to their rounding error while they fit its capacity.

It works on residuals. A Gram matrix would lose the modes below 1e-8 of the first.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...tensors import block_rows

_BATCH = 8  # the fewest rows to project at once, which spreads the cost of reading the vectors


class Compressed(NamedTuple):
    """Each row is coordinates @ vectors, but for a part whose squared norm is `lost`."""

    vectors: Tensor  # (vector, value): orthonormal, strongest first
    coordinates: Tensor  # (row, vector)
    lost: Tensor  # (row,)
    slack: Tensor  # (row,): the squared error that counts as none


class Compressor:
    """Takes one row for each entry of `slack`. If they need more than `capacity` vectors, it keeps half as many."""

    def __init__(self, values: int, capacity: int, slack: Tensor) -> None:
        rows = len(slack)
        batch = min(rows, max(_BATCH, block_rows(values, slack.device)))
        self.capacity, self.slack, self.overflowed = capacity, slack, False
        self.pending, self.waiting = slack.new_empty(batch, values), 0
        # Memory that is never written to is never taken from the system.
        self.vectors, self.count = slack.new_empty(min(capacity + batch, rows, values), values), 0
        self.coordinates, self.done = slack.new_zeros(rows, 0), 0
        self.energy, self.lost = torch.zeros_like(slack), torch.zeros_like(slack)
        # As of the last trim: the rows that there were, and their singular values.
        self.trimmed, self.sizes = 0, slack.new_zeros(0)
        # What each trim did to the rows before it. Applied only at the end, or the work would grow quadratically.
        self.turns: list[tuple[int, Tensor]] = []

    def add(self, rows: Tensor, factor: Tensor) -> None:
        """Take rows * factor."""
        factor = factor.expand_as(rows)
        while len(rows):
            free = self.pending[self.waiting :][: len(rows)]
            torch.mul(rows[: len(free)], factor[: len(free)], out=free)
            rows, factor, self.waiting = rows[len(free) :], factor[len(free) :], self.waiting + len(free)
            if self.waiting in (len(self.pending), len(self.slack) - self.done):
                self._absorb(self.pending[: self.waiting])
                self.waiting = 0

    def result(self) -> Compressed:
        if not self.count:  # all rows are zero, and any vector will do
            self.vectors[0], self.count = self.vectors.shape[1] ** -0.5, 1
            self.coordinates = self.slack.new_zeros(len(self.slack), 1)
        self._trim()
        coordinates, turn = self.coordinates[:, : self.count].clone(), None
        firsts = [0, *(last for last, _ in self.turns)]
        for first, (last, step) in reversed(list(zip(firsts, self.turns, strict=False))):
            turn = step if turn is None else step @ turn
            coordinates[first:last] = self.coordinates[first:last, : len(turn)] @ turn
        lost = _lost(self.energy, coordinates, self.lost)
        return Compressed(self.vectors[: self.count], coordinates, lost, self.slack)

    def _absorb(self, rest: Tensor) -> None:
        rows = slice(self.done, self.done + len(rest))
        allowed, self.done = self.slack[rows].sum(), rows.stop
        found = _remove(rest, self.vectors[: self.count])
        if not self.count or rest.norm().square() > allowed:
            found += _remove(rest, self.vectors[: self.count])  # once more, for what rounding left
            found = torch.cat([found, _remove(rest, self._extend(rest, allowed))], 1)
        if (width := self.coordinates.shape[1]) < self.count:
            wider = min(2 * self.count, len(self.vectors))
            self.coordinates = torch.nn.functional.pad(self.coordinates, (0, wider - width))
        self.coordinates[rows, : self.count], self.lost[rows] = found, rest.norm(dim=1).square()
        self.energy[rows] = found.square().sum(1) + self.lost[rows]
        if self.count > min(self.capacity, 2 * len(self.sizes) + _BATCH):
            self._trim()

    def _extend(self, rest: Tensor, allowed: Tensor) -> Tensor:
        """Add the vectors that these residuals need, and return them."""
        mixes, sizes, _ = torch.linalg.svd(triangle(rest), full_matrices=False)
        needed = min(max(_needed(sizes, allowed), not self.count), int((sizes > 1e-14 * sizes[0]).sum()))
        new = self.vectors[self.count :][:needed]
        torch.mm((mixes / sizes).T[: len(new)], rest, out=new)
        # Rounding leaves the weak ones only nearly orthonormal.
        _remove(new, self.vectors[: self.count])
        _mix(new, torch.linalg.inv(torch.linalg.cholesky(new @ new.T)))
        self.count += len(new)
        return new

    def _trim(self) -> None:
        """Turn the vectors into the singular ones, and drop those that hold rounding error or exceed the capacity."""
        recent, before = self.coordinates[self.trimmed : self.done, : self.count], len(self.sizes)
        earlier = torch.nn.functional.pad(torch.diag(self.sizes), (0, self.count - before))
        sizes, turn = directions(torch.cat([earlier, recent]))
        keep = max(1, _needed(sizes, self.slack[: self.done].sum() / 4))
        self.overflowed |= keep > self.capacity
        turn = turn[: min(keep, self.capacity // 2) if self.overflowed else keep]
        _mix(self.vectors[: self.count], turn)
        recent[:, : len(turn)] = recent @ turn.T
        self.turns.append((self.trimmed, turn[:, :before].T.clone()))
        self.trimmed, self.sizes, self.count = self.done, sizes[: len(turn)], len(turn)


def merged(parts: list[Compressed], capacity: int) -> Compressed:
    """The rows of all parts. Each part's vectors, at their sizes, stand for its rows."""
    sizes = [part.coordinates.norm(dim=0) for part in parts]
    slack = [(part.slack.sum() / (4 * len(part.vectors))).expand(len(part.vectors)) for part in parts]
    compressor = Compressor(parts[0].vectors.shape[1], capacity, torch.cat(slack))
    for part, size in zip(parts, sizes, strict=True):
        compressor.add(part.vectors, size[:, None])
    whole = compressor.result()
    pieces = zip(parts, sizes, whole.coordinates.split([len(size) for size in sizes]), strict=True)
    coordinates = torch.cat([(part.coordinates / size).nan_to_num() @ turn for part, size, turn in pieces])
    energy, lost = (
        torch.cat([p.coordinates.square().sum(1) + p.lost for p in parts]),
        torch.cat([p.lost for p in parts]),
    )
    return Compressed(whole.vectors, coordinates, _lost(energy, coordinates, lost), torch.cat([p.slack for p in parts]))


def directions(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The singular values, and the right singular vectors as rows."""
    # LAPACK is much faster on the triangle of a tall matrix than on the matrix, and on tall than on wide.
    if len(rows) > rows.shape[1]:
        return torch.linalg.svd(torch.linalg.qr(rows, mode="r")[1])[1:]
    columns, sizes, _ = torch.linalg.svd(rows.T, full_matrices=False)
    return sizes, columns.T


def triangle(rows: Tensor) -> Tensor:
    """The same rows in as few orthonormal coordinates as there are rows, by QR of pieces that fit in cache."""
    pieces = rows.split(max(8 * len(rows), block_rows(len(rows), rows.device)), 1)
    factors = torch.cat([torch.linalg.qr(piece.T, mode="r")[1] for piece in pieces])
    return (factors if len(pieces) == 1 else torch.linalg.qr(factors, mode="r")[1]).T


def _mix(vectors: Tensor, matrix: Tensor) -> None:
    """Replace the leading vectors by matrix @ vectors, without a copy of them."""
    for columns in vectors.split(block_rows(max(1, len(vectors)), vectors.device), 1):
        columns[: len(matrix)] = matrix @ columns


def _remove(rows: Tensor, vectors: Tensor) -> Tensor:
    """Take the vectors' part out of the rows, in place, and return its coordinates."""
    coordinates = rows @ vectors.T
    rows.addmm_(coordinates, vectors, alpha=-1)
    return coordinates


def _needed(sizes: Tensor, allowed: Tensor) -> int:
    return int((sizes.square().flip(0).cumsum(0) > allowed).sum())


def _lost(energy: Tensor, coordinates: Tensor, known: Tensor) -> Tensor:
    """What the coordinates lack of the energy, or what is known to be lost where that difference is all rounding."""
    lacking = energy - coordinates.square().sum(1)
    return torch.where(lacking > 1e-13 * energy, lacking, known)
