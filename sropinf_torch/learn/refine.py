"""Rollout training: from a model that fits velocities to one that fits trajectories."""

import os
from collections.abc import Callable
from typing import Any

import torch
from lightning.fabric.loggers import Logger

from ..errors import InputError, collecting_warnings, warn
from ..model.reports import skill_in, warning_entries, warnings_in
from ..model.validation import Twin, validate
from ..model.verdict import judge
from ..modelfile import finite
from ..rom.model import ReducedModel
from ..schemas import checked
from ..space.snapshots import Snapshots, working_on
from .reduce.survey import checked_data
from .rollout.curves import curves
from .rollout.refine_options import RefineOptions
from .rollout.schedule import Schedule
from .rollout.state import Checkpoint, State
from .rollout.trajectories import RolloutScore, Trajectories, split_trajectories
from .select.causes import causes_in_samples
from .select.diagnostics import white_noise
from .select.remarks import lost_phase
from .select.validation import escape_time, tolerance_for


def refine(
    model: ReducedModel,
    data: Snapshots,
    validation: Snapshots | None = None,
    *,
    logger: Logger | str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[float, str], None] | None = None,
    **options: Any,
) -> ReducedModel:
    """Train a model's operators on the error of its forecasts, over windows of growing length.

    Returns a new model with the same modes. It has the weights of the epoch that validates best, or those of
    `model` if none validates better. Its `report["refinement"]` says which, with the errors before and after.

    Args:
        data: snapshots on the model's grid. They need no `dudt`.
        validation: other trajectories. Default: `validation_share` of `data`.
        logger: a Lightning logger, or a folder for TensorBoard, to receive the curves.
        checkpoint: a file that is written after every epoch, and resumed from if it exists.
        progress: called after every epoch with the fraction done and a line of text.
        windows: the lengths to train on in turn, in snapshot intervals. Default: (1, 3, 10, 30).
        epochs: the most epochs, of 10 L-BFGS steps, per window length. Default: 5.
        patience: a window length ends after this many epochs without a 1% gain in the loss. Default: 2.
        validation_share: whole trajectories if there are enough, else the end of each. With 0, the training
            data judges. Default: 0.2.
        learn_starts: also learn where the longest windows start, which suits noisy data. Default: False.

    Example:
        refined = sr.refine(model, data, windows=[1, 3], epochs=1)
    """
    settings = checked(RefineOptions, options)
    _check_arguments(model, checkpoint, progress)
    # The caller may have turned gradients off.
    with (
        working_on(checked_data(data)),
        torch.inference_mode(False),
        torch.enable_grad(),
        collecting_warnings() as messages,
    ):
        training, held, how = split_trajectories(model, data, validation, settings.validation_share)
        given = [data] if validation is None else [data, validation]
        file = None if checkpoint is None else Checkpoint(checkpoint, model, given, settings.model_dump_json())
        saved = None if file is None else file.read()
        with curves(logger) as record:
            schedule = Schedule(training, held, settings, record, file, progress or (lambda *_: None))
            state = saved or schedule.begin()
            schedule.run(state)
        result = _conclude(training, held, state, schedule.before, how)
    result.report["refinement"]["resumed"] = saved is not None
    result.report |= warning_entries([*warnings_in(result.report), *messages])
    return result


def _check_arguments(model: Any, checkpoint: Any, progress: Any) -> None:
    if not isinstance(model, ReducedModel):
        raise InputError(f"model must be a ReducedModel, not {type(model).__name__}; get one from fit")
    if model.time_step is not None:
        raise InputError("a discrete-time model cannot be refined; start from a continuous one, such as fit's")
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise InputError(f"checkpoint must be the path of a file, got {checkpoint!r}")
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of a fraction and a text, got {progress!r}")


def _conclude(
    training: Trajectories, held: Trajectories | None, state: State, before: list[RolloutScore], how: str | None
) -> ReducedModel:
    """The better of the two models, with a report that describes it."""
    assert state.best_scores is not None
    model, after = training.model, [RolloutScore(*score) for score in state.best_scores]
    kept = after[-1] < before[-1]
    result = model.with_weights((state.best if kept else model.weights).detach().clone())
    result.report["refinement"] = {
        "kept": kept,
        "validation": how,
        "before": _summary(before),
        "after": _summary(after),
        "epochs": state.epochs,
        "restarted": state.restarted,
        "failed_windows": state.failed_windows,
    }
    if kept:
        _describe_new_weights(result, training, held, how)
    else:
        warn(
            "not_refined",
            f"Refinement did not lower the {'validation' if how else 'training'} error, so the model keeps "
            "its weights. Add trajectories, raise epochs, or use the model as it is.",
        )
    return result


def _summary(scores: list[RolloutScore]) -> dict[str, Any]:
    summary: dict[str, Any] = {}
    for name, score in zip(("training", "validation"), scores, strict=False):
        summary |= {f"{name}_error": score.overall, f"{name}_failures": score.failures}
    return summary


@torch.no_grad()
def _describe_new_weights(
    model: ReducedModel, training: Trajectories, held: Trajectories | None, how: str | None
) -> None:
    report: Any = model.report
    model.time_mean = training.samples.aligned.survey.mean
    parts = {"validation": held, "training": training}
    errors = {name: runs.errors(model.weights) for name, runs in parts.items() if runs is not None}
    model.rtol = tolerance_for(errors["training"].centred)
    # A report without a verdict is from an early release, and does not say which warnings were about its weights.
    earlier = warnings_in(report) if "verdict" in report else []
    report |= warning_entries(notice for notice in earlier if notice.code != "verdict")
    for key in ("validation", "validation_error"):
        report.pop(key, None)
    report |= {f"{name}_error": finite(error.relative) for name, error in errors.items()}
    report |= {} if how is None else {"validation": how}
    report["fluctuation_error"] = finite(errors.get("validation", errors["training"]).fluctuation)
    samples = training.samples
    report["noise"] = noise = white_noise(samples.aligned)
    escape = escape_time(samples, model.features, model.weights, model.delta)
    if held is not None:
        report |= validate([Twin(model, held.split)], held.data, time_mean=model.time_mean).entries()
    report |= judge(errors, escape, lambda large: causes_in_samples(samples, large, noise), skill_in(report))
    for doubt in lost_phase(samples.aligned):
        if doubt.text not in report["warnings"]:
            warn(doubt.code, doubt.text)
    if report["verdict"] is not None:
        warn("verdict", report["verdict"])
