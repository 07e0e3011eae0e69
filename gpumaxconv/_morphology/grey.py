"""What each grey function is made of, and how a call becomes an operation."""

from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._core.advice import warn
from gpumaxconv._core.types import Shape
from gpumaxconv._morphology.arguments import Arguments, is_array, make_element
from gpumaxconv._morphology.arithmetic import (
    accumulator_dtype,
    native_dtype,
    with_harmless_cval,
    with_scipys_rounding,
)
from gpumaxconv._morphology.element import Element, folded
from gpumaxconv._morphology.evaluation import NaNAdvice
from gpumaxconv._morphology.operations import Gradient, Laplace, Operation, TopHat


class Stage(NamedTuple):
    greatest: bool
    reflected: bool


class Recipe(NamedTuple):
    kind: type[Operation]
    stages: tuple[Stage, ...]
    ignored: str = "np.nan"  # A value that the function leaves out.

    @property
    def masked_mend(self) -> str:
        policy = ", with nan_policy='omit'" if self.ignored == "np.nan" else ""
        return f".astype(float).filled({self.ignored}){policy}"


_DILATION, _EROSION = Stage(greatest=True, reflected=True), Stage(greatest=False, reflected=False)
RECIPES = {
    "maximum": Recipe(Operation, (Stage(greatest=True, reflected=False),), "-np.inf"),
    "minimum": Recipe(Operation, (_EROSION,), "np.inf"),
    "dilation": Recipe(Operation, (_DILATION,), "-np.inf"),
    "erosion": Recipe(Operation, (_EROSION,), "np.inf"),
    "opening": Recipe(Operation, (_EROSION, _DILATION)),
    "closing": Recipe(Operation, (_DILATION, _EROSION)),
    "white": Recipe(TopHat, (_EROSION, _DILATION)),
    "black": Recipe(TopHat, (_DILATION, _EROSION)),
    "gradient": Recipe(Gradient, (_DILATION, _EROSION)),
    "laplace": Recipe(Laplace, (_DILATION, _EROSION)),
}
_NAN_POLICIES = "raise", "omit"
NAN_ADVICE = NaNAdvice("input", "pass nan_policy='omit' to leave NaN out, or replace it with a number")


def check_call(name: str, given: Arguments, nan_policy: Any) -> None:
    if not isinstance(nan_policy, str) or nan_policy not in _NAN_POLICIES:
        raise ValueError(f"nan_policy must be one of {_NAN_POLICIES}; got {nan_policy!r}")
    if given.size is None and given.footprint is None and given.structure is None:
        if name in ("maximum", "minimum"):
            raise RuntimeError("no footprint provided; pass size or footprint")
        raise ValueError("size, footprint, or structure must be specified")
    if given.size is not None and given.footprint is not None:
        warn("ignoring size because footprint is set")


def _check_difference(recipe: Recipe, image: np.dtype[Any], result: np.dtype[Any]) -> None:
    is_boolean_tophat = recipe.kind is TopHat and image.kind == "b"
    if result.kind == "b" and not is_boolean_tophat:
        raise TypeError("booleans cannot be subtracted; pass input.astype('int8'), and no boolean output")
    if image.kind == "f" and result.kind != "f":
        raise TypeError(f"a difference of floats cannot be cast to {result}; pass a float output")


def _check_weights(element: Element, accumulator: np.dtype[Any]) -> None:
    if accumulator.kind == "b" and element.weights is not None and (abs(element.weights) == np.inf).any():
        raise ValueError(
            "structure holds an infinite weight, which a boolean result cannot hold; "
            "leave those entries out with footprint=np.isfinite(structure), or pass input.astype(float)"
        )


def _overflow_hint(element: Element) -> str:
    """SciPy's binary functions call their footprint a structure."""
    if element.weights is None or not set(abs(element.weights).ravel().tolist()) <= {0, 1}:
        return ""
    return ". A structure's entries are added to the image: if it is only a shape, pass it as footprint="


def prepared(element: Element, accumulator: np.dtype[Any], result: np.dtype[Any]) -> Element:
    element = with_scipys_rounding(element, accumulator, result)
    # Sums of bytes wrap, so the greatest of some weights cannot stand for the others.
    return element if accumulator.kind == "b" and element.weights is not None else folded(element)


def make_operation(
    name: str, given: Arguments, shape: Shape, image: np.dtype[Any], result: np.dtype[Any], omits_nan: bool
) -> Operation:
    recipe = RECIPES[name]
    *earlier, last = (make_element(given, shape, *stage) for stage in recipe.stages)
    if recipe.kind.subtracts:
        _check_difference(recipe, image, result)
    if not earlier:
        last = with_harmless_cval(last, image)
    accumulator = accumulator_dtype(native_dtype(image), result, last)
    _check_weights(last, accumulator)
    elements = (
        *(prepared(element, accumulator, accumulator) for element in earlier),
        prepared(last, accumulator, result),
    )
    return recipe.kind(elements, accumulator, result, omits_nan, _overflow_hint(last))


def heeded_output(name: str, output: Any) -> Any:
    """SciPy's gradient and Laplacian heed an array as output, but not a dtype."""
    return None if issubclass(RECIPES[name].kind, Gradient) and not is_array(output) else output
