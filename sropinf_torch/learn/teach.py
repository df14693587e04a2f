"""An equation as the reduced model's teacher: it gives the derivatives and the further runs that the data lacks."""

from dataclasses import replace

from ..equation.identify import identify, obstacle
from ..equation.model import Equation
from ..errors import InputError, collecting_warnings
from ..modelfile import finite
from ..pde.base import PDE
from ..space.snapshots import Snapshots
from .augment import synthetic_runs, with_equation_rates
from .galerkin import checked_pde
from .reduce.align import Aligned
from .reduce.team import Reader
from .select import diagnostics
from .select.causes import MANY_SHAPES
from .select.options import FitOptions
from .select.search import CLOSE
from .select.selection import Selection, select
from .select.validation import SyntheticRuns

_ENOUGH = 1e-3  # of what varies: a model that validates this well needs no teacher


def taught(reader: Reader, options: FitOptions) -> Selection:
    """`select`, then each lesson in turn while validation shows the need, keeping those that help."""
    data = reader.data
    pde = options.equation if isinstance(options.equation, PDE) else None
    pde = None if pde is None else checked_pde(pde, data)
    lessons = options.lessons
    if lessons in ("derivatives", "runs"):
        if (pde := pde or _identified(data)) is None:
            raise InputError("no trusted equation was found to teach the model; set teach to auto or false")
        return _with_lesson(lessons, pde, reader, options)
    best = plain = select(reader, options)
    if not lessons or not _is_starved(plain) or diagnostics.shapes_needed(plain.first) > MANY_SHAPES:
        return plain
    if (pde := pde or _identified(data)) is None:
        return plain
    report = getattr(pde, "report", {})
    holds_elsewhere = not report.get("rival")  # where its terms are in doubt, it holds only along the data itself
    # Runs bring their derivatives, so those are tried alone only where they may be all that is lacking.
    coarse = not data.store.has_rates and (
        diagnostics.derivative_doubt(plain.fitted.samples) > 0.01 or not holds_elsewhere
    )
    for lesson, possible in (("derivatives", coarse), ("runs", holds_elsewhere)):
        if possible and _is_starved(best, report.get("noise", 0.0)):
            found = _with_lesson(lesson, pde, reader, options, best)
            best = found if _error(found) * CLOSE < _error(best) else best
    if best is not plain and plain.validation is not None:
        (best.fitted.model.report["taught"] or {})["untaught_error"] = finite(plain.validation.relative)
    return best


def _identified(data: Snapshots) -> Equation | None:
    if obstacle(data) is not None:
        return None
    with collecting_warnings(silent=True):
        equation = identify(data)
    return equation if equation.report["trusted"] else None


def _error(found: Selection) -> float:
    return max(errors.centred for errors in (found.training, found.validation) if errors is not None)


def _is_starved(found: Selection, noise: float = 0.0) -> bool:
    """Whether it validates badly, and neither noise nor a pinned rank is to blame."""
    errors, options = found.validation, found.options
    if errors is None or not options.validate:
        return False
    floor = max(noise, 0.0 if options.rank is None else found.fitted.samples.projection_error)
    return (errors.fluctuation or errors.centred) > _ENOUGH and _error(found) > 2 * floor


def _with_lesson(
    lesson: str, pde: PDE, reader: Reader, options: FitOptions, earlier: Selection | None = None
) -> Selection:
    def progress(fraction: float | None, text: str) -> None:
        reader.progress(fraction, f"taught, {text}")

    def more_runs(first: Aligned, across: bool) -> SyntheticRuns:
        progress(None, "taking runs from the equation")
        return synthetic_runs(pde, first, across)

    data = reader.data if reader.data.store.has_rates else with_equation_rates(pde, reader.data)
    more = more_runs if lesson == "runs" else None
    found = select(replace(reader, data=data, progress=progress), options, more, earlier)
    runs = len(found.fitted.samples.data) - len(data)
    teacher = str(pde) if isinstance(pde, Equation) else type(pde).__name__
    found.fitted.model.report["taught"] = {"lesson": lesson, "runs": runs, "equation": teacher}
    return found
