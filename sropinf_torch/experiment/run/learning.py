"""The models that a config asks for, learned from the training data."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from operator import call
from pathlib import Path
from typing import Any

from ...cores import Job, side_by_side, started_apart
from ...emulator.emulate import emulate_with
from ...emulator.model import Emulator
from ...equation.identify import identify, obstacle
from ...equation.model import Equation
from ...errors import InputError, collecting_warnings
from ...learn.fit import fit_with
from ...learn.fit_options import FitOptions
from ...learn.reduce.team import Reader, Team
from ...model.base import Model
from ...pde.base import PDE
from ...rom.model import ReducedModel
from ...space.snapshots import Snapshots
from ..advice import MAIN, REFINED, is_unbeatable
from ..config.schema import Config
from ..folder import runs_folder
from ..show.screen import Screen
from .baselines import fit_baseline, pinned
from .cache import digest


@dataclass
class Learned:
    """Their warnings are in their reports alone, since those of the run follow the best model."""

    main: ReducedModel
    models: dict[str, Model]  # all of them, by name
    contenders: list[str]  # those that may be named as the best, fastest first
    config: Config  # with every choice pinned
    notes: list[str]  # why a model that was sought is absent


def learn(config: Config, data: Snapshots, pde: PDE | None, team: Team, screen: Screen) -> Learned:
    notes: list[str] = []
    equation, options = _equation(config, data, notes, screen)

    def reduced_model() -> ReducedModel:
        with screen.progress(f"Fitting {MAIN}") as update, collecting_warnings(silent=True):
            return fit_with(Reader(data, team, update), options, equation)

    def emulator_from(job: Job[Emulator] | None) -> Emulator | None:
        if job is None:
            return None
        try:
            with screen.progress("Learning the emulator") as update:
                return job(update)
        except InputError as error:
            if config.emulator.is_asked_for:
                raise
            notes.append(f"No emulator was learned: {str(error).partition(';')[0]}.")
            return None

    if data.is_lazy:  # A file may not be read by two jobs at once.
        main = reduced_model()
        emulator = emulator_from(_emulation(config, data, [main, equation], notes))
    else:
        job = _emulation(config, data, [equation], notes)
        with nullcontext() if job is None else started_apart(job) as started:
            jobs: list[Callable[[], Any]] = [reduced_model, partial(emulator_from, started)]
            main, emulator = side_by_side(call, jobs)
    models: dict[str, Model] = {model.kind: model for model in (main, equation, emulator) if model is not None}
    contenders, chosen = list(models), pinned(config.model, main, equation is not None)
    for name in dict.fromkeys(config.compare):
        with screen.progress(f"Fitting {name}") as update:
            models[name] = fit_baseline(name, config.model, chosen, Reader(data, team, update), pde)
    found = {} if emulator is None or emulator.summary()["products"] else {"products": False}
    section = config.emulator.model_copy(update={"enabled": emulator is not None} | found)
    return Learned(main, models, contenders, config.model_copy(update={"model": chosen, "emulator": section}), notes)


def _equation(config: Config, data: Snapshots, notes: list[str], screen: Screen) -> tuple[Equation | None, FitOptions]:
    """Return the equation if the config calls for one and it is trusted, and the options that then suit `fit`."""
    options, equation = config.model, None
    if options.equation is True or options.terms or (options.equation and config.data and not options.is_pinned):
        if options.equation == "auto" and options.terms is None and (problem := obstacle(data)) is not None:
            notes.append(f"No equation was sought: {problem.partition(';')[0]}.")
        else:
            with screen.progress("Identifying the equation"), collecting_warnings(silent=True):
                equation = identify(data, options.terms)
            if not equation.report["trusted"]:
                notes.append(f"No equation of this kind explains the data: {equation.report['cause']}.")
                equation = None
        options = options.model_copy(update={"equation": equation is not None})
    return equation, options


def _emulation(config: Config, data: Snapshots, rivals: list[Model | None], notes: list[str]) -> Job[Emulator] | None:
    """Return the job of learning an emulator, if any. One that was not asked for gets less work if it cannot win."""
    section = config.emulator
    if not (section.is_asked_for or (section.enabled and config.data and not config.model.is_pinned)):
        return None
    if not section.is_asked_for and (winners := [rival.kind for rival in rivals if rival and is_unbeatable(rival)]):
        spared = "No emulator was learned on this large data" if data.is_lazy else "The emulator was given no products"
        notes.append(f"{spared}, as it could not beat the model {winners[0]}. --emulator true searches in full.")
        if data.is_lazy:
            return None
        section = section.model_copy(update={"products": False})
    return collecting_warnings(silent=True)(partial(emulate_with, data, section))


def add_refined(learned: Learned, data: Snapshots, folder: Path, screen: Screen) -> None:
    """Train the main model on rollouts. The result takes its place as a contender if it validates better."""
    from ...learn.refine import refine

    config, model = learned.config, learned.main
    assert config.refine is not None
    # The checkpoint is named by what it is made from, so that the same command finds it again after a kill.
    key = [config.model_dump(mode="json", exclude={"out", "solver", "compare"}), model.weights.flatten().tolist()]
    checkpoint = runs_folder(config.out, config.name) / f"refining_{digest(key)}.checkpoint"
    if checkpoint.exists():
        screen.say(f"Resuming from {checkpoint}")
    with screen.progress("Training on rollouts") as update, collecting_warnings(silent=True):
        options = config.refine.model_dump()
        refined = refine(model, data, logger=folder, checkpoint=checkpoint, progress=update, **options)
    refined.save(folder / f"{REFINED}.safetensors")
    checkpoint.unlink(missing_ok=True)
    learned.models[REFINED] = refined
    learned.contenders[0] = REFINED if refined.report["refinement"]["kept"] else MAIN
