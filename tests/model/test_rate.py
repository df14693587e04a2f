"""The rate of change of states, from a model's own formula or from short steps."""

import pytest
import toys

import sropinf_torch as sr
from sropinf_torch.model.base import Model

pytestmark = pytest.mark.usefixtures("quietly")


@pytest.mark.parametrize("learn", [sr.identify, lambda data: sr.fit(data, 4, 1e-8)])
def test_a_models_own_rate_agrees_with_short_steps(learn, monkeypatch):
    _, data = toys.burgers({"nu": toys.tensor([0.1, 0.2])}, 2, 21)
    model = learn(data)
    y = model.encode(data.u[:, 5:8].flatten(0, 1)).unflatten(0, (2, 3))
    own = model.rate(y, data.parameters)
    monkeypatch.setattr(type(model), "_rate", Model._rate)
    toys.close(model.rate(y, data.parameters), own, 1e-7)
