"""What a step asks of a GPU: each operation is a launch, and each value read back stalls the host."""

from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import sropinf_torch as sr
from sropinf_torch.integrate.explicit import Explicit
from sropinf_torch.integrate.radau import Radau
from sropinf_torch.integrate.step_control import StepControl

pytestmark = pytest.mark.usefixtures("quietly")
WAITS = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_linalg_check_errors"}


class Launches(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts, self.shapes = Counter(), []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, result = function.overloadpacket.__name__, function(*args, **(kwargs or {}))
        masked = name.startswith("index") and isinstance(args[1], list)
        masked = masked and any(index is not None and index.dtype == torch.bool for index in args[1])
        self.counts.update(operations=not function.is_view and name != "_unsafe_view", waits=name in WAITS or masked)
        self.shapes.append((name, getattr(result, "shape", None)))
        return result


@pytest.fixture(scope="module")
def problem(single):
    """A model of the paper's wave, and starts all along it, so that the members' needs differ at every step."""
    model = sr.galerkin(sr.KuramotoSivashinsky(), single, 12)
    return model, model.encode(single.u[0, :30])


@pytest.mark.parametrize(("method", "operations"), [("radau", 250), ("tsit5", 140)])
def test_a_step_keeps_to_its_budget(problem, method, operations, monkeypatch):
    (model, y0), launches, tolist = problem, Launches(), torch.Tensor.tolist
    # On the CPU, this read is no operation.
    monkeypatch.setattr(torch.Tensor, "tolist", lambda x: launches.counts.update(waits=1) or tolist(x))
    with launches:
        solution = model.integrate(y0, [0, 0.5, 1, 1.5], rtol=1e-3, atol=1e-6, method=method, backend="torch")
    steps = int(solution.steps.max())
    assert not solution.status.any() and steps > 50
    assert launches.counts["operations"] <= operations * steps
    assert steps <= launches.counts["waits"] <= 2 * steps


@pytest.mark.parametrize(("method", "settings"), [(Radau, {}), (Explicit, {"radau_move": 100.0})])
def test_every_attempt_is_the_same_sequence_of_operations_and_never_waits(problem, method, settings):
    (model, y0), seen = problem, []

    class Watched(method):
        def attempt(self):
            with Launches() as launches:
                result = super().attempt()
            seen.append(launches)
            return result

    options = StepControl.checked(y0, 1e-3, 1e-6, 1e-9, None, 20)
    Watched.solve(model.system(y0.new_ones(1, 1)), y0[:1], y0.new_tensor([0, 1]), options, False, **settings)
    assert len(seen) >= 20 and all(x.shapes == seen[0].shapes and not x.counts["waits"] for x in seen)
