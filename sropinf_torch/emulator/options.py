"""The options of `emulate`, which are also a config's section `emulator`. This module is light to import."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ..numerals import Count, NonNegative
from ..schemas import Section, described

MAX_MEMORY, MAX_MODES, MAX_STAGES = 64, 64, 3
Auto = Literal["auto"]


class EmulatorOptions(Section):
    memory: Auto | Annotated[Count, Field(le=MAX_MEMORY)] = described("auto", "how many past snapshots a step reads")
    basis: Literal["auto", "wavenumbers", "modes"] = described("auto", "auto takes wavenumbers along periodic axes")
    rank: Auto | Annotated[Count, Field(le=MAX_MODES)] = described("auto", "the POD modes, in all or per wavenumber")
    products: Auto | bool = described("auto", "whether products of the fields are regressors too")
    stages: Auto | Annotated[Count, Field(le=MAX_STAGES)] = described("auto", "regressions in a step, with products")
    penalty: Auto | NonNegative = described("auto", "the Tikhonov weight, for fields whose fluctuation has an RMS of 1")
    steady: Auto | bool = described("auto", "whether each point has a mean of its own along the periodic axes")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.products is False and self.stages not in ("auto", 1):
            raise ValueError("further stages need products, which are turned off; leave one of them to auto")
        return self
