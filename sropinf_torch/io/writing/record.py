"""The arrays and labels of a forecast, in the one form that every writer takes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...space.clock import Clock


@dataclass(frozen=True)
class ForecastRecord:
    blocks: Iterable[np.ndarray]
    arrays: dict[str, np.ndarray]  # u comes first, and has only the shape and type of the blocks
    dims: dict[str, tuple[str, ...]]
    field_names: list[str]
    clock: Clock | None
    symmetries: list[str]

    @property
    def axes(self) -> str:
        return ",".join("x" if dim == "point" else dim for dim in self.dims["u"])

    def placed(self) -> Iterator[tuple[tuple[slice, slice], np.ndarray]]:
        """Return the blocks, each with its members and times."""
        done = 0
        for block in self.blocks:
            member, time = divmod(done, self.arrays["u"].shape[1])
            yield (slice(member, member + len(block)), slice(time, time + block.shape[1])), block
            done += len(block) * block.shape[1]

    def whole(self) -> "ForecastRecord":
        u = np.empty(self.arrays["u"].shape, self.arrays["u"].dtype)
        for place, block in self.placed():
            u[place] = block
        return replace(self, arrays=self.arrays | {"u": u})

    def attributes(self, name: str) -> dict[str, str]:
        return self.clock.attributes if self.clock is not None and name == "t" else {}

    @property
    def texts(self) -> dict[str, str]:
        """The labels as texts, for formats that have no attributes."""
        return {"axes": self.axes} | {f"t_{key}": text for key, text in self.attributes("t").items()}
