"""What a model needs to be an `nn.Module` whose `state_dict` holds all of it."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..errors import InputError, warn
from ..modelfile import Record, as_state, from_state
from .base import Model

_STORED = "stored_"  # starts the keys of a state_dict that are no parameters


class ModelModule(nn.Module, Model):
    """A model whose one parameter is `weights`, which its record holds under that name."""

    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self.weights = nn.Parameter(weights.detach().contiguous(), requires_grad=False)
        self.report = {}

    @abstractmethod
    def _follow(self, device: torch.device) -> None:
        """Move every tensor but the weights."""

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        record = self._record()
        del record.tensors["weights"]
        destination.update(as_state(record, prefix + _STORED, self.weights.device))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Become the model that was saved, whatever its rank or grid, on this one's device."""
        weights, stored = state_dict.get(prefix + "weights"), prefix + _STORED
        if any(key.startswith(stored) for key in state_dict):
            try:
                record = from_state(state_dict, stored) | Record({}, {"weights": state_dict[prefix + "weights"].cpu()})
                donor = self.from_record(record)
            except (KeyError, TypeError, ValueError, RuntimeError) as error:
                raise InputError(
                    f"this state_dict is incomplete or altered ({error}); load it as it was saved, in float64"
                ) from error
            self._become(donor.to(self.weights.device))
        elif weights is not None and weights.shape == self.weights.shape:
            warn(
                "no_basis",
                "This state_dict holds weights but no basis, so forecasts are right only if this model has the modes "
                "that they were fitted in. Use load_model on the model's file, or save the state_dict again.",
            )
        own = {key: value for key, value in state_dict.items() if not key.startswith(stored)}
        super()._load_from_state_dict(own, prefix, *arguments)

    def _become(self, other: Self) -> None:
        """Take all but the values of the weights, whose parameter stays the one that optimizers hold."""
        machinery = vars(nn.Module())
        vars(self).update({name: value for name, value in vars(other).items() if name not in machinery})
        self.time_mean = other.time_mean  # It may be the class's default.
        if self.weights.shape != other.weights.shape:
            self.weights.data, self.weights.grad = torch.empty_like(other.weights), None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`to` and its kin come through here. The basis is no buffer, and must follow the weights."""
        probe = fn(self.weights.new_empty(0))
        if probe.dtype != torch.float64:
            raise InputError(f"this model must stay float64, not {probe.dtype}; cast its results instead")
        self._follow(probe.device)
        return super()._apply(fn, recurse)
