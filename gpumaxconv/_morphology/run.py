"""Take the user's image in, and give the result back in kind, or in the user's `output`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpumaxconv._core.arrays import is_dask, is_instance
from gpumaxconv._core.budget import users_budget
from gpumaxconv._core.types import Array
from gpumaxconv._engine.aliasing import may_share_storage
from gpumaxconv._engine.destination import Destination, write_box
from gpumaxconv._engine.executor import Job, run_job
from gpumaxconv._engine.intake import check_kind, checked_lazy, take_in
from gpumaxconv._morphology.evaluation import Filtering, NaNAdvice
from gpumaxconv._morphology.operations import Operation

_HOST = Destination()


def take_images(named: dict[str, Any], masked_mend: str) -> tuple[list[Array], Destination]:
    """A Dask array comes back as it is."""
    lazy = {
        name: checked_lazy(value, name, may_be_empty=True) for name, value in named.items() if is_dask(value)
    }
    at_hand = {name: value for name, value in named.items() if name not in lazy}
    mends = {name: f"pass {name}{masked_mend}" for name in at_hand}
    arrays, destination = take_in(at_hand, () if lazy else at_hand, True, mends)
    if len(at_hand) > 1 and destination.device is None and destination.wrap is not None:
        destination = take_in(dict([next(iter(at_hand.items()))]), may_be_empty=True)[1]  # The image's kind.
    taken = {**lazy, **dict(zip(at_hand, arrays, strict=True))}
    return [taken[name] for name in named], destination


def take_image(value: Any, name: str, masked_mend: str) -> tuple[Array, Destination]:
    if type(value) is np.ndarray:
        check_kind(value, name, may_be_empty=True)
        return value, _HOST
    (image,), destination = take_images({name: value}, masked_mend)
    return image, destination


def deliver(values: Array, destination: Destination, out: Any) -> Any:
    """A finished result."""
    if out is None:
        return destination.give(values)
    if is_instance(out, "torch", "Tensor"):
        _, beside_out = take_in({"output": out}, may_be_empty=True)
        with beside_out.activate():
            return out.copy_(beside_out.give(values))
    write_box(out, (...,), values)
    return out


def run_into(job: Job, destination: Destination, outs: Sequence[Any]) -> list[Any]:
    """An `out` that may be an input is written last, so that an error loses nothing."""
    apart = [
        None if out is None or any(may_share_storage(source, out) for source in job.inputs) else out
        for out in outs
    ]
    results = run_job(job, destination.xp, users_budget(), apart)
    return [
        out if written is not None else deliver(values, destination, out)
        for values, out, written in zip(results, outs, apart, strict=True)
    ]


def apply_now(
    operation: Operation, inputs: Sequence[Array], destination: Destination, out: Any, advice: NaNAdvice
) -> Any:
    image = inputs[0]
    with destination.activate():
        if image.size == 0:
            return (
                destination.give(destination.xp.empty(image.shape, operation.dtype)) if out is None else out
            )
        if image.ndim:
            return run_into(Filtering(operation, advice, *inputs), destination, [out])[0]
        job = Filtering(operation, advice, *(scalar.reshape(1) for scalar in inputs))
        return deliver(run_job(job, destination.xp, users_budget())[0].reshape(()), destination, out)
