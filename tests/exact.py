"""Equations with given coefficients, whose solutions are known."""

import numpy as np
import torch
import toys

import sropinf_torch as sr
from sropinf_torch.equation.dynamics import Form
from sropinf_torch.equation.terms import Vocabulary
from sropinf_torch.model.parameters import ParameterRange
from sropinf_torch.space.layout import Layout


def equation(terms, points, length=toys.TAU, parameter=None):
    """u_t as a sum of terms, with a parameter nu from `parameter[0]` to `parameter[1]`. Complex if a coefficient is."""
    grid, names = sr.Grid(points, length, device="cpu"), ("nu",) * bool(parameter)
    is_complex = any(isinstance(value, complex) for value in terms.values())
    parsed = [Vocabulary(("u",), names, len(grid.shape), is_complex).parse(term) for term in terms]
    coefficients = np.zeros((1 + len(names), len(terms), 1), complex if is_complex else float)
    for j, ((q, _), value) in enumerate(zip(parsed, terms.values(), strict=True)):
        coefficients[q, j] = value
    form = Form([term for _, term in parsed], coefficients, np.zeros(1, coefficients.dtype))
    mean = torch.zeros(grid.shape, dtype=torch.complex128 if is_complex else torch.float64, device="cpu")
    trained = ParameterRange(names, *toys.tensor(parameter or []).view(2, len(names)))
    return sr.Equation(Layout(grid, ("u",), (1.0,), False, is_complex), trained, form, mean, None, toys.tensor([0]))


def kuramoto_sivashinsky(points=32):
    return equation({"u_xx": -1, "u_xxxx": -1, "u u_x": -1}, points, 22)


def run(model, u0, t, parameters=None):
    u = model.predict(u0, t, parameters, rtol=1e-7).u
    return sr.Snapshots(u, t, parameters=parameters, grid=model.layout.grid)
