"""Recover the viscosity of a Kuramoto-Sivashinsky flow from a few noisy point values, by gradient."""

import argparse
import math

import torch
from matplotlib.figure import Figure
from torch import Tensor

import sropinf_torch as sr

# The equation is usually indexed by 4 / nu.
TRAINED = (86.5, 87.0, 87.5)
TRUTH, GUESS = 87.3, 86.6
NOISE = 0.02  # of the field's RMS
SENSORS = slice(0, None, 16)  # 4 of the 64 points
OBSERVED = slice(100, None, 100)  # t = 2, 4, ..., 10

pde = sr.KuramotoSivashinsky(points=64)
t = torch.linspace(0, 10, 501, dtype=torch.float64)


def settled_state() -> Tensor:
    x = pde.x
    start = -x.sin() + 2 * (2 * x).cos() + 3 * (3 * x).cos() - 4 * (4 * x).sin()
    return pde.simulate(start, [0, 120]).u[0, -1]


def at_sensors(u: Tensor) -> Tensor:
    """(member, time, point) to (member, observed time, sensor)."""
    return u[:, OBSERVED, SENSORS]


def misfit(model: sr.ReducedModel, u0: Tensor, nu: Tensor, observations: Tensor) -> Tensor:
    """The sum of squares for each of the viscosities, which is differentiable in them."""
    forecast = model.predict(u0, t, parameters=nu[:, None])
    return (at_sensors(forecast.u) - observations).square().sum((1, 2))


def recover(model: sr.ReducedModel, u0: Tensor, observations: Tensor) -> float:
    """The 4 / nu that fits best. A sigmoid keeps it in the range that the model was trained on."""
    low, high = TRAINED[0], TRAINED[-1]
    z = torch.tensor([math.log((GUESS - low) / (high - GUESS))], dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([z], max_iter=20, tolerance_change=1e-6, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = misfit(model, u0, 4 / (low + (high - low) * z.sigmoid()), observations).sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    return low + (high - low) * z.sigmoid().item()


def draw(path: str, model: sr.ReducedModel, u0: Tensor, observations: Tensor, found: float) -> None:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    scan = torch.linspace(TRAINED[0], TRAINED[-1], 101, dtype=torch.float64)
    right.plot(scan, misfit(model, u0, 4 / scan, observations), color="0.3")
    right.axvline(TRUTH, color="black", linestyle=":", label=f"truth, {TRUTH}")
    for name, value, color in (("first guess", GUESS, "tab:orange"), ("recovered", found, "tab:blue")):
        nu = t.new_tensor([4 / value])
        left.plot(t, model.predict(u0, t, parameters=nu).u[0, :, 0], color=color, label=f"{name}, {value:.2f}")
        right.plot(value, misfit(model, u0, nu, observations), "o", color=color)
    left.plot(t[OBSERVED], observations[0, :, 0], "o", color="black", label="observed")
    left.set(xlabel="t", ylabel="u at x = 0", title="One of the four sensors")
    right.set(xlabel=r"$4 / \nu$", ylabel="sum of squares", title="Misfit at all sensors")
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower left", ncols=3, frameon=False)
    figure.legend(*right.get_legend_handles_labels(), loc="outside lower right", frameon=False)
    figure.savefig(path, dpi=110)


def main(picture: str | None) -> None:
    u0 = settled_state()
    starts = sr.perturb(u0, pde.grid, members=12, intensity=0.1)
    data = pde.simulate(starts, t, parameters={"nu": [4 / value for value in 4 * TRAINED]})
    model = sr.fit(data, rank=20, penalty=(1e-13, 1e-7))

    truth = pde.simulate(u0, t, parameters={"nu": [4 / TRUTH]}).u
    exact, sigma = at_sensors(truth), NOISE * truth.square().mean().sqrt()
    generator = torch.Generator().manual_seed(0)
    observations = exact + sigma * torch.randn(exact.shape, dtype=exact.dtype, generator=generator)

    found = recover(model, u0, observations)
    # The standard error, from how fast the observed values change with 4 / nu.
    below, above = at_sensors(model.predict(u0, t, parameters=[4 / (found - 0.01), 4 / (found + 0.01)]).u)
    error = sigma / ((above - below) / 0.02).norm()
    miss = sr.relative_error(model.predict(u0, t, parameters=4 / TRUTH).u, truth).item()
    print(f"model error at the truth: {miss:.2%}")
    print(f"4 / nu = {found:.3f} +- {error:.3f} from {exact.numel()} values; the truth is {TRUTH}")
    if picture:
        draw(picture, model, u0, observations, found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", help="a PNG file to draw the result in")
    main(parser.parse_args().picture)
