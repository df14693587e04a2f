import io
from pathlib import Path

import pytest
import safetensors.torch
import torch
import toys
from toys import TAU, bump, points, times

import sropinf_torch as sr

KINDS = toys.kinds()
RELEASED = Path(__file__).parents[1] / "released"
T = times(2, 41)
FADING = bump(points(32) - T[:, None]) * torch.exp(-0.2 * T[:, None])


def fading(level=0.0):
    return sr.fit(sr.Snapshots(FADING + level, T, TAU), 1, 1e-12, offset=level)


def through_torch(state):
    torch.save(state, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


def through_safetensors(state):
    return safetensors.torch.load(safetensors.torch.save(state))


@pytest.mark.parametrize("kind", ["two fields", "complex", "channel", "interpolated", "profile template"])
@pytest.mark.parametrize("carry", [through_torch, through_safetensors])
def test_a_state_dict_makes_a_submodule_forecast_as_its_donor(kind, carry, quietly):
    data, donor = KINDS[kind]()
    other = fading(7.0)
    parameter = other.weights
    torch.nn.ModuleDict({"rom": other}).load_state_dict(carry(torch.nn.ModuleDict({"rom": donor}).state_dict()))
    arguments = data.u[:, 0], data.t, data.parameters
    assert torch.equal(other.predict(*arguments).u, donor.predict(*arguments).u)
    assert other.weights is parameter and (other.report, other.penalty) == (donor.report, donor.penalty)


def test_a_released_state_dict_loads_with_a_warning():
    model = sr.load_model(RELEASED / "run" / "sr_opinf.safetensors")
    expected = model.weights.clone()
    model.weights.zero_()
    with pytest.warns(sr.ReliabilityWarning, match="no basis"):
        model.load_state_dict(safetensors.torch.load_file(RELEASED / "state_dict.safetensors"), strict=True)
    assert torch.equal(model.weights, expected)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda state: {key: value for key, value in state.items() if "modes" not in key},
        lambda state: {key: value for key, value in state.items() if key != "weights"},
        lambda state: {key: value.float() for key, value in state.items()},
    ],
)
def test_a_spoilt_state_dict_is_refused_and_leaves_the_model_as_it_was(spoil):
    model = fading()
    before = model.predict(FADING[0], T).u
    with pytest.raises(sr.InputError, match="incomplete or altered"):
        model.load_state_dict(spoil(fading(7.0).state_dict()), strict=False)
    assert torch.equal(model.predict(FADING[0], T).u, before)


@pytest.mark.parametrize("level", [0.0, 290.0])
@pytest.mark.parametrize("start", [0 * points(32), 3 + 0 * points(32), (2 * points(32)).cos()])
def test_a_start_without_a_phase_gets_its_cause_and_spares_its_neighbours(level, start):
    with pytest.warns(sr.ReliabilityWarning) as caught:
        forecast = fading(level).predict(torch.stack([start, FADING[0]]) + level, T)
    assert "1 of 2 initial state(s) have no phase" in str(caught[0].message)
    assert forecast.status.tolist() == [0 if start.any() else sr.Status.STALLED, 0]
    toys.close(forecast.u[1] - level, FADING, 1e-5)
