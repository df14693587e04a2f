"""Symmetry-reduced operator inference (Algorithm 1), with its choices made by validation."""

from typing import Any

from ..errors import Notice, warn
from ..model.reports import warning_entries
from ..pde.base import PDE
from ..rom.model import ReducedModel
from ..space.snapshots import Snapshots
from ..tensors import Array
from .reduce.survey import checked_data
from .reduce.team import Alone, Progress, Reader, Team, silent
from .select.causes import causes_of_fit, lost_phase, underdetermined
from .select.options import FitOptions
from .select.selection import Selection
from .select.verdict import judge
from .teach import taught


def fit(
    data: Snapshots,
    rank: int | float | str = "auto",
    penalty: Array = "auto",
    *,
    template: Any = "auto",
    degree: int | None = None,
    constant: bool = False,
    dependence: str = "affine",
    smoothing: bool | str = "auto",
    scales: Array = None,
    delta: float = 0.0,
    naive_speed: bool = False,
    validate: bool = True,
    offset: Array = "auto",
    equation: PDE | bool | str = "auto",
    symmetries: Any = None,
) -> ReducedModel:
    """Learn a reduced model from snapshots. Whatever is "auto" is chosen by validated rollout error.

    Args:
        rank: the number of modes, or a share of the energy such as 0.9999.
        penalty: (shape, shift) against the mean squared residual, or one number for both. A third number is
            the amplitude that states are divided by first, as in `model.penalty`. A list of such tuples is
            searched.
        template: a Fourier harmonic (or a wavevector for each periodic axis), "first" for the first snapshot,
            "profile" for the mean aligned one, a field, or "none" for standard OpInf. With rank and penalty both
            given, "auto" takes the lowest harmonic that has a clear phase, without a search.
        degree: of the polynomial, 1 to 3. Default: 2, or 3 for complex fields.
        constant: add a constant term. An offset that is found brings one where it needs it.
        dependence: of the operators on the parameters: "affine", or "interpolate" between one set per value.
        smoothing: whether to smooth in time before differentiating. Unused if the data has `dudt`.
        scales: what each field is divided by. Default: its RMS about its offset, when there are several.
        delta: the safeguard of the shift's speed, as in `ReducedModel`.
        naive_speed: take the speed from the shape's velocity (section 3.1), which shows why it must be learned.
        validate: with False, the search scores forecasts of the very data it fits, as the paper does.
        offset: a number, or one per field, that is taken from the data first and added to forecasts. "auto" finds
            it, so that adding a constant to the data changes nothing else, but takes none if `penalty` is given.
        equation: the teacher, which gives derivatives and further runs where validation shows that the model lacks
            them: any PDE, True to `identify` one, or False. "auto" is True unless rank and penalty are both given.
        symmetries: what to remove: a list from "x", "y", "z" and "phase", or "auto". Default: "auto", but the
            periodic axes if rank and penalty are both given, or a template is.

    The model's `report` holds the errors, the choices, the verdict and any warnings, which are also issued.
    """
    options = FitOptions.checked(
        rank=rank,
        penalty=penalty,
        template=template,
        degree=degree,
        constant=constant,
        dependence=dependence,
        smoothing=smoothing,
        scales=scales,
        offset=offset,
        delta=delta,
        naive_speed=naive_speed,
        validate=validate,
        equation=equation,
        symmetries=symmetries,
    )
    return fit_shared(data, options, Alone(), silent)


def fit_shared(data: Snapshots, options: FitOptions, team: Team, progress: Progress) -> ReducedModel:
    """`fit`, with the passes and the search shared among a team of processes."""
    return conclude(taught(Reader(checked_data(data), team, progress), options))


def conclude(found: Selection) -> ReducedModel:
    """Give the model its verdict, and issue the warnings."""
    fitted, model = found.fitted, found.fitted.model
    errors = {"training": found.training}
    if found.validation is not None and found.options.validate:
        errors = {"validation": found.validation} | errors
    model.report |= judge(errors, fitted.escape, lambda worst: causes_of_fit(found, worst))
    verdict = model.report["verdict"]
    notices = [*found.messages, *(_remarks(found) if verdict is None else [Notice("verdict", verdict)])]
    model.report |= warning_entries(notices)
    for notice in notices:
        warn(notice.code, notice.text)
    return model


def _remarks(found: Selection) -> list[Notice]:
    """What to know of a model that forecasts well, since it is not what was asked for or its report may mislead."""
    model = found.fitted.model
    remarks = [cause for cause in (lost_phase(found.fitted.aligned), underdetermined(found.fitted)) if cause]
    is_open = found.options.finds_template and (found.options.finds_symmetries or found.options.symmetries is None)
    if not model.shifts and model.grid.periods and is_open:
        tried = found.first.template.shifts
        reason = "a model without a shift validates better" if tried else "no harmonic keeps a clear phase"
        remarks.append(
            Notice(
                "no_shift",
                f"Aligning does not help here: {reason}, so this is standard OpInf. The field stands, moves at "
                "several speeds, or has so few waves that fixed modes hold them. Set template to none to silence "
                "this, or to a harmonic to insist on a shift.",
            )
        )
    return remarks
