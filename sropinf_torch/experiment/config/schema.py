"""Every key of a training config. Light to import, so that a mistake is reported at once."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ...emulator.options import EmulatorOptions
from ...io.read_options import ReadOptions
from ...learn.fit_options import FitOptions
from ...learn.rollout.refine_options import RefineOptions
from ...model.solver import Solver
from ...numerals import Count, NonNegative, Number, Positive, Whole
from ...schemas import Section, as_list, described

SplitName = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")]
Baseline = Literal[
    "sr_galerkin",
    "sr_opinf_unpenalized",
    "sr_opinf_reprojected",
    "sr_opinf_naive",
    "sr_opinf_no_inputs",
    "opinf",
    "galerkin",
]
NEEDS_PDE = ("sr_galerkin", "galerkin", "sr_opinf_reprojected")


class VortexPair(Section):
    width: Positive = described(0.4, "sigma of each vortex, exp(-r^2 / (2 sigma^2))")
    peak: Positive = described(10.0, "the largest vorticity of each")
    gap: Positive = described(1.0, "the distance between their centres")
    heading: Number = described(30.0, "the direction of travel, in degrees from the x axis")


class Wave(Section):
    k: tuple[int, int] = described(..., "whole waves in a period, along x and y")
    cos: Number = described(0.0, "the amplitude of cos(2 pi (k_x x / L_x + k_y y / L_y) + phase)")
    sin: Number = described(0.0, "the amplitude of the sine of that angle")
    phase: Number = described(0.0, "the phase of that angle, in radians")


class Initial(Section):
    cos: dict[Whole, Number] = described({}, "amplitudes of cos(2 pi k x / L), by k")
    sin: dict[Whole, Number] = described({}, "amplitudes of sin(2 pi k x / L), by k")
    waves: tuple[Wave, ...] = described((), "in 2-D, plane waves")
    vortex_pair: VortexPair | None = described(None, "in 2-D, two opposite Gaussian vortices in the middle of the box")

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not (any(self.cos.values()) or any(self.sin.values()) or self.waves or self.vortex_pair):
            raise ValueError("give cos, sin, waves or vortex_pair")
        return self


class Modulation(Section):
    depth: Annotated[Positive, Field(lt=1)] = described(..., "the largest change, as a fraction of the value")
    periods: tuple[Positive, Positive] = described(..., "the range that the periods of three random sines come from")


class Ensemble(Section):
    members: Count = described(1, "the number of trajectories, for each value of vary")
    intensity: NonNegative = described(0.0, "the perturbation's size, as a fraction of the state's")
    seed: Whole = described(0, "member i draws from numpy.random.default_rng(seed + i)")
    harmonics: tuple[Count | tuple[int, int], ...] = described(
        (2, 3, 4), "the perturbation's harmonics; in 2-D also wavevectors such as [1, -1]"
    )
    vary: dict[str, Annotated[tuple[Number, ...], BeforeValidator(as_list), Field(min_length=1)]] = described(
        {}, "values of the PDE's parameters, by name; all combinations are run"
    )
    modulate: dict[str, Modulation] = described({}, "parameters that vary in time, with a random signal per member")


class Simulation(Section):
    pde: Literal["kuramoto_sivashinsky", "advection_diffusion", "navier_stokes_2d"] = described(..., "the equation")
    nu: NonNegative = described(..., "the viscosity")
    v: Number | tuple[Number, Number] | None = described(None, "the velocity of advection_diffusion; a pair in 2-D")
    forcing: tuple[Wave, ...] = described((), "the plane waves of a steady forcing, for navier_stokes_2d")
    points: Count | tuple[Count, Count] = described(..., "the number of grid points; a pair in 2-D")
    length: Positive | tuple[Positive, Positive] = described(6.283185307179586, "the period; a pair in 2-D")
    dt: Positive = described(1e-3, "the full-order model's step")
    initial: Initial = described(..., "the state that the burn-in starts from")
    burn_in: NonNegative = described(0.0, "the time simulated before the trajectories start")
    duration: Positive = described(..., "the time that each trajectory lasts")
    spacing: Positive = described(..., "the time between snapshots")
    derivatives: bool = described(True, "give the fit the exact right-hand side; false leaves it snapshots alone")
    splits: dict[SplitName, Ensemble] = described(
        {"train": Ensemble()}, "ensembles by name; train is fitted, all are scored"
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.v is None) == (self.pde == "advection_diffusion"):
            raise ValueError("v is needed for advection_diffusion, and for no other pde")
        if self.forcing and self.pde != "navier_stokes_2d":
            raise ValueError("forcing is for navier_stokes_2d, and for no other pde")
        if "train" not in self.splits or "holdout" in self.splits:
            raise ValueError("splits must have one named train, and none named holdout")
        count = self.duration / self.spacing
        if abs(count - round(count)) > 1e-6 * count or count < 1:
            raise ValueError("duration must be a whole multiple of spacing")
        names = {*self.splits["train"].vary, *self.splits["train"].modulate}
        for name, split in self.splits.items():
            if not {*split.vary, *split.modulate} <= names:
                raise ValueError(f"the split {name} changes a parameter that train does not; vary it there too")
        return self


class Data(ReadOptions):
    files: Annotated[tuple[str, ...], BeforeValidator(as_list), Field(min_length=1)] = described(
        ..., "snapshot files to fit, relative to the config's folder"
    )
    test: Annotated[tuple[str, ...], BeforeValidator(as_list)] = described((), "files that are only scored")


class EmulatorSection(EmulatorOptions):
    enabled: Literal["auto"] | bool = described(
        "auto", "auto learns one for files, unless the model's rank and penalty are both given"
    )

    @model_validator(mode="before")
    @classmethod
    def _from_switch(cls, value: Any) -> Any:
        return {"enabled": value} if isinstance(value, bool | str) else value

    @property
    def is_asked_for(self) -> bool:
        return self.enabled is True or (self.enabled == "auto" and bool(self.model_dump(exclude_defaults=True)))


class Config(Section):
    name: Annotated[str, Field(min_length=1, coerce_numbers_to_str=True)] = described(
        "run", "the runs' folder under out; default: the name of the config or data file"
    )
    out: Annotated[str, Field(coerce_numbers_to_str=True)] = described("logs", "the folder that receives runs")
    device: str = described("auto", "cpu, cuda, cuda:N, or auto for CUDA when present")
    simulation: Simulation | None = described(None, "make the data with a built-in PDE")
    data: Data | None = described(None, "read the data from files")
    holdout: Annotated[Number, Field(ge=0, lt=1)] = described(
        0.0, "keep this last fraction of the time span from fitting, and score the forecast on it"
    )
    model: FitOptions = described(FitOptions(), "the reduced model, which a run calls sr_opinf")
    emulator: EmulatorSection = described(
        EmulatorSection(), "whether to learn an emulator too: auto, true or false; in a config also its options"
    )
    compare: Annotated[tuple[Baseline, ...], BeforeValidator(as_list)] = described(
        (), "other reduced models to score at the same rank, such as opinf or sr_galerkin"
    )
    refine: RefineOptions | None = described(None, "also train sr_opinf_refined on rollouts; {} takes the defaults")
    solver: Solver = described(Solver(), "how the models are integrated for scoring")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.simulation is None) == (self.data is None):
            raise ValueError("give one of the sections simulation and data")
        if self.data is not None and (wanted := [name for name in self.compare if name in NEEDS_PDE]):
            raise ValueError(f"compare: {wanted[0]} needs the PDE, which files do not give; leave it out")
        return self
