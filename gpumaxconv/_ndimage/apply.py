"""Send an operation to Dask, or evaluate it now."""

from collections.abc import Sequence
from typing import Any

from gpumaxconv._core.arrays import is_dask
from gpumaxconv._core.types import Array
from gpumaxconv._engine.destination import Destination
from gpumaxconv._morphology.evaluation import NaNAdvice
from gpumaxconv._morphology.operations import Operation
from gpumaxconv._morphology.run import apply_now


def apply(
    operation: Operation, inputs: Sequence[Array], destination: Destination, out: Any, advice: NaNAdvice
) -> Any:
    if any(map(is_dask, inputs)):
        from gpumaxconv._adapters.dask_morphology import lazy_apply

        return lazy_apply(operation, inputs, advice)
    return apply_now(operation, inputs, destination, out, advice)
