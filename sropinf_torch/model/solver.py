"""The options of a forecast, which Python, configs and flags share. This module is light to import."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ..integrate.methods import FIXED, METHODS, OWN
from ..numerals import Count, NonNegative, Number, Positive
from ..schemas import Section, described


class Solver(Section):
    method: Literal[METHODS] = described("auto", "auto (by stiffness), radau, tsit5, or one of torchdiffeq's")  # type: ignore[valid-type]
    backend: Literal["auto", "numba", "torch"] = described("auto", "numba, torch, or auto for numba on the CPU")
    rtol: Annotated[Number, Field(ge=1e-14, lt=1)] | None = described(
        None, "the relative error allowed in a step; default: by the model's accuracy"
    )
    atol: Positive | None = described(
        None, "the absolute error allowed; default: calibrated, or rtol / 1000 times the data's RMS"
    )
    precision: Literal["auto", "float32", "float64"] = described(
        "auto", "the number type of a reduced model's products; auto is float32 where its calibration allows it"
    )
    min_step: NonNegative = described(0.0, "a member that needs a smaller step has failed")
    max_step: Positive | None = described(None, "the largest step, and the step of a fixed-step method")
    max_steps: Count | None = described(
        None, "the most steps that a member may attempt; default 100,000, or a million for an equation"
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.method in FIXED and self.max_step is None:
            raise ValueError(f"the method {self.method} has a fixed step; give its size as max_step")
        if self.backend == "numba" and self.method not in OWN:
            raise ValueError("the numba backend has the methods auto, radau and tsit5 only; use the backend auto")
        if self.max_step is not None and self.max_step < self.min_step:
            raise ValueError("max_step is below min_step; lower min_step")
        return self

    def given(self) -> dict[str, Any]:
        """Return the options that ask for something, rather than leaving the choice to the model."""
        return self.model_dump(exclude_defaults=True)
