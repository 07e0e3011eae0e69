"""`distance_transform` on tensors. The operator finds the sources, and PyTorch differentiates the rest."""

import math
from typing import Any

import torch
from torch import Tensor

from gpumaxconv._adapters.pytorch.operators import batch_first, below_autograd, define
from gpumaxconv._adapters.pytorch.tensors import as_tensor
from gpumaxconv._core.options import check_flag
from gpumaxconv._morphology.cost_arguments import check_metric, checked_axes, transform_now, wrong_weights


def _compute(costs: Tensor, weights: Tensor, metric: str, axes: list[int]) -> list[Tensor]:
    return transform_now(costs, weights.tolist(), metric, axes, True)


def _fake(costs: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    is_short = costs.is_floating_point() and costs.itemsize <= 4
    values = costs.new_empty(costs.shape, dtype=torch.float32 if is_short else torch.float64)
    return values, costs.new_empty(costs.shape, dtype=torch.int64)


def _batched(info: Any, dimensions: Any, costs: Tensor, weights: Tensor, metric: str, axes: list[int]) -> Any:
    costs = batch_first(costs, dimensions[0], info.batch_size)
    if dimensions[1] is None:
        return _sources(costs, weights, metric, [axis + 1 for axis in axes]), (0, 0)
    items = [
        _sources(*item, metric, axes) for item in zip(costs, batch_first(weights, dimensions[1]), strict=True)
    ]
    return tuple(map(torch.stack, zip(*items, strict=True))), (0, 0)


def _undifferentiated(*arguments: Any) -> Any:
    return below_autograd(_sources, *arguments)


_sources = define(
    "distance_sources(Tensor costs, Tensor weights, str metric, SymInt[] axes) -> (Tensor, Tensor)",
    _compute,
    _fake,
    _batched,
    _undifferentiated,
)


def _weights(weight: Any, count: int, device: torch.device) -> Tensor:
    if isinstance(weight, (list, tuple)):
        weight = torch.stack([_weights(part, 1, device)[0] for part in weight])
    elif isinstance(weight, (int, float)):
        weight = torch.full((), weight, dtype=torch.float64, device=device)
    weights = as_tensor(weight, "weight", device).to(device, torch.float64)
    if weights.shape not in ((), (count,)):
        raise wrong_weights(weight, count)
    return weights.expand(count)


def transform_tensors(given: Any, weight: Any, metric: str, axes: Any, return_indices: bool) -> list[Tensor]:
    check_metric(metric)
    check_flag("return_indices", return_indices)
    tensors = [
        x
        for x in (given, *(weight if isinstance(weight, (list, tuple)) else [weight]))
        if isinstance(x, Tensor)
    ]
    given = as_tensor(given, "costs", tensors[0].device)
    costs, axes = torch.atleast_1d(given), checked_axes(axes, given.ndim)
    weights = _weights(weight, len(axes), costs.device)
    values, indices = _sources(costs.detach(), weights.detach(), metric, list(axes))

    # Each term is 0, but has the derivative of its part of the value.
    has_source, rest, slight_weights = indices >= 0, indices.clamp(min=0), weights - weights.detach()
    places, terms = torch.zeros_like(indices), torch.zeros_like(values, dtype=torch.float64)
    for axis in reversed(range(costs.ndim)):
        length, stride = costs.shape[axis], math.prod(costs.shape[axis + 1 :])
        sources = positions = torch.arange(length, device=costs.device).reshape(
            -1, *[1] * (costs.ndim - 1 - axis)
        )
        if axis in axes:
            sources, rest = rest % length, rest // length
            gaps = (positions - sources).abs().double()
            terms = terms + slight_weights[axes.index(axis)] * (
                gaps if metric == "cityblock" else gaps * gaps
            )
        places = places + sources * stride
    chosen = torch.where(has_source, costs.reshape(-1)[places].double(), 0)
    terms = torch.where(has_source, terms, 0) + (chosen - chosen.detach())
    return [(values + terms.to(values.dtype)).reshape(given.shape), indices.reshape(given.shape)]
