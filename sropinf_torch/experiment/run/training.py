"""A training run: data, models, scores, and the folder that holds them."""

import time
from pathlib import Path
from typing import cast

import yaml

from ...equation.identify import identify, obstacle
from ...equation.model import Equation
from ...errors import InputError, Notice, collecting_warnings
from ...io.load import read_snapshots
from ...io.read_options import ReadOptions
from ...learn.reduce.evidence import symmetry_sets
from ...learn.reduce.team import Alone, Team
from ...learn.reduce.templates import as_harmonics
from ...learn.regress.ridge import check_regression
from ...learn.regress.terms import make_features
from ...model.base import Model
from ...model.reports import warning_entries
from ...pde.base import PDE
from ...rom.model import ReducedModel
from ...space.grid import same_grid
from ...space.layout import Layout
from ...space.snapshots import Snapshots, picked
from ...tensors import CPU
from ..advice import EQUATION, MAIN, REFINED, best_model, own_warnings
from ..config.schema import Config, Data, ModelSettings
from ..folder import new_run_folder, runs_folder, write_metrics, write_text
from ..scores import Score, honoured, score_windows
from ..show.board import Board
from ..show.results import Results
from ..show.screen import Screen
from .baselines import fit_baseline, fit_model, pinned
from .cache import Cache, digest
from .simulation import make_pde, outline, simulate_splits
from .team import Processes, processes

Scored = tuple[dict[str, Score], list[Notice]]  # a model's scores by split, and the warnings that scoring gave


def train(config: Config) -> Path | None:
    """Returns the run's folder, on the process that writes it."""
    with processes(config.device) as team, collecting_warnings(silent=True) as messages:
        screen = Screen(quiet=team.index > 0)
        pde = None if config.simulation is None else make_pde(config.simulation, team.device)
        splits = {} if config.data is None else _read_splits(config.data, team, screen)
        if config.simulation is not None and pde is not None:
            _rehearse(config, outline(pde, config.simulation))
        folder = new_run_folder(config.out, config.name) if team.index == 0 else None
        try:
            if config.simulation is not None and pde is not None:
                splits = simulate_splits(pde, config.simulation, Cache(writes=team.index == 0), screen)
            seen = _before_holdout(splits["train"], config.holdout)
            start = time.perf_counter()
            models, config, notes = _fit_models(config, seen, pde, team, screen)
            seconds = time.perf_counter() - start
        except BaseException:
            screen.warnings(messages)
            if folder is not None:
                folder.rmdir()
            raise
        text = yaml.safe_dump(
            config.model_dump(mode="json", exclude_none=True), sort_keys=False, default_flow_style=None
        )
        if folder is not None:
            write_text(folder / "config.yaml", text)
            for name, model in models.items():
                model.save(folder / f"{name}.safetensors")
        # Only large files are worth sharing.
        scorers: Team = team if any(data.is_lazy for data in splits.values()) else Alone()
        if folder is not None or scorers is team:
            found = {
                name: _score(config, model, models[MAIN], splits, scorers, screen, name)
                for name, model in models.items()
            }
        if folder is not None:
            _finish(config, models, found, splits, seen, folder, screen, messages, notes, seconds)
    return folder


def _read_splits(settings: Data, team: Processes, screen: Screen) -> dict[str, Snapshots]:
    options = ReadOptions(**settings.model_dump(exclude={"files", "test"}))
    splits: dict[str, Snapshots] = {}
    for name, files in (("train", settings.files), ("test", settings.test)):
        if files:
            known = (splits["train"].clock, splits["train"].grid.to(CPU)) if splits else ()
            data, notes = read_snapshots(files, options, *known)
            splits[name] = data.to(team.device)
            for note in notes:
                screen.say(note)
    train, test = splits["train"], splits.get("test", splits["train"])
    alike = test.store.shape == train.store.shape and test.parameter_names == train.parameter_names
    if not (alike and same_grid(test.grid, train.grid)):
        raise InputError("data.test differs from data.files in its grid, fields or parameters; give files like them")
    if settings.test and settings.parameters and not isinstance(settings.parameters[0], str):
        raise InputError("data.parameters lists the values of data.files alone; for data.test, name variables instead")
    return splits


def _rehearse(config: Config, outline: Snapshots) -> None:
    """Refuse settings that cannot suit the data's shape, before the data is simulated."""
    model, seen = config.model, _before_holdout(outline, config.holdout)
    with collecting_warnings(silent=True):
        features = make_features(seen, model.degree or 2, model.constant, model.dependence)
    check_regression(features, sum(seen.counts), model.rank if isinstance(model.rank, int) else 1)
    layout, given = Layout.of(seen, model.scales), None if model.symmetries == "auto" else model.symmetries
    as_harmonics(model.template, layout, symmetry_sets(seen, model.template, given)[0])


def _before_holdout(data: Snapshots, holdout: float) -> Snapshots:
    if not holdout:
        return data
    early = data.timetable.until(1 - holdout)
    if int(early.sum(1).min()) < 2 or not bool((data.timetable.valid & ~early).any(1).all()):
        raise InputError(f"holdout {holdout:g} leaves too few snapshots to fit or to score; choose another fraction")
    return picked(data, range(len(data)), early)


def _fit_models(
    config: Config, data: Snapshots, pde: PDE | None, team: Processes, screen: Screen
) -> tuple[dict[str, Model], Config, list[str]]:
    """The models, the config with every choice pinned, and why there is no equation, if one was sought."""
    settings, found, notes = config.model, dict[str, Model](), list[str]()
    teacher: Equation | bool | str = settings.equation
    if teacher is True or settings.terms or (teacher and config.data and not settings.is_pinned):
        equation, notes = _identify(settings, data, screen)
        found |= {} if equation is None else {EQUATION: equation}
        teacher = equation or False
    with screen.progress(f"Fitting {MAIN}") as update:
        model = fit_model(settings, data, team, update, teacher)
    main = pinned(config.model, model, bool(found))
    models: dict[str, Model] = {MAIN: model, **found}
    for name in dict.fromkeys(config.compare):
        with screen.progress(f"Fitting {name}") as update:
            models[name] = fit_baseline(name, config.model, main, data, pde, team, update)
    return models, config.model_copy(update={"model": main}), notes


def _identify(settings: ModelSettings, data: Snapshots, screen: Screen) -> tuple[Equation | None, list[str]]:
    """A trusted equation, or a note that says why there is none."""
    if settings.equation == "auto" and settings.terms is None and (problem := obstacle(data)) is not None:
        return None, [f"No equation was sought: {problem.partition(';')[0]}."]
    with screen.progress(f"Identifying the {EQUATION}"), collecting_warnings(silent=True):
        equation = identify(data, settings.terms)
    if equation.report["trusted"]:
        return equation, []
    return None, [f"No equation of this kind explains the data: {equation.report['cause']}."]


def _finish(
    config: Config,
    models: dict[str, Model],
    found: dict[str, Scored],
    splits: dict[str, Snapshots],
    seen: Snapshots,
    folder: Path,
    screen: Screen,
    messages: list[Notice],
    notes: list[str],
    fit_seconds: float,
) -> None:
    board = Board(folder)
    try:
        if config.refine is not None:
            models[REFINED] = _refine(config, models[MAIN], seen, board, screen)
            found[REFINED] = _score(config, models[REFINED], models[MAIN], splits, Alone(), screen, REFINED)
        best, given = best_model(models), config.solver.given()
        for name, model in models.items():
            if unused := [f"solver.{key}" for key in given if key not in honoured(model, config.solver)]:
                notes.append(f"The model {name} has a solver of its own, and was scored without {', '.join(unused)}.")
        results = Results(
            config,
            cast(ReducedModel, models[MAIN]),
            models,
            splits,
            {name: scores for name, (scores, _) in found.items()},
        )
        unseen = {k: score for k, score in results.scores[best].items() if k != "train" or score.summary()["failed"]}
        warnings = list(dict.fromkeys([*messages, *found[best][1], *own_warnings(models[best], unseen)]))
        with screen.progress("Drawing figures"):
            results.log(board)
        board.text("config", (folder / "config.yaml").read_text(encoding="utf-8"))
        board.warnings(warnings)
    finally:
        board.close()
    metrics = {"best": best, "models": results.as_json(), **warning_entries(warnings), "notes": notes}
    write_metrics(folder, metrics | {"fit_seconds": round(fit_seconds, 2)})
    results.show(screen)
    for note in notes:
        screen.say(note)
    if best != MAIN:
        aside = "" if models[MAIN].report["trusted"] else f" Do not rely on {MAIN}; metrics.json says why."
        screen.say(f"Best by validation: {best}, in {folder / best}.safetensors.{aside}")
    elif EQUATION in models:
        screen.say(f"Best by validation: {best}, which is also the faster.")
    screen.warnings(warnings)
    screen.where(folder)


def _refine(config: Config, model: Model, data: Snapshots, board: Board, screen: Screen) -> ReducedModel:
    from ...learn.refine import refine

    assert config.refine is not None and isinstance(model, ReducedModel)
    # Named by what it is made from, so that the same command finds it again after a kill.
    key = [config.model_dump(mode="json", exclude={"out", "solver", "compare"}), model.weights.flatten().tolist()]
    checkpoint = runs_folder(config.out, config.name) / f"refining_{digest(key)}.checkpoint"
    if checkpoint.exists():
        screen.say(f"Resuming from {checkpoint}")
    with screen.progress("Training on rollouts") as update, collecting_warnings(silent=True):
        options = config.refine.model_dump()
        refined = refine(model, data, logger=board.logger, checkpoint=checkpoint, progress=update, **options)
    refined.save(board.folder / f"{REFINED}.safetensors")
    checkpoint.unlink(missing_ok=True)
    return refined


def _score(
    config: Config,
    model: Model,
    judge: Model,
    splits: dict[str, Snapshots],
    team: Team,
    screen: Screen,
    name: str,
) -> Scored:
    scores: dict[str, Score] = {}
    messages: list[Notice] = []
    with screen.progress(f"Scoring {name}") as update:
        for index, (split, data) in enumerate(splits.items()):
            windows = {split: data.timetable.valid}
            if split == "train" and config.holdout:
                early = data.timetable.until(1 - config.holdout)
                windows = {"train": early, "holdout": data.timetable.valid & ~early}

            def progress(fraction: float, index: int = index, split: str = split) -> None:
                update((index + fraction) / len(splits), split)

            with collecting_warnings(silent=True) as found:
                scores |= score_windows(model, judge, data, windows, honoured(model, config.solver), team, progress)
            messages += [Notice(n.code, f"In the split {split}: {n.text}") for n in found]
    return scores, messages
