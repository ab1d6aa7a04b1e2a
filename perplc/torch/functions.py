"""Join a computation in NumPy to autograd. Its result can be differentiated once."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

import torch

from perplc.torch.arguments import as_array, as_tensor
from perplc_runtime.values.subnormals import keeping_subnormals
from perplc_runtime.weights.table import Floats

F = TypeVar("F", bound=Callable[..., Any])

Backward = Callable[[list[Floats]], Sequence[Floats | None]]
"""From the incoming gradient of each output, that of each input. It is None for an input that needs none."""

TWICE = (
    "trying to differentiate twice a result of `perplc.torch`, which has no second derivatives. "
    "The gradient of the log weight by logarithms is `Posterior.marginals`, which is differentiable"
)


def untraced(function: F) -> F:
    """`torch.compile` would trace perplc's NumPy calls, and fail. Its tracer is slow to import, so is not asked for."""
    return torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function  # type: ignore


def attach(outputs: Sequence[torch.Tensor], inputs: Sequence[torch.Tensor], backward: Backward) -> list[torch.Tensor]:
    """The outputs, which are fresh tensors, as functions of the inputs."""
    return list(_Computed.apply(outputs, backward, *inputs)[:-1])  # type: ignore[no-untyped-call]


class _Computed(torch.autograd.Function):
    """The last output is empty. Saving it keeps a way back to the inputs that no edit in place can spoil."""

    @staticmethod
    def forward(context: Any, outputs: Sequence[torch.Tensor], backward: Backward, *inputs: torch.Tensor) -> Any:
        context.find, context.likes = backward, [(each.dtype, each.device) for each in inputs]
        context.save_for_backward(anchor := torch.empty(0, device="cpu"))
        return *outputs, anchor

    @staticmethod
    def backward(context: Any, *incoming: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        if torch.is_grad_enabled():
            once: Callable[..., Any] = untraced(_Gradients.apply)
            return None, None, *once(context, context.saved_tensors[0], *incoming[:-1])
        return None, None, *untraced(_gradients)(context, incoming[:-1])


@keeping_subnormals
def _gradients(context: Any, incoming: Sequence[torch.Tensor]) -> tuple[torch.Tensor | None, ...]:
    found = context.find([as_array(each).astype(float) for each in incoming])
    each = zip(found, context.likes, context.needs_input_grad[2:])
    return tuple(as_tensor(array, *like) if is_needed else None for array, like, is_needed in each)


class _Gradients(torch.autograd.Function):
    """`once_differentiable` objects only if `incoming` has a gradient; otherwise it lets second derivatives be 0."""

    @staticmethod
    def forward(_: Any, context: Any, anchor: Any, *incoming: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return _gradients(context, incoming)

    @staticmethod
    def backward(context: Any, *incoming: torch.Tensor) -> NoReturn:
        raise RuntimeError(TWICE)
