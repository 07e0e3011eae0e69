"""The public distance transform of costs."""

from typing import Any

from gpumaxconv._api.convolve import ArgmaxResult
from gpumaxconv._core.arrays import is_dask
from gpumaxconv._core.isolation import isolated
from gpumaxconv._engine.eager import Axes
from gpumaxconv._engine.intake import checked_lazy
from gpumaxconv._engine.tensors import needs_operator
from gpumaxconv._morphology.cost_arguments import make_request, transform_now


@isolated
def _transform(costs: Any, *options: Any) -> list[Any]:
    if not is_dask(costs):
        return transform_now(costs, *options)
    from gpumaxconv._adapters.dask_morphology import lazy_cost_distances

    lazy = checked_lazy(costs if costs.ndim else costs[None], "costs")
    found = lazy_cost_distances(make_request(lazy, *options), lazy)
    return found if costs.ndim else [array[0] for array in found]


def distance_transform(
    costs: Any,
    /,
    weight: Any = 1.0,
    *,
    metric: str = "sqeuclidean",
    axes: Axes = None,
    return_indices: bool = False,
) -> Any:
    """At each m, the least of ``costs[i] + d(m, i)``, in linear time.

    Parameters
    ----------
    costs : array_like
        Finite, or inf where there is no source. A list, or a NumPy, CuPy, PyTorch or Dask array.
    weight : float or sequence of float
        Finite and 0 or more: one number, or one for each of `axes`.
    metric : {"sqeuclidean", "cityblock"}
        d sums ``weight * (m - i) ** 2``, or ``weight * abs(m - i)``, over `axes`.
    axes : int or sequence of int, optional
        All by default. The others are batch axes.
    return_indices : bool
        Whether to name each value's source too.

    Returns
    -------
    values : array of float
        Right to a few roundings. PyTorch can differentiate them in `costs` and `weight`.
    indices : array of int64
        With `return_indices`: the source's flat C-order index within `axes`, or -1 where the value is inf.

    Examples
    --------
    >>> distance_transform([0.0, 9.0, 9.0, 9.0, 1.0], 0.5)
    array([0. , 0.5, 2. , 1.5, 1. ])
    """
    # PyTorch 2.8 cannot trace a union of types.
    if needs_operator(costs, *(weight if isinstance(weight, (list, tuple)) else [weight])):
        from gpumaxconv._adapters.pytorch.distances import transform_tensors

        found = transform_tensors(costs, weight, metric, axes, return_indices)
    else:
        found = _transform(costs, weight, metric, axes, return_indices)
    return ArgmaxResult(*found) if return_indices else found[0]
