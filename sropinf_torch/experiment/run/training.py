"""A training run: data, models, scores, and the folder that holds them."""

import time
from contextlib import ExitStack
from pathlib import Path

import yaml

from ...errors import InputError, Notice, collecting_warnings
from ...io.load import read_snapshots
from ...io.read_options import ReadOptions
from ...learn.reduce.symmetries import symmetry_sets
from ...learn.reduce.team import Team
from ...learn.reduce.templates import as_harmonics
from ...learn.regress.ridge import check_regression
from ...learn.regress.terms import make_features
from ...model.reports import warning_entries, warnings_in
from ...space.grid import same_grid
from ...space.layout import Layout
from ...space.snapshots import Snapshots, working_on
from ...tensors import CPU
from ..advice import MAIN, REFINED, best_model, reconsider
from ..config.schema import Config, Data
from ..folder import new_run_folder, write_metrics, write_text
from ..scores import CONTINUED, honoured
from ..show.results import Results
from ..show.screen import Screen
from .cache import Cache
from .learning import Learned, add_refined, learn
from .scoring import Scored, before_holdout, is_fair, lead_errors, score_model
from .simulation import make_pde, outline, simulate_splits
from .team import Processes, processes


def train(config: Config) -> Path | None:
    """Carry out a run, and return the run's folder, on the process that writes it."""
    with processes(config.device) as team, collecting_warnings(silent=True) as messages, ExitStack() as cores:
        screen = Screen(quiet=team.index > 0)
        pde = None if config.simulation is None else make_pde(config.simulation, team.device)
        splits = {} if config.data is None else _read_splits(config.data, team, screen)
        if config.simulation is not None and pde is not None:
            _rehearse(config, outline(pde, config.simulation))
        folder = new_run_folder(config.out, config.name) if team.index == 0 else None
        try:
            if config.simulation is not None and pde is not None:
                splits = simulate_splits(pde, config.simulation, Cache(writes=team.index == 0), screen)
            seen = before_holdout(splits["train"], config.holdout)
            cores.enter_context(working_on(seen))
            start = time.perf_counter()
            learned = learn(config, seen, pde, team, screen)
            seconds = time.perf_counter() - start
        except BaseException:
            screen.warnings(messages)
            if folder is not None:
                folder.rmdir()
            raise
        text = yaml.safe_dump(
            learned.config.model_dump(mode="json", exclude_none=True), sort_keys=False, default_flow_style=None
        )
        if folder is not None:
            write_text(folder / "config.yaml", text)
            for name, model in learned.models.items():
                model.save(folder / f"{name}.safetensors")
        # Only large files are worth sharing.
        scorers: Team = team if any(data.is_lazy for data in splits.values()) else Team()
        if folder is not None or scorers is team:
            scored = {name: score_model(learned, name, splits, scorers, screen) for name in learned.models}
        if folder is not None:
            _finish(learned, scored, splits, folder, screen, messages, seconds)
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
    model, seen = config.model, before_holdout(outline, config.holdout)
    with collecting_warnings(silent=True):
        features = make_features(seen, model.degree or 2, model.constant, model.dependence)
    check_regression(features, sum(seen.counts), model.rank if isinstance(model.rank, int) else 1)
    layout, given = Layout.of(seen, model.scales), None if model.symmetries == "auto" else model.symmetries
    as_harmonics(model.template, layout, symmetry_sets(seen, model.template, given)[0])


def _finish(
    learned: Learned,
    scored: dict[str, Scored],
    splits: dict[str, Snapshots],
    folder: Path,
    screen: Screen,
    notices: list[Notice],
    fit_seconds: float,
) -> None:
    config, models = learned.config, learned.models
    if config.refine is not None:
        add_refined(learned, before_holdout(splits["train"], config.holdout), folder, screen)
        scored[REFINED] = score_model(learned, REFINED, splits, Team(), screen)
    best = best_model({name: models[name] for name in learned.contenders})
    skills = lead_errors(learned, splits, screen)
    results = Results(config, learned.main, models, splits, {k: scores for k, (scores, _) in scored.items()}, skills)
    truths = splits | dict.fromkeys(("holdout", CONTINUED), splits["train"])
    for name, model in models.items():
        # A model's own verdict has weighed its training error already.
        is_judged = "trusted" in model.report
        news = {k: s for k, s in results.scores[name].items() if k != "train" or s.failed or not is_judged}
        if reconsider(model, {k: s for k, s in news.items() if is_fair(model, k)}, truths, skills.get(name)):
            model.save(folder / f"{name}.safetensors")
    warnings = list(dict.fromkeys([*notices, *scored[best][1], *warnings_in(models[best].report)]))
    with results.logged(folder, screen) as board:
        board.text("config", (folder / "config.yaml").read_text(encoding="utf-8"))
        board.warnings(warnings)
    notes = learned.notes + [
        f"The model {name} has a solver of its own, and was scored without solver.{key}."
        for name, model in models.items()
        for key in sorted(config.solver.given().keys() - honoured(model, config.solver))
    ]
    notes += [
        f"The model {name} remembers {model.memory} snapshots, but every split except {CONTINUED} starts it from one."
        for name, model in models.items()
        if model.memory > 1
    ]
    metrics = {"best": best, "models": results.as_json(), **warning_entries(warnings), "notes": notes}
    write_metrics(folder, metrics | {"fit_seconds": round(fit_seconds, 2)})
    results.show(screen)
    for note in notes:
        screen.say(note)
    if best != MAIN or len(learned.contenders) > 1:
        screen.say(f"Best by validation: {best}, in {folder / best}.safetensors.")
    if doubtful := [name for name, model in models.items() if name != best and not model.report["trusted"]]:
        screen.say(f"Do not rely on {' or '.join(doubtful)}; metrics.json says why.")
    screen.warnings(warnings)
    screen.where(folder)
