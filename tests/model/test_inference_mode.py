"""What a model caches during a forecast in inference mode must not prevent gradients later."""

from functools import partial

import pytest
import torch
import toys

import sropinf_torch as sr

LEARNERS = {
    "reduced": partial(sr.fit, rank=2, penalty=1e-6),
    "profile": partial(sr.fit, rank=2, penalty=1e-6, template="profile"),
    "equation": partial(sr.identify, terms=["u_x", "u_xx", "u u_x"]),
    "wavenumbers": partial(sr.emulate, memory=1, products=True, stages=1),
    "modes": partial(sr.emulate, memory=1, basis="modes", products=False),
}


@pytest.mark.parametrize("kind", LEARNERS)
def test_gradients_are_the_same_after_inference_mode(kind, tmp_path, quietly):
    data = toys.burgers(count=21)[1]
    LEARNERS[kind](data).save(tmp_path / "model")
    used, fresh, u0 = sr.load_model(tmp_path / "model"), sr.load_model(tmp_path / "model"), data.u[0, 0].clone()
    with torch.inference_mode():
        used.predict(u0, data.t[:3])
    u0.requires_grad_()
    found, wanted = (torch.autograd.grad(m.predict(u0, data.t[:3]).u.square().sum(), u0)[0] for m in (used, fresh))
    assert wanted.any() and torch.equal(found, wanted)
