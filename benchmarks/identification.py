"""The learned equation: its coefficients beside PySINDy's weak form, and its forecasts' speed beside exponax."""

import math
import os
import warnings
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import torch

import sropinf_torch as sr
from sropinf_torch.pde.spectral import Spectral

from . import report
from .report import duration, percent, scientific, times
from .timing import median_of, timed

ACCURACY = 1e-5  # that both solvers must reach


@dataclass(frozen=True)
class Case:
    file: str
    noise: float
    truth: dict[str, float]


KDV, KS = {"u_xxx": -0.0025, "u u_x": -2.5}, {"u_xx": -1.0, "u_xxxx": -4 / 87, "u u_x": -1.0}
CASES = (
    Case("kdv_many_speeds.mat", 0.0, KDV),
    Case("kdv_many_speeds.mat", 0.01, KDV),
    Case("burgers.mat", 0.0, {"u_xx": 0.1, "u u_x": -1.0}),
    Case("ks_beating.mat", 0.0, KS),
    Case("ks_beating.mat", 0.01, KS),
)


def run(quick: bool) -> None:
    if not (folder := os.environ.get("SROPINF_TEST_DATA")):
        report.say("Not run: set SROPINF_TEST_DATA to the folder of other groups' files.")
        return
    report.say(
        "The error is that of the worst coefficient. PySINDy gets the weak library of degree 2 and order 4, and is "
        "shown with the window size and threshold, of 3 x 9, that come closest to the truth; its time is that of one "
        "such fit. Ours has no settings, and its time includes validation."
    )
    rows = (_coefficients(Path(folder), case) for case in CASES[: 1 if quick else None])
    report.table(["File", "Noise", "Ours", "Time", "PySINDy", "Time"], rows)
    report.say(
        f"Forecasts within {ACCURACY:g} of a converged one, in float64, with the same Fourier modes, for which "
        "exponax needs 3/2 the points. We take the loosest rtol "
        "and exponax the fewest steps of ETDRK4 that do so, without its compilation."
    )
    rows = (row for name in list(_PROBLEMS)[: 1 if quick else None] for row in _speeds(name, Path(folder), quick))
    report.table(["Equation", "Members", "Ours", "Error", "exponax", "Error", "Ours is faster by"], rows)


def _load(folder: Path, file: str, noise: float = 0.0) -> sr.Snapshots:
    data = sr.load_snapshots(folder / file, quiet=True)
    u = data.u.numpy()
    noisy = u + noise * np.sqrt(np.mean(u**2)) * np.random.default_rng(0).standard_normal(u.shape)
    return sr.Snapshots(noisy, data.t, grid=data.grid)


def _coefficients(folder: Path, case: Case) -> list[str]:
    data = _load(folder, case.file, case.noise)
    seconds, equation = median_of(partial(sr.identify, data))
    row = [f"`{case.file}`", percent(case.noise) * bool(case.noise), _verdict(equation.terms, case), duration(seconds)]
    try:
        fits = [timed(partial(_sindy, data, *setting)) for setting in product((5, 10, 20), np.logspace(-4, 0, 9))]
    except ModuleNotFoundError as error:
        return [*row, report.missing(error)]
    seconds, terms = min(fits, key=lambda fit: _distance(fit[1], case))
    return [*row, _verdict(terms, case), duration(seconds)]


def _distance(terms: dict[str, float], case: Case) -> tuple[int, float]:
    worst = max(abs(terms.get(name, 0.0) / value - 1) for name, value in case.truth.items())
    return len(set(terms) ^ set(case.truth)), worst


def _verdict(terms: dict[str, float], case: Case) -> str:
    wrong, worst = _distance(terms, case)
    return scientific(worst) + f", {wrong} wrong term(s)" * bool(wrong)


def _sindy(data: sr.Snapshots, parts: int, threshold: float) -> dict[str, float]:
    import pysindy

    x, t = data.grid.x[0].numpy(), data.t.numpy()
    np.random.seed(0)  # it places its windows with the global generator
    library = pysindy.WeakPDELibrary(
        function_library=pysindy.PolynomialLibrary(2, include_bias=False),
        derivative_order=4,
        spatiotemporal_grid=np.stack(np.meshgrid(x, t, indexing="ij"), -1),
        H_xt=[np.ptp(x) / parts, np.ptp(t) / parts],
        K=200,
    )
    model = pysindy.SINDy(pysindy.STLSQ(threshold, alpha=1e-12), library)
    with warnings.catch_warnings(action="ignore"):  # of thresholds that leave no term
        model.fit(data.u[0].numpy().T[..., None], t=t, feature_names=["u"])
    names = [name.replace("1", "x").replace("uu", "u u") for name in model.get_feature_names()]
    return {name: float(value) for name, value in zip(names, model.coefficients()[0], strict=True) if value}


def _kdv(folder: Path) -> tuple[sr.Snapshots, Callable]:
    import exponax

    data = _load(folder, "kdv_many_speeds.mat")
    data = sr.Snapshots(torch.fft.irfft(torch.fft.rfft(data.u, norm="forward"), 256, norm="forward"), data.t, 2.0)
    settings = {"convection_scale": 2.5, "dispersivity": 0.0025, "hyper_diffusivity": 0.0, "conservative": True}
    return data, partial(exponax.stepper.KortewegDeVries, 1, 2.0, 384, **settings)


def _ks(folder: Path) -> tuple[sr.Snapshots, Callable]:
    import exponax

    pde = sr.KuramotoSivashinsky(points=128)
    start = torch.fft.irfft(
        torch.fft.rfft(_load(folder, "ks_beating.mat").u[0, 0], norm="forward"), 128, norm="forward"
    )
    stepper = partial(exponax.stepper.KuramotoSivashinskyConservative, 1, 2 * math.pi, 192, fourth_order_scale=4 / 87)
    return pde.simulate(start, np.linspace(0, 2, 21), 1e-4), stepper


def _vortices(folder: Path) -> tuple[sr.Snapshots, Callable]:
    import exponax

    pde = sr.NavierStokes2D(0.05, 64)
    x, y = pde.x
    start = 2 * (x + 0.3).cos() + (x + y).sin() + 1.5 * (2 * y).cos()
    stepper = partial(
        exponax.stepper.NavierStokesVorticity, 2, 2 * math.pi, 96, diffusivity=0.05, vorticity_convection_scale=-1.0
    )
    return pde.simulate(start, np.linspace(0, 4, 11), 0.002), stepper


_PROBLEMS = {"KdV, 256 points": _kdv, "Kuramoto-Sivashinsky, 128 points": _ks, "Navier-Stokes, 64 x 64": _vortices}


def _speeds(name: str, folder: Path, quick: bool) -> list[list[str]]:
    try:
        import jax

        jax.config.update("jax_enable_x64", True)
        data, stepper = _PROBLEMS[name](folder)
    except ModuleNotFoundError as error:
        return [[name, report.missing(error)]]
    equation, t = sr.identify(data), data.t[:: len(data.t) // 10]
    rows = []
    for members in (1, 2**16 // data.u[0, 0].numel()):
        starts = sr.perturb(data.u[0, 0], data.grid, members, 0.05)
        exact = equation.predict(starts, t, rtol=1e-9).u
        ours = partial(lambda u, rtol: lambda: equation.predict(u, t, rtol=rtol).u, starts)
        mine, error = _cheapest(ours, np.logspace(-3, -8, 31).tolist(), exact, quick)
        counts = np.unique(np.geomspace(1, 512, 64).round().astype(int)).tolist()
        theirs, other = _cheapest(partial(_exponax, stepper, starts, t), counts, exact, quick)
        both = math.isfinite(mine + theirs)
        ratio = times(theirs / mine) if both else "no comparison"
        rows.append([name, str(members), *_cells(mine, error), *_cells(theirs, other), ratio])
    return rows


def _cells(seconds: float, error: float) -> list[str]:
    return [duration(seconds), scientific(error)] if math.isfinite(seconds) else ["never that accurate", ""]


def _cheapest(make: Callable, settings: list, exact: torch.Tensor, quick: bool) -> tuple[float, float]:
    """The time and the mean error of the first of these settings, each costlier than the last, that is accurate."""

    def error(setting: float) -> float:
        return float(sr.relative_error(make(setting)(), exact).mean())

    first = bisect_left(settings, True, key=lambda setting: error(setting) <= ACCURACY)
    if first == len(settings):
        return math.inf, math.inf
    forecast = make(settings[first])
    forecast()
    return median_of(forecast, quick)[0], error(settings[first])


def _exponax(stepper: Callable, starts: torch.Tensor, t: torch.Tensor, count: int) -> Callable:
    import exponax
    import jax

    step = exponax.RepeatedStepper(stepper(float(t[1] - t[0]) / count, order=4), count)
    rollout = jax.jit(jax.vmap(exponax.rollout(step, len(t) - 1, include_init=True)))
    shape = starts.shape[1:]
    fine = Spectral(shape, [1.0] * len(shape), 2, False, "cpu")
    u0 = fine.to_grid(fine.forward(starts)).numpy()[:, None]
    return lambda: fine.backward(fine.to_spectrum(torch.from_numpy(np.array(rollout(u0))[:, :, 0])))
