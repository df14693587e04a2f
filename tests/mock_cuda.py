"""CUDA without a GPU: host tensors that claim to be on one, and fail where real ones would.

    with mock_cuda() as gpus:
        model = sr.fit(data.to("cuda"))
    assert gpus.touched == {0}

It sees what Python calls, not what autograd's engine runs, so a gradient counts as being where its tensor is. The
backward pass of a custom Function is not watched, and Lightning's Trainer is told that it runs on the CPU.
"""

from contextlib import contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from sropinf_torch.learn.rollout import schedule, trainer

HOST = torch.device("cpu")
_ANY_PLACES = {"copy_", "backward", "expand_as", "view_as", "reshape_as", "_has_compatible_shallow_copy_type"}


class DeviceError(AssertionError):
    pass


def _place(tensor):
    return vars(tensor).get("mock_device", HOST)


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


class MockCuda(TorchFunctionMode):
    """`touched` holds the index of every GPU that has had a tensor."""

    def __init__(self):
        super().__init__()
        self.touched = set()

    def put(self, result, device):
        device = torch.device(device)
        if device.type == "cuda":
            self.touched.add(device.index or 0)
            for tensor in _tensors(result):
                vars(tensor)["mock_device"] = torch.device("cuda", device.index or 0)
        return result

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        if name == "__get__":
            return self._attribute(function, args[0])
        if name == "__set__" and function.__self__.__name__ == "data":  # as Module.to moves a parameter
            vars(args[0])["mock_device"] = _place(args[1])
        if name in ("__set__", "device", "_parse_to"):
            return function(*args, **kwargs)
        if name in ("to", "cpu", "cuda"):
            return self._move(args[0], args[1:] if name == "to" else (name,), kwargs)
        if name == "grad":
            inputs = _tensors(args[1])
            return tuple(self.put(g, _place(x)) for g, x in zip(function(*args, **kwargs), inputs, strict=True))
        if kwargs.get("device") is not None:
            device, kwargs["device"] = torch.device(kwargs["device"]), HOST
        else:
            device = _common_place(name, args, kwargs)
        if device.type == "cuda" and (name in ("numpy", "__array__") or kwargs.get("generator") is not None):
            raise DeviceError(f"{name} works on the host only, but is on {device}")
        result = function(*args, **kwargs)
        if name == "as_tensor" and result is args[0] and _place(result) != device:
            result = result.clone()
        return self.put(result, device)

    def _attribute(self, getter, tensor):
        place = _place(tensor)
        known = {"device": place, "is_cuda": place != HOST, "is_cpu": place == HOST}
        name = getattr(getter.__self__, "__name__", "")
        return known[name] if name in known else self.put(getter(tensor), place)

    def _move(self, tensor, args, kwargs):
        if args and isinstance(args[0], torch.Tensor):
            args = (_place(args[0]), args[0].dtype)
        device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
        device = _place(tensor) if device is None else device
        stays = (device.type, device.index or 0) == (_place(tensor).type, _place(tensor).index or 0)
        return self.put(tensor.to(dtype or tensor.dtype, copy=not stays), device)


def _common_place(name, args, kwargs):
    """Where the result goes, by CUDA's rules."""
    tensors = _tensors((args, kwargs))
    if not tensors:
        return HOST
    first = _place(tensors[0])
    if name in _ANY_PLACES or name.startswith("new_"):
        return first
    if name in ("__getitem__", "__setitem__"):
        # Host indices may pick from a GPU, and a plain slice takes values from anywhere.
        indices = [index for index in _tensors(args[1]) if index.ndim]
        tensors = [index for index in indices if _place(index) != HOST] + _tensors(args[2:] if indices else ())
        places = {first, *(_place(tensor) for tensor in tensors if tensor.ndim)}
    else:
        joins = name in ("stack", "cat")  # elsewhere a host scalar goes with anything
        places = {_place(tensor) for tensor in tensors if tensor.ndim or joins or _place(tensor) != HOST}
    if len(places) > 1:
        raise DeviceError(f"{name} mixes tensors on {' and '.join(sorted(map(str, places)))}")
    return places.pop() if places else HOST


@contextmanager
def mock_cuda(count=2):
    """Within the block, PyTorch sees `count` GPUs."""
    gpus, make_parameter = MockCuda(), torch.nn.Parameter.__new__

    def parameter(cls, data=None, requires_grad=True):
        return gpus.put(make_parameter(cls, data, requires_grad), HOST if data is None else _place(data))

    def train(module, device, epochs):
        with mock.patch.object(module, "_apply", lambda *_: module), mock.patch("torch.cuda.is_available", bool):
            trainer.train(module, HOST, epochs)

    with (
        mock.patch.multiple(torch.cuda, is_available=lambda: True, device_count=lambda: count, _lazy_init=lambda: None),
        mock.patch.object(torch.nn.Parameter, "__new__", parameter),
        mock.patch.object(schedule, "train", train),
        gpus,
    ):
        yield gpus
