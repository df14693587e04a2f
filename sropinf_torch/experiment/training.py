"""A training run: data, models, scores, and the folder that holds them."""

from pathlib import Path

import yaml

from ..errors import InputError, collecting_warnings, warn
from ..io.load import read_snapshots
from ..io.options import ReadOptions
from ..learn.align import as_harmonics
from ..learn.diagnostics import warn_if_inaccurate
from ..learn.ridge import check_regression
from ..learn.setup import make_features
from ..pde.base import PDE
from ..rom.model import ReducedModel
from ..space.layout import Layout
from ..space.snapshots import Snapshots
from .baselines import fit_baseline, fit_model, pinned
from .board import Board
from .cache import Cache, digest
from .config import Config, Data
from .folder import new_run_folder, runs_folder, write_metrics, write_text
from .results import MAIN, Results
from .scores import Score, score_windows
from .screen import Screen
from .simulation import make_pde, outline, simulate_splits
from .team import Processes, processes


def train(config: Config) -> Path | None:
    """Returns the run's folder, on the process that writes it."""
    with processes(config.device) as team, collecting_warnings(silent=True) as messages:
        screen = Screen(quiet=team.rank > 0)
        pde = None if config.simulation is None else make_pde(config.simulation, team.device)
        splits = {} if config.data is None else _read_splits(config.data, team, screen)
        if config.simulation is not None and pde is not None:
            _rehearse(config, outline(pde, config.simulation))
        folder = new_run_folder(config.out, config.name) if team.rank == 0 else None
        try:
            if config.simulation is not None and pde is not None:
                splits = simulate_splits(pde, config.simulation, Cache(writes=team.rank == 0), screen)
            seen = _before_holdout(splits["train"], config.holdout)
            models, config = _fit_models(config, seen, pde, team, screen)
        except BaseException:
            screen.warnings(messages)
            if folder is not None:
                folder.rmdir()
            raise
        if folder is not None:
            _finish(config, models, splits, seen, folder, screen, messages)
    return folder


def _read_splits(settings: Data, team: Processes, screen: Screen) -> dict[str, Snapshots]:
    options = ReadOptions(**settings.model_dump(exclude={"files", "test"}))
    splits = {}
    for name, files in (("train", settings.files), ("test", settings.test)):
        if files:
            data, notes = read_snapshots(files, options)
            splits[name] = data.to(team.device)
            for note in notes:
                screen.say(note)
    train, test = splits["train"], splits.get("test", splits["train"])
    alike = test.u.shape[2:] == train.u.shape[2:] and test.parameter_names == train.parameter_names
    if not (alike and test.grid._matches(train.grid)):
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
    as_harmonics(model.template, Layout.of(seen, model.scales))


def _before_holdout(data: Snapshots, holdout: float) -> Snapshots:
    if not holdout:
        return data
    early = data._until(1 - holdout)
    if int(early.sum(1).min()) < 2 or not bool((data._valid & ~early).any(1).all()):
        raise InputError(f"holdout {holdout:g} leaves too few snapshots to fit or to score; choose another fraction")
    return data._pick(range(len(data)), early)


def _fit_models(
    config: Config, data: Snapshots, pde: PDE | None, team: Processes, screen: Screen
) -> tuple[dict[str, ReducedModel], Config]:
    """The models, and the config with every choice pinned."""
    with screen.progress(f"Fitting {MAIN}") as update:
        models = {MAIN: fit_model(config.model, data, team, update)}
    main = pinned(config.model, models[MAIN])
    for name in dict.fromkeys(config.compare):
        with screen.progress(f"Fitting {name}") as update:
            models[name] = fit_baseline(name, config.model, main, data, pde, team, update)
    return models, config.model_copy(update={"model": main})


def _finish(
    config: Config,
    models: dict[str, ReducedModel],
    splits: dict[str, Snapshots],
    seen: Snapshots,
    folder: Path,
    screen: Screen,
    messages: list[str],
) -> None:
    text = yaml.safe_dump(config.model_dump(mode="json", exclude_none=True), sort_keys=False, default_flow_style=None)
    write_text(folder / "config.yaml", text)
    for name, model in models.items():
        model.save(folder / f"{name}.safetensors")
    board = Board(folder)
    try:
        if config.refine is not None:
            models[f"{MAIN}_refined"] = _refine(config, models[MAIN], seen, board, screen)
        results = Results(config, models, splits, _score(config, models, splits, screen))
        with screen.progress("Drawing figures"):
            results.log(board)
        board.text("config", text)
        board.text("warnings", "\n".join(messages) or "none")
    finally:
        board.close()
    write_metrics(folder, {"models": results.as_json(), "warnings": messages})
    results.show(screen)
    screen.warnings(messages)
    screen.where(folder)


def _refine(config: Config, model: ReducedModel, data: Snapshots, board: Board, screen: Screen) -> ReducedModel:
    from ..learn.refine import refine

    assert config.refine is not None
    # Named by what it is made from, so that the same command finds it again after a kill.
    key = [config.model_dump(mode="json", exclude={"out", "solver", "compare"}), model.weights.flatten().tolist()]
    checkpoint = runs_folder(config.out, config.name) / f"refining_{digest(key)}.checkpoint"
    if checkpoint.exists():
        screen.say(f"Resuming from {checkpoint}")
    with screen.progress("Training on rollouts") as update:
        options = config.refine.model_dump()
        refined = refine(model, data, logger=board.logger, checkpoint=checkpoint, progress=update, **options)
    refined.save(board.folder / f"{MAIN}_refined.safetensors")
    checkpoint.unlink(missing_ok=True)
    return refined


def _score(
    config: Config, models: dict[str, ReducedModel], splits: dict[str, Snapshots], screen: Screen
) -> dict[str, dict[str, Score]]:
    scores: dict[str, dict[str, Score]] = {name: {} for name in models}
    with screen.progress("Forecasting") as update:
        for index, (split, data) in enumerate(splits.items()):
            windows = {split: data._valid}
            if split == "train" and config.holdout:
                early = data._until(1 - config.holdout)
                windows = {"train": early, "holdout": data._valid & ~early}
            for name, model in models.items():
                update(index / len(splits), f"{name} on {split}")
                with collecting_warnings(silent=True) as found:
                    scores[name] |= score_windows(model, data, windows, config.solver.model_dump())
                for message in found if name == MAIN else ():
                    warn(f"In the split {split}: {message}")
    for split, score in scores[MAIN].items():
        if split != "train" or score.summary()["failed"]:
            warn_if_inaccurate(score.summary()["mean"], f"{MAIN} {split}")
    return scores
