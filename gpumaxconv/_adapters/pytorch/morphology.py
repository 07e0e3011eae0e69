"""Grey morphology as operators. To be differentiated, a function is taken apart into its single filters."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpumaxconv._adapters.pytorch import index_maps
from gpumaxconv._adapters.pytorch.index_maps import BATCH, Side
from gpumaxconv._adapters.pytorch.operators import (
    Derivative,
    batch_first,
    below_autograd,
    define,
    is_differentiated,
)
from gpumaxconv._adapters.pytorch.tensors import as_tensor
from gpumaxconv._core.arrays import namespace
from gpumaxconv._core.budget import users_budget
from gpumaxconv._core.types import Array
from gpumaxconv._engine.executor import run_job
from gpumaxconv._engine.intake import take_in
from gpumaxconv._morphology import arguments, winners
from gpumaxconv._morphology.arguments import Arguments, make_element, parse_dtype
from gpumaxconv._morphology.grey import NAN_ADVICE, RECIPES, Stage, heeded_output, make_operation
from gpumaxconv._morphology.operations import Gradient, Laplace, TopHat
from gpumaxconv._morphology.remembered import remembered
from gpumaxconv._morphology.run import apply_now

_KEPT_FLOATS = torch.float16, torch.float32, torch.float64  # NumPy has these. The others become float32.
_NAME_OF_STAGE = {RECIPES[name].stages[0]: name for name in ("maximum", "dilation", "erosion")}
_SCHEMA = (
    "Tensor input, Tensor? structure, Tensor? footprint, str name, int[]? size, str mode, Scalar cval, "
    "int[] origin, int[] axes, int leading, ScalarType? dtype, bool omits_nan"
)


class _Call(NamedTuple):
    input: Tensor
    structure: Tensor | None  # It has the leading axes too, or none of them. Any may have length 1.
    footprint: Tensor | None
    name: str
    size: list[int] | None
    mode: str  # One, or one for each axis, each followed by a comma.
    cval: Any
    origin: list[int]
    axes: list[int]  # Not counting the leading ones.
    leading: int  # How many axes `vmap` has put in front.
    dtype: torch.dtype | None
    omits_nan: bool

    @property
    def result_dtype(self) -> torch.dtype:
        if self.dtype is not None:
            return self.dtype
        dtype = self.input.dtype
        return torch.float32 if dtype.is_floating_point and dtype not in _KEPT_FLOATS else dtype

    @property
    def filtered_axes(self) -> tuple[int, ...]:
        """Of the input, rising. Those on which a flat window is sure to have width 1 are left out."""
        widths = self.size if self.footprint is None else self.footprint.shape
        kept = sorted(self.axes)
        # Otherwise, which width belongs to which axis depends on the footprint's entries, as in SciPy.
        widths_follow_axes = widths is not None and len(widths) == len(kept) and kept == self.axes
        if self.structure is None and widths is not None and widths_follow_axes:
            wide = [axis for axis, width in zip(kept, widths, strict=True) if width > 1]
            kept = wide or kept  # A winner needs at least one axis.
        return tuple(axis + self.leading for axis in kept)

    def given(self, structure: Array, footprint: Array) -> Arguments:
        mode = self.mode.split(",")[:-1] or self.mode
        return Arguments(
            self.size, footprint, structure, mode, self.cval, self.origin, self.axes, self.leading
        )


def _items(call: _Call) -> list[tuple[tuple[slice, ...], Arguments]]:
    """Each box of the input that has a structure of its own, with its arguments."""
    footprint = None if call.footprint is None else arguments.host_array(call.footprint, "footprint")
    structure = None if call.structure is None else arguments.host_array(call.structure, "structure")
    if structure is None or call.leading == 0:
        return [((), call.given(structure, footprint))]
    batch, items = structure.shape[: call.leading], []
    for index in np.ndindex(batch):
        box = tuple(slice(None) if n == 1 else slice(i, i + 1) for i, n in zip(index, batch, strict=True))
        items.append((box, call.given(structure[index], footprint)))
    return items


def _compute_values(*given: Any) -> Tensor:
    call = _Call(*given)
    (image,), destination = take_in({"input": call.input}, may_be_empty=True)
    dtype, items = parse_dtype(call.result_dtype), _items(call)
    out = None if len(items) == 1 else call.input.new_empty(image.shape, dtype=call.result_dtype)
    for box, item_arguments in items:
        part = image[(*box, ...)]
        operation = remembered(
            make_operation, call.name, item_arguments, part.shape, image.dtype, dtype, call.omits_nan
        )
        values = apply_now(operation, [part], destination, None, NAN_ADVICE)
        if out is None:
            return values.to(call.result_dtype)
        out[box] = values
    return out


def _compute_with_winners(*given: Any) -> tuple[Tensor, Tensor]:
    call, values = _Call(*given), _compute_values(*given)
    axes, (stage,) = call.filtered_axes, RECIPES[call.name].stages
    if math.prod(values.shape[axis] for axis in axes) >= winners.MOST_ENTRIES:
        raise ValueError(
            f"gradients need fewer than {winners.MOST_ENTRIES} entries to an item; cut the input"
        )
    if values.numel() == 0:
        return values, torch.empty_like(values, dtype=torch.int32)
    (image,), destination = take_in({"input": call.input})
    found = []
    with destination.activate():
        for box, item_arguments in _items(call):
            element = make_element(item_arguments, image[box].shape, *stage)
            kind = winners.FlatWinners if call.structure is None else winners.TapWinners
            job = kind(element, image[box], axes, call.omits_nan)
            found.append((box, *run_job(job, destination.xp, users_budget())))
        if len(found) == 1:
            return values, destination.give(found[0][1])
        joined = namespace(image).empty(image.shape, "int32")
        for box, part in found:
            joined[box] = part
        return values, destination.give(joined)


def _fake_values(*given: Any) -> Tensor:
    call = _Call(*given)
    return call.input.new_empty(call.input.shape, dtype=call.result_dtype)


def _fake_with_winners(*given: Any) -> tuple[Tensor, Tensor]:
    values = _fake_values(*given)
    return values, torch.empty_like(values, dtype=torch.int32)


def _with_batch(info: Any, dimensions: Any, *given: Any) -> _Call:
    call = _Call(*given)
    if dimensions[2] is not None:
        raise ValueError("footprint cannot vary under vmap; pass a structure with -inf where it is left out")
    structure = None if call.structure is None else batch_first(call.structure, dimensions[1])
    image = batch_first(call.input, dimensions[0], info.batch_size)
    return call._replace(input=image, structure=structure, leading=call.leading + 1)


def _flat_sides(call: _Call) -> list[Side]:
    shape, axes = call.input.shape, call.filtered_axes
    index_map = [
        index_maps.forward_axis(length) if axis in axes else BATCH for axis, length in enumerate(shape)
    ]
    return [Side.of(call.input, shape, index_map)]


def _weighted_sides(call: _Call, structure: Tensor, stage: Stage) -> list[Side]:
    rank, widths = call.input.ndim, structure.shape[call.leading :]
    axes = tuple(axis + call.leading for axis in call.axes)
    starts = arguments.window_starts(widths, call.origin, axes, rank - call.leading, stage.reflected)
    tap_axis = index_maps.forward_axis if stage.reflected else index_maps.backward_axis
    to_input, to_structure = [BATCH] * rank, [BATCH] * rank
    shape = [*structure.shape[: call.leading], *[1] * (rank - call.leading)]
    for axis, width in zip(sorted(axes), widths, strict=True):
        to_input[axis] = index_maps.sliding_axis(width, starts[axis] + width - 1, call.mode)
        to_structure[axis], shape[axis] = tap_axis(width), width
    return [Side.of(call.input, call.input.shape, to_input), Side.of(structure, shape, to_structure)]


class _WithWinners(Derivative):
    name = "filter_with_winners"

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        call = _Call(*inputs)
        (stage,) = RECIPES[call.name].stages
        ctx.sides = (
            _flat_sides(call) if call.structure is None else _weighted_sides(call, call.structure, stage)
        )
        ctx.dtype, ctx.subtracts = output[0].dtype, not stage.greatest
        ctx.save_for_backward(output[1])
        ctx.save_for_forward(output[1])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor | None, _: Any) -> tuple[Tensor | None, ...]:
        (found,) = ctx.saved_tensors  # Checkpointing lets them be read only once.
        gradients: list[Any] = [None] * len(ctx.needs_input_grad)
        for number, side in enumerate(ctx.sides):
            if upstream is not None and ctx.needs_input_grad[number]:
                gradients[number] = side.scattered(upstream, found)
        if ctx.subtracts and gradients[1] is not None:
            gradients[1] = -gradients[1]
        return tuple(gradients)

    @staticmethod
    def tangent(ctx: Any, of_input: Tensor | None, of_structure: Tensor | None, *_: Any) -> tuple[Any, None]:
        (found,), total = ctx.saved_tensors, None
        if of_input is not None:
            total = ctx.sides[0].gathered(of_input, found, ctx.dtype)
        if of_structure is not None:
            from_structure = ctx.sides[1].gathered(
                -of_structure if ctx.subtracts else of_structure, found, ctx.dtype
            )
            total = from_structure if total is None else total + from_structure
        return total, None


class _WithValues(Derivative):
    """The second argument's values, with the first's derivatives."""

    name = "with_values"

    @staticmethod
    def setup_context(*_: Any) -> None:
        """Nothing has to be saved."""

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return upstream, None

    @staticmethod
    def tangent(ctx: Any, tangent: Tensor, _: Any) -> Tensor:
        return tangent


def _batched_values(info: Any, dimensions: Any, *tensors: Tensor) -> tuple[Tensor, int]:
    batched = (batch_first(x, axis, info.batch_size) for x, axis in zip(tensors, dimensions, strict=True))
    return with_values(*batched), 0


with_values: Any = define(
    "with_values(Tensor carrier, Tensor values) -> Tensor",
    compute=lambda carrier, values: values.clone(),
    fake=lambda carrier, values: values.new_empty(values.shape),
    batched=_batched_values,
    autograd=_WithValues.autograd,
)


def _in_stages(call: _Call) -> Tensor:
    recipe = RECIPES[call.name]
    image = call.input if call.input.dtype == torch.float64 else call.input.float()

    def filtered(values: Tensor, stage: Stage) -> Tensor:
        return with_winners(*call._replace(input=values, name=_NAME_OF_STAGE[stage], dtype=None))[0]

    if issubclass(recipe.kind, Gradient):
        high, low = (filtered(image, stage) for stage in recipe.stages)
        return low + high - image - image if recipe.kind is Laplace else high - low
    smoothed = image
    for stage in recipe.stages:
        smoothed = filtered(smoothed, stage)
    if recipe.kind is not TopHat:
        return smoothed
    return smoothed - image if recipe.stages[0].greatest else image - smoothed


def _differentiate_values(*given: Any) -> Tensor:
    call = _Call(*given)
    if not is_differentiated(call.input, call.structure):
        return below_autograd(values_only, *given)
    if not (call.input.is_floating_point() and call.result_dtype.is_floating_point):
        raise ValueError(
            "an argument requires grad or has a tangent, which whole numbers cannot propagate; "
            "pass input.float() and no integer output, or tensor.detach(), or call under torch.no_grad()"
        )
    if call.input.ndim == call.leading:  # A scalar is a row of one.
        structure = None if call.structure is None else call.structure[..., None]
        footprint = None if call.footprint is None else call.footprint[..., None]
        row = call._replace(input=call.input[..., None], structure=structure, footprint=footprint)
        staged = _in_stages(row._replace(size=[1], mode="nearest", origin=[0], axes=[0]))[..., 0]
    else:
        staged = _in_stages(call)
    if staged.dtype == call.result_dtype:
        return staged
    # SciPy rounds some terms to the result's dtype and not others, which the stages do not follow.
    values = values_only(*(x.detach() if isinstance(x, Tensor) else x for x in given))
    return with_values(staged.to(call.result_dtype), values)


with_winners: Any = define(
    f"filter_with_winners({_SCHEMA}) -> (Tensor, Tensor)",
    _compute_with_winners,
    _fake_with_winners,
    lambda *given: (with_winners(*_with_batch(*given)), (0, 0)),
    _WithWinners.autograd,
)
values_only: Any = define(
    f"morphology({_SCHEMA}) -> Tensor",
    _compute_values,
    _fake_values,
    lambda *given: (values_only(*_with_batch(*given)), 0),
    _differentiate_values,
)


def filter_tensors(name: str, value: Any, given: Arguments, output: Any, omits_nan: bool) -> Tensor:
    """A compiler traces this function, so it reads no tensor's numbers."""
    if arguments.is_array(output):
        raise ValueError(
            "output cannot be an array where PyTorch differentiates, transforms or traces the call; "
            "use the returned tensor, or pass input.detach(), or call under torch.no_grad()"
        )
    beside = next(x for x in (value, given.structure, given.footprint) if isinstance(x, Tensor))
    image, host = as_tensor(value, "input", beside.device), torch.device("cpu")
    structure = None if given.structure is None else as_tensor(given.structure, "structure", host)
    footprint = None if given.footprint is None else as_tensor(given.footprint, "footprint", host).detach()
    axes = list(arguments.parse_axes(given.axes, image.ndim))
    size = None
    if structure is None and footprint is None:
        size = [int(width) for width in arguments.per_axis(given.size, "size", len(axes))]
    mode = (
        given.mode if isinstance(given.mode, str) else "".join([f"{axis_mode}," for axis_mode in given.mode])
    )
    cval = given.cval if isinstance(given.cval, int) else float(given.cval)
    dtype = heeded_output(name, output)
    if dtype is not None and not isinstance(dtype, torch.dtype):
        dtype = getattr(torch, parse_dtype(dtype).name)
    origin = arguments.parse_origins(given.origin, len(axes))
    return values_only(image, structure, footprint, name, size, mode, cval, origin, axes, 0, dtype, omits_nan)
