"""A number may be spelt the same ways in Python, in a config and in a flag."""

import math

import pytest
import toys

import sropinf_torch as sr
from sropinf_torch.numerals import to_number


@pytest.mark.parametrize(
    ("text", "value"),
    [("pi/2", math.pi / 2), ("-pi", -math.pi), ("2*pi", toys.TAU), ("1/100", 0.01), ("20%", 0.2), ("1e-13", 1e-13)],
)
def test_a_spelt_number_has_its_value(text, value):
    assert to_number(text) == value


@pytest.mark.parametrize("text", ["auto", "", "/2", "1/", "%", "u_xx", "2020-01-01"])
def test_other_text_stays_text(text):
    assert to_number(text) == text


def test_python_takes_spelt_numbers():
    grid = sr.Grid("16", "pi/2")
    assert (grid.shape, grid.length) == ((16,), (math.pi / 2,))
    u = (4 * grid.x[0]).cos()
    assert sr.perturb(u, grid, 2, "20%").equal(sr.perturb(u, grid, 2, 0.2))
    assert sr.Snapshots(u.expand(2, -1), [0, "1/4"], grid=grid).t.tolist() == [0, 0.25]
