"""Which derivatives PyTorch is taking, so that none is dropped in silence.

`torch.func` has no public way to ask, so this is the one place that looks inside it.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

from .errors import InputError

T = TypeVar("T")

_DERIVATIVES = (_functorch.TransformType.Grad, _functorch.TransformType.Jvp)


def cached_constant(method: Callable[[Any], T]) -> "cached_property[T]":
    """A `cached_property` whose tensors can enter a derivative, even if inference mode first asked for them."""
    return cached_property(torch.inference_mode(False)(method))


def in_transform() -> bool:
    """Whether a transform of `torch.func` is running. Its tensors have no memory that NumPy or Numba could read."""
    return bool(_functorch.get_interpreter_stack())


def transform_order() -> int:
    """How many of `torch.func`'s derivatives enclose the caller."""
    return sum(level.key() in _DERIVATIVES for level in _functorch.get_interpreter_stack() or ())


def has_tangent(value: Tensor) -> bool:
    return forward_ad.unpack_dual(value).tangent is not None


def is_tracked(value: Tensor) -> bool:
    """Whether a derivative is being taken through `value`, in reverse or forward mode."""
    return (value.requires_grad and torch.is_grad_enabled()) or has_tangent(value)


def is_differentiated(*values: Tensor) -> bool:
    """Whether a transform is running, or a derivative is being taken through any of these values."""
    return in_transform() or any(map(is_tracked, values))


def check_constant(value: Any, name: str, remedy: str) -> None:
    """Refuse a value whose derivative would be lost."""
    check_unbatched(value)
    refusal = f"gradients do not reach {name}; {remedy}"
    if any(map(is_tracked, _layers(value))):
        raise InputError(refusal)
    if isinstance(value, Tensor) and in_transform():
        _NoTangent.apply(value, refusal)


def check_unbatched(*values: Any) -> None:
    """Refuse values that `vmap` has batched, in code that branches on them."""
    if in_transform() and any(_functorch.is_batchedtensor(layer) for value in values for layer in _layers(value)):
        raise InputError(
            "vmap cannot batch this function, which takes a batch itself; pass the members along the first axis"
        )


class _NoTangent(torch.autograd.Function):
    """An outer transform's tangent is hidden from `has_tangent`, but still comes through here."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, refusal: str) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str], output: Tensor) -> None:
        ctx.refusal = inputs[1]

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> NoReturn:
        raise InputError(ctx.refusal)


def _layers(value: Any) -> Iterator[Tensor]:
    """A tensor as each transform sees it, from the innermost out."""
    while isinstance(value, Tensor):
        yield value
        value = _functorch.get_unwrapped(value) if _functorch.is_functorch_wrapped_tensor(value) else None
