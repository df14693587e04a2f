"""Symmetry-reduced operator inference: small, fast models of travelling fields.

The names in `__all__` are the public interface. They load on first use, so that `--help` need not wait for
PyTorch, and Lightning loads only for `refine`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .equation.identify import identify
    from .equation.model import Equation
    from .errors import InputError, ReliabilityWarning
    from .integrate.signal import Signal
    from .integrate.solution import Solution, Status
    from .integrate.solve import solve
    from .io.load import load_snapshots
    from .learn.fit import fit
    from .learn.galerkin import galerkin
    from .learn.refine import refine
    from .learn.reprojection import reproject
    from .loading import load_model
    from .model.prediction import Prediction
    from .pde.base import PDE
    from .pde.equations import AdvectionDiffusion, KuramotoSivashinsky, NavierStokes2D
    from .pde.perturb import perturb
    from .rom.model import ReducedModel
    from .space.grid import Grid
    from .space.norms import cumulative_error, relative_error
    from .space.snapshots import Snapshots

_HOMES = {
    "equation.identify": ("identify",),
    "equation.model": ("Equation",),
    "errors": ("InputError", "ReliabilityWarning"),
    "integrate.signal": ("Signal",),
    "integrate.solution": ("Solution", "Status"),
    "integrate.solve": ("solve",),
    "io.load": ("load_snapshots",),
    "learn.fit": ("fit",),
    "learn.galerkin": ("galerkin",),
    "learn.refine": ("refine",),
    "learn.reprojection": ("reproject",),
    "loading": ("load_model",),
    "model.prediction": ("Prediction",),
    "pde.base": ("PDE",),
    "pde.equations": ("AdvectionDiffusion", "KuramotoSivashinsky", "NavierStokes2D"),
    "pde.perturb": ("perturb",),
    "rom.model": ("ReducedModel",),
    "space.grid": ("Grid",),
    "space.norms": ("cumulative_error", "relative_error"),
    "space.snapshots": ("Snapshots",),
}

__all__ = [
    "PDE",
    "AdvectionDiffusion",
    "Equation",
    "Grid",
    "InputError",
    "KuramotoSivashinsky",
    "NavierStokes2D",
    "Prediction",
    "ReducedModel",
    "ReliabilityWarning",
    "Signal",
    "Snapshots",
    "Solution",
    "Status",
    "cumulative_error",
    "fit",
    "galerkin",
    "identify",
    "load_model",
    "load_snapshots",
    "perturb",
    "refine",
    "relative_error",
    "reproject",
    "solve",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
