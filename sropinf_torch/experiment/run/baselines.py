"""The main model of a config, and the others that it is compared with."""

import copy
from dataclasses import replace
from typing import Any

from ...errors import InputError, collecting_warnings, warn
from ...learn.fit import fit_with
from ...learn.fit_options import FitOptions
from ...learn.galerkin import galerkin
from ...learn.reduce.team import Reader
from ...learn.reprojection import reproject
from ...pde.base import PDE
from ...rom.model import ReducedModel
from ...space.snapshots import Snapshots


def pinned(settings: FitOptions, model: ReducedModel, has_equation: bool) -> FitOptions:
    """Return the settings that give this model again, with nothing left to choose."""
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


def fit_baseline(name: str, given: FitOptions, main: FitOptions, reader: Reader, pde: PDE | None) -> ReducedModel:
    """Fit one at the rank of the pinned `main`. Models of other data or another basis get penalties of their own."""
    data = reader.data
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
    with collecting_warnings(silent=True):  # A baseline is expected to be poor, so no remedy is tried for it.
        return fit_with(replace(reader, data=data), settings, None, name == "sr_opinf_naive", tries_remedies=False)


def _reprojected(pde: PDE, data: Snapshots, shared: dict[str, Any]) -> ReducedModel:
    try:
        return reproject(pde, data, **shared)
    except InputError as error:
        warn(
            "synthetic_states",
            f"sr_opinf_reprojected uses synthetic states, as the snapshots do not suffice: {str(error).split(';')[0]}.",
        )
        return reproject(pde, data, states="synthetic", **shared)
