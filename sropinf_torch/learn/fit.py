"""Symmetry-reduced operator inference (Algorithm 1), with its choices made by validation."""

from collections.abc import Iterator
from typing import Any

import torch

from ..errors import Notice, warn
from ..model import validation
from ..model.reports import skill_in, warning_entries
from ..model.verdict import Errors, judge, noisy
from ..pde.base import PDE
from ..rom.model import ReducedModel
from ..schemas import checked
from ..space.snapshots import Snapshots, working_on
from ..tensors import Array
from .fit_options import FitOptions
from .reduce.survey import checked_data
from .reduce.team import Reader
from .select.causes import measured_causes, tried_causes
from .select.diagnostics import white_noise
from .select.remarks import remarks
from .select.selection import select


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
        data: one or several trajectories, in any units.
        rank: the number of modes, or a share of the energy such as 0.9999.
        penalty: (shape, shift) against the mean squared residual, or one number for both. A third number is
            the amplitude that states are divided by first, as in `model.penalty`. A list of such tuples is
            searched.
        template: a Fourier harmonic (or a wavevector for each periodic axis), "first" for the first snapshot,
            "profile" for the mean aligned one, a field, or "none" for standard OpInf. With rank and penalty both
            given, "auto" takes the lowest harmonic that has a clear phase, without a search.
        degree: the polynomial's degree, 1 to 3. Default: 2, or 3 for complex fields.
        constant: add a constant term. An offset that is found brings one where it needs it.
        dependence: how the operators depend on parameters: "affine", or "interpolate" between one set per value.
        smoothing: whether to smooth in time before differentiating. Unused if the data has `dudt`.
        scales: what each field is divided by. Default: its RMS about its offset, when there are several.
        delta: the safeguard of the shift's speed, as in `ReducedModel`.
        naive_speed: take the speed from the shape's velocity (section 3.1), which shows why it must be learned.
        validate: with False, the search scores forecasts of the very data it fits, as the paper does.
        offset: a number, or one per field, that is taken from the data first and added to forecasts. "auto" finds
            it, so that adding a constant to the data changes nothing else, but takes none if `penalty` is given.
        equation: what adds derivatives and further runs to the data, where validation shows that the model lacks
            them: any PDE, True to `identify` one, or False. "auto" is True unless rank and penalty are both given.
        symmetries: what to remove: a list from "x", "y", "z" and "phase", or "auto". Default: "auto", but the
            periodic axes if rank and penalty are both given, or a template is.

    Returns:
        The model. Its `report` holds the errors, the choices, the verdict and any warnings, which are also issued.

    Example:
        model = sr.fit(data)
        forecast = model.predict(u0, t)  # u0 is ([field,] *space), and forecast.u is (1, time, [field,] *space)
    """
    pde = equation if isinstance(equation, PDE) else None
    arguments = {"rank": rank, "penalty": penalty, "template": template, "symmetries": symmetries, "degree": degree}
    arguments |= {"constant": bool(constant), "dependence": dependence, "smoothing": smoothing, "scales": scales}
    arguments |= {"offset": offset, "delta": delta, "validation": bool(validate), "equation": bool(pde) or equation}
    with working_on(checked_data(data)):
        return fit_with(Reader(data), checked(FitOptions, arguments), pde, naive_speed)


def fit_with(
    reader: Reader, options: FitOptions, pde: PDE | None, naive_speed: bool = False, tries_remedies: bool = True
) -> ReducedModel:
    """Do the work of `fit` on a reader's data: select the model, give it its verdict, and issue its warnings."""
    found = select(reader, options, pde, naive_speed)
    model = found.fitted.model
    model.report["noise"] = white_noise(found.candidates.first.aligned)

    def causes(errors: Errors) -> Iterator[Notice]:
        if not errors.is_large:
            yield from noisy(model.report["noise"], errors)
            return
        yield from tried_causes(found, errors, naive_speed) if tries_remedies else ()
        yield from measured_causes(found, errors)

    with torch.no_grad():
        if found.folds and tries_remedies:
            model.report |= validation.validate(found.twins(), found.candidates.data).entries()
        model.report |= judge(found.errors, found.fitted.escape, causes, skill_in(model.report))
    verdict = model.report["verdict"]
    notices = [*found.notices, *remarks(found), *([] if verdict is None else [Notice("verdict", verdict)])]
    model.report |= warning_entries(notices)
    for notice in notices:
        warn(notice.code, notice.text)
    return model
