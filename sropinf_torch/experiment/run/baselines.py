"""The main model of a config, and the others that it is compared with."""

import copy
from typing import Any

from ...errors import InputError, collecting_warnings, warn
from ...learn.fit import fit_shared
from ...learn.galerkin import galerkin
from ...learn.reprojection import reproject
from ...learn.select.options import FitOptions
from ...pde.base import PDE
from ...rom.model import ReducedModel
from ...space.snapshots import Snapshots
from ..config.schema import ModelSettings
from ..show.screen import Update
from .team import Processes


def fit_model(
    settings: ModelSettings,
    data: Snapshots,
    team: Processes,
    update: Update,
    equation: PDE | bool | str,
    naive: bool = False,
) -> ReducedModel:
    """Its warnings are in its report alone: those of the run follow the best model."""
    arguments = settings.model_dump(exclude={"validation", "terms", "equation"})
    options = FitOptions.checked(naive_speed=naive, validate=settings.validation, equation=equation, **arguments)
    with collecting_warnings(silent=True):
        return fit_shared(data, options, team, update)


def pinned(settings: ModelSettings, model: ReducedModel, has_equation: bool) -> ModelSettings:
    """The settings that give this model again, with nothing left to choose."""
    assert model.penalty is not None
    chosen = {
        "rank": model.rank,
        "penalty": list(model.penalty),
        "template": "first" if settings.template == "first" else model.report["template"],
        "symmetries": list(model.symmetries) or None,
        "smoothing": model.report["smoothing"],
        "degree": model.features.degree,
        "constant": model.report["constant"],
        "offset": model.report["offset"] or "auto",
        "teach": (model.report["taught"] or {}).get("lesson", False),
    }
    chosen["equation"] = has_equation or ("auto" if chosen["teach"] else False)
    chosen["terms"] = settings.terms if has_equation else None
    return settings.model_copy(update=chosen)


def fit_baseline(
    name: str,
    given: ModelSettings,
    main: ModelSettings,
    data: Snapshots,
    pde: PDE | None,
    team: Processes,
    update: Update,
) -> ReducedModel:
    """At the rank of the pinned `main`. Models of other data or another basis get penalties of their own."""
    shared: dict[str, Any] = main.model_dump(
        include={"rank", "template", "symmetries", "dependence", "scales", "delta"}
    )
    if name in ("sr_galerkin", "galerkin", "sr_opinf_reprojected"):
        assert pde is not None
        if name == "sr_opinf_reprojected":
            return _reprojected(pde, data, shared)
        if name == "galerkin":
            shared["template"] = "none"
        return galerkin(pde, data, **shared)
    changes: dict[str, dict[str, Any]] = {
        "sr_opinf_unpenalized": {"penalty": [0.0, 0.0]},
        "sr_opinf_naive": {},
        "sr_opinf_no_inputs": {"penalty": "auto", "dependence": "affine"},
        "opinf": {"penalty": "auto", "template": "none", "smoothing": given.smoothing},
    }
    if name == "sr_opinf_no_inputs":
        data = copy.copy(data)
        data.parameters, data.parameter_names = None, ()
    settings = main.model_copy(update=changes[name] | {"teach": False})
    return fit_model(settings, data, team, update, False, naive=name == "sr_opinf_naive")


def _reprojected(pde: PDE, data: Snapshots, shared: dict[str, Any]) -> ReducedModel:
    try:
        return reproject(pde, data, **shared)
    except InputError as error:
        warn(
            "synthetic_states",
            f"sr_opinf_reprojected uses synthetic states, as the snapshots do not suffice: {str(error).split(';')[0]}.",
        )
        return reproject(pde, data, states="synthetic", **shared)
