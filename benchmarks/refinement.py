"""The figures of docs/refinement.md: python benchmarks/refinement.py paper|coarse|ensemble|noise"""

import argparse
import time
import warnings
from typing import Any

import torch
from torch import Tensor

import sropinf_torch as sr

PDE = sr.KuramotoSivashinsky()
PENALTY = (1.56e-1, 6.9e-6)  # the paper's, for 5 modes


def times(span: float, spacing: float) -> Tensor:
    return spacing * torch.arange(round(span / spacing) + 1, dtype=torch.float64)


def settled_state() -> Tensor:
    x = PDE.x
    start = -x.sin() + 2 * (2 * x).cos() + 3 * (3 * x).cos() - 4 * (4 * x).sin()
    return PDE.simulate(start, [0, 120]).u[0, -1]


def bare(data: sr.Snapshots, part: slice = slice(None)) -> sr.Snapshots:
    """Some of the snapshots, without their derivatives."""
    return sr.Snapshots(data.u[:, part], data.t[part], grid=data.grid)


def errors(model: sr.ReducedModel, truth: sr.Snapshots, part: slice = slice(None)) -> Tensor:
    """Of forecasts from the first snapshot, over some of the times."""
    return sr.relative_error(model.predict(truth.u[:, 0], truth.t).u[:, part], truth.u[:, part])


def summary(values: Tensor) -> str:
    sound, failed = values[values.isfinite()], int(values.isnan().sum())
    if not len(sound):
        return "diverges"
    text = f"{sound.mean():.2%}"
    if len(values) > 1:
        text += f" (median {sound.quantile(0.5):.2%}, largest {sound.max():.2%}, {failed} diverge)"
    return text


def timed_refine(model: sr.ReducedModel, data: sr.Snapshots, **options: Any) -> sr.ReducedModel:
    started = time.perf_counter()
    refined = sr.refine(model, data, **options)
    report = refined.report["refinement"]
    print(f"  {report['epochs']} epochs in {time.perf_counter() - started:.0f} s; kept: {report['kept']}")
    return refined


def compare_on_single(model: sr.ReducedModel, data: sr.Snapshots, truth: sr.Snapshots) -> None:
    for name, each in (("closed form", model), ("refined", timed_refine(model, data))):
        early, late = (summary(errors(each, truth, part)) for part in (slice(101), slice(101, None)))
        print(f"  {name}: {early} up to t = 10, {late} from 10 to 20")


def paper(_: argparse.Namespace) -> None:
    start = settled_state()
    data, truth = PDE.simulate(start, times(10, 0.1)), PDE.simulate(start, times(20, 0.1))
    model = sr.fit(data, 5, PENALTY)
    print(f"projection alone: {model.report['projection_error']:.2%}")
    compare_on_single(model, data, truth)


def coarse(arguments: argparse.Namespace) -> None:
    start = settled_state()
    truth = PDE.simulate(start, times(20, 0.1))
    for spacing in arguments.spacing or (0.05, 0.1, 0.15, 0.2):
        print(f"spacing {spacing}")
        data = bare(PDE.simulate(start, times(10, spacing)))
        compare_on_single(sr.fit(data, 5, PENALTY), data, truth)


def ensemble(arguments: argparse.Namespace) -> None:
    start = settled_state()
    test = PDE.simulate(sr.perturb(start, PDE.grid, 30, 0.12, seed=523), times(10, 0.1))
    for spacing in arguments.spacing or (0.05, 0.1):
        print(f"spacing {spacing}")
        data = bare(PDE.simulate(sr.perturb(start, PDE.grid, 10, 0.1, seed=2000), times(10, spacing)))
        model = sr.fit(data, 16, (1e-13, 1e-7))
        for name, each in (("closed form", model), ("refined", timed_refine(model, data))):
            print(f"  {name}: training {summary(errors(each, data))}; test {summary(errors(each, test))}")


def noise(arguments: argparse.Namespace) -> None:
    """Fit to the first 70% of a file with 1% noise, and score on all of the clean data, for three draws."""
    truth = sr.load_snapshots(arguments.file)
    clean = bare(truth, slice(round(0.7 * len(truth.t))))
    for seed in range(3):
        draw = torch.randn(clean.u.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
        data = sr.Snapshots(clean.u + 0.01 * clean.u.square().mean().sqrt() * draw, clean.t, grid=clean.grid)
        model = sr.fit(data, 5, template=1)
        print(f"draw {seed}\n  closed form: {summary(errors(model, truth))}")
        for options in ({}, {"validation_share": 0}, {"validation_share": 0, "learn_starts": True}):
            print(f"  {options}: {summary(errors(timed_refine(model, data, **options), truth))}")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (paper, coarse, ensemble, noise)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("--spacing", type=float, nargs="+", help="of the snapshots, for coarse and ensemble")
    parser.add_argument("--file", default="ksdataBeatingTravelling.mat", help="clean snapshots, for noise")
    warnings.simplefilter("ignore", sr.ReliabilityWarning)
    arguments = parser.parse_args()
    cases[arguments.case](arguments)
