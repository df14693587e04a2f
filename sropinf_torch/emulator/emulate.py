"""Learning an emulator: the search chooses it, twins of it are validated, and it is fitted to all the data."""

from collections.abc import Callable

import torch

from ..errors import InputError, Notice, warn
from ..model.field_range import FieldRange
from ..model.parameters import ParameterRange
from ..model.reports import warning_entries
from ..model.splits import make_splits
from ..model.validation import Twin, validate
from ..model.verdict import judge
from ..modelfile import finite
from ..schemas import checked
from ..space.snapshots import Snapshots, working_on
from .hedge import FADING
from .model import Emulator
from .options import EmulatorOptions
from .search import Search, beats
from .series import Series, obstacle, scaled_layout, wave_axes
from .stability import lasting
from .twins import Family


def emulate(
    data: Snapshots,
    memory: int | str = "auto",
    *,
    basis: str = "auto",
    rank: int | str = "auto",
    products: bool | str = "auto",
    stages: int | str = "auto",
    penalty: float | str = "auto",
    steady: bool | str = "auto",
) -> Emulator:
    """Learn a step that regresses the next snapshot on the last few. Whatever is "auto" is chosen by validation.

    It suits measured or partial fields, structures of several speeds and coarse steps. It needs no time derivatives.

    Args:
        data: one or several runs, of up to 2^20 values in a snapshot and 2^18 snapshots. Their times may be uneven.
        memory: how many snapshots a step reads, up to 64. With 1, a forecast needs no more than its start.
        basis: "wavenumbers" for one regression per wave, which commutes with shifts, or "modes" for POD modes.
        rank: the number of POD modes, up to 64. In a channel it is the number for each wave.
        products: whether products of the fields with themselves and their neighbours are regressors too.
        stages: how many regressions make a step with products, up to 3. Each reads the results of those before.
        penalty: the Tikhonov weight against the mean squared residual, for fields whose fluctuation has an RMS of 1.
        steady: whether each point has a mean of its own, as in geography. The step then no longer commutes with shifts.

    Returns:
        The emulator. Its `report` holds the errors, the verdict and any warnings, which are also issued.

    Example:
        emulator = sr.emulate(data)
        forecast = emulator.predict(data, [2.1, 2.2, 2.3])  # .u is (trajectory, time, [field,] *space)
    """
    if not isinstance(data, Snapshots):
        raise InputError(f"data must be Snapshots, not {type(data).__name__}; use Snapshots(u, t, length=L)")
    options = {"memory": memory, "basis": basis, "rank": rank, "products": products, "stages": stages}
    with working_on(data):
        return emulate_with(data, checked(EmulatorOptions, options | {"penalty": penalty, "steady": steady}))


@torch.no_grad()
def emulate_with(
    data: Snapshots, options: EmulatorOptions, progress: Callable[..., None] = lambda *_: None
) -> Emulator:
    """Do the work of `emulate`, and report on its progress."""
    if (problem := obstacle(data)) is not None:
        raise InputError(problem)
    splits, validation = make_splits(data, ParameterRange.of(data), True)
    layout, time_mean = scaled_layout(data)
    search = None
    for dims in wave_axes(data.grid, options.basis, options.rank != "auto"):
        other = Search(data, Series.of(data, layout, time_mean, dims), splits, options, progress)
        search = other if search is None or beats(other.plain, search.plain) else search
    assert search is not None
    chosen, escape = lasting(search, search.run())
    progress(None, "validating")
    family = Family(data, search, splits, chosen)
    fades, model, fold = family.hedge(escape), family.final(), search.fold(-1, chosen.design)
    model.time_mean, model.field_range = time_mean, FieldRange.of(layout, data)
    missed = float((fold.missed(chosen.design.rank).sum() / fold.energy.sum()).sqrt())
    model.report = {"validation": validation, "trials": search.table(chosen), "projection_error": missed}
    _judge(model, family.twins(), data, FADING[0] * escape * model.time_step if escape and fades else None)
    return model


def _judge(model: Emulator, twins: list[Twin], data: Snapshots, fades_from: float | None) -> None:
    """Add the validation errors and the verdict to the report, and issue its warnings."""
    found, report = validate(twins, data), model.report
    report |= found.entries()
    report |= {"validation_error": finite(found.errors.relative), "fluctuation_error": report["continued_error"]}
    if model.memory > 1:
        short = validate(twins, data, one_snapshot=True)
        report |= {"short_skill": short.skill.as_json(), "short_error": finite(short.errors.fluctuation)}
    report |= judge({"validation": found.errors}, None, lambda _: (), found.skill)
    notices = [Notice("verdict", verdict) for verdict in [report["verdict"]] if verdict]
    if fades_from is not None:
        words = (
            f"Left to itself, this emulator's step grows beyond the data. From a lead time of {fades_from:.3g} on, its "
            "forecasts therefore give way to the mean. Train on a longer record to forecast further."
        )
        notices.append(Notice("fades", words))
    report |= warning_entries(notices)
    for notice in notices:
        warn(notice.code, notice.text)
