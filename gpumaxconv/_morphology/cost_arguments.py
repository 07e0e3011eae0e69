"""The arguments of `distance_transform`, and its way in and out on arrays that are at hand."""

import math
from numbers import Real
from typing import Any

import numpy as np

from gpumaxconv._core.budget import users_budget
from gpumaxconv._core.encoding import result_dtype
from gpumaxconv._core.frame import make_frame, parse_axes
from gpumaxconv._core.options import check_flag
from gpumaxconv._core.types import Shape
from gpumaxconv._engine.executor import run_job
from gpumaxconv._engine.intake import take_in
from gpumaxconv._morphology.arguments import host_array
from gpumaxconv._morphology.costs import METRICS, CostDistances, CostRequest

_LONGEST_AXIS = np.iinfo(np.int32).max


def checked_axes(axes: Any, rank: int) -> Shape:
    """In the user's order. A scalar counts as a vector."""
    named, ones = parse_axes(axes), (1,) * max(rank, 1)
    make_frame.__wrapped__(ones, ones, "full", named)
    return tuple(range(len(ones))) if named is None else tuple(axis % len(ones) for axis in named)


def check_metric(metric: Any) -> None:
    if not isinstance(metric, str) or metric not in METRICS:
        raise ValueError(f"metric must be one of {tuple(METRICS)}; got {metric!r}")


def wrong_weights(weight: Any, count: int) -> ValueError:
    return ValueError(
        f"weight must be a finite number, 0 or more, or one for each of the {count} axes; got {weight!r}"
    )


def _parse_weights(weight: Any, count: int) -> tuple[float, ...]:
    given = weight if isinstance(weight, Real | str | None) else host_array(weight, "weight").tolist()
    weights: list[Any] = given if isinstance(given, list) else [given] * count
    if len(weights) != count or not all(isinstance(x, Real) and 0 <= float(x) < math.inf for x in weights):
        raise wrong_weights(weight, count)
    return tuple(map(float, weights))


def make_request(costs: Any, weight: Any, metric: Any, axes: Any, return_indices: Any) -> CostRequest:
    check_metric(metric)
    check_flag("return_indices", return_indices)
    axes = checked_axes(axes, costs.ndim)
    if any(costs.shape[axis] > _LONGEST_AXIS for axis in axes):
        raise ValueError(f"an axis is longer than {_LONGEST_AXIS}, which int32 cannot index; cut the costs")
    dtype = result_dtype(costs.dtype, costs.dtype, False)
    return CostRequest(axes, _parse_weights(weight, len(axes)), metric, dtype, bool(return_indices))


def transform_now(given: Any, weight: Any, metric: Any, axes: Any, return_indices: Any) -> list[Any]:
    """The values, and perhaps the indices, of any array but Dask's."""
    (costs,), destination = take_in({"costs": given}, streamed=["costs"])
    shape, costs = costs.shape, costs if costs.ndim else costs.reshape(1)
    request = make_request(costs, weight, metric, axes, return_indices)
    with destination.activate():
        found = run_job(CostDistances(request, costs), destination.xp, users_budget())
        return [destination.give(array.reshape(shape)) for array in found]
