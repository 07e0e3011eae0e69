"""Each operation maps a box of outputs to their values, so that any of them runs in blocks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from gpumaxconv._core.arrays import namespace
from gpumaxconv._core.forks import cached_property
from gpumaxconv._core.slabs import slabs
from gpumaxconv._core.types import Array, Box, Shape
from gpumaxconv._methods.chords import SHORT_ROW
from gpumaxconv._morphology.arithmetic import converted, float_sum, whole_sum
from gpumaxconv._morphology.element import Element
from gpumaxconv._morphology.layout import SHORT_AXIS, long_rows_order
from gpumaxconv._morphology.windows import Image, filtered

_LEAST_LONE_ROW = 8


@dataclass(frozen=True, eq=False)
class Operation:
    """One filter, or several in turn."""

    elements: tuple[Element, ...]
    accumulator: np.dtype[Any]  # The type whose arithmetic is followed.
    dtype: np.dtype[Any]  # The result's.
    omits_nan: bool = False
    overflow_hint: str = ""
    subtracts: ClassVar[bool] = False

    def reach(self, axis: int) -> tuple[int, int]:
        """How far before and after an output its windows go."""
        before = sum(-element.first[axis] for element in self.elements)
        return before, sum(element.span[axis] - 1 for element in self.elements) - before

    def needs(self, axis: int, part: slice) -> Array:
        """The positions along an axis that these outputs depend on."""
        positions = np.arange(part.start, part.stop)
        for element in reversed(self.elements):
            runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
            margin, span, length = element.boundary.margins[axis], element.span[axis], element.shape[axis]
            reached = np.concatenate(
                [margin.sources(slice(run[0], run[-1] + 1), span, length) for run in runs]
            )
            positions = np.union1d(positions, reached[reached >= 0])
        return positions

    @cached_property
    def with_long_rows(self) -> tuple[Shape, "Operation"] | None:
        """An order of the axes that suits the kernels better, and this operation in it."""
        shape = self.elements[0].shape
        order = long_rows_order(shape)
        # An axis that no window spans, as of a pixel's colours, simply lengthens the rows before it.
        has_colours = order is not None and 1 < shape[-1] <= SHORT_ROW and not any(self.reach(len(shape) - 1))
        if has_colours and shape[-2] * shape[-1] >= SHORT_AXIS:
            return None
        # Rows that are filtered each on its own have no halo of other rows to pay for.
        if (
            order
            and shape[-1] >= _LEAST_LONE_ROW
            and not any(any(self.reach(k)) for k in range(len(shape) - 1))
        ):
            return None
        # Under SciPy's rules, a boolean result depends on which tap comes first.
        is_ordered = self.accumulator.kind == "b" and any(x.weights is not None for x in self.elements)
        if order is None or is_ordered:
            return None
        return order, replace(self, elements=tuple(element.transposed(order) for element in self.elements))

    @property
    def extra_bytes(self) -> int:
        """Per entry, beyond what its filters take."""
        return 0

    @property
    def repeats(self) -> int:
        """How many times its filters are expected to run."""
        return 1

    @property
    def branches(self) -> tuple[tuple[Element, ...], ...]:
        """Each filters the image by its elements in turn, and gives one term of the result."""
        return (self.elements,)

    def combined(self, terms: list[Array], read_image: Callable[[], Array]) -> Array:
        return converted(terms[0], self.dtype)

    def evaluate(self, image: Image, box: Box) -> Array:
        terms = [_in_turn(image, branch, box) for branch in self.branches]
        return self.finished(terms, partial(image.read, box))

    def finished(self, terms: list[Array], read_image: Callable[[], Array]) -> Array:
        try:
            return self.combined(terms, read_image)
        except OverflowError as error:
            raise OverflowError(f"{error}{self.overflow_hint}") from None

    def rounded(self, values: Array) -> Array:
        """SciPy stores one term of a difference in the output first, which rounds floats."""
        return converted(values, self.dtype) if self.accumulator.kind == "f" else values

    def signed_sum(self, added: list[Array], subtracted: list[Array]) -> Array:
        total = float_sum if self.accumulator.kind == "f" else whole_sum
        parts = list(slabs(added[0]))
        if len(parts) == 1:
            return total(added, subtracted, self.dtype)
        out = namespace(added[0]).empty(added[0].shape, self.dtype)
        for box in parts:
            out[box] = total([term[box] for term in added], [term[box] for term in subtracted], self.dtype)
        return out


def _in_turn(image: Image, elements: tuple[Element, ...], box: Box) -> Array:
    *earlier, last = elements
    for element in earlier:
        image = image._replace(read=partial(filtered, image, element))
    return filtered(image, last, box)


class TopHat(Operation):
    """The input less its opening, or its closing less the input."""

    subtracts = True

    def combined(self, terms: list[Array], read_image: Callable[[], Array]) -> Array:
        smoothed, original = self.rounded(terms[0]), read_image()
        if self.dtype.kind == "b":
            return converted(original, self.dtype) ^ converted(smoothed, self.dtype)
        is_closing = self.elements[0].greatest
        added, subtracted = (smoothed, original) if is_closing else (original, smoothed)
        return self.signed_sum([added], [subtracted])


class Gradient(Operation):
    """The dilation less the erosion."""

    subtracts = True

    @property
    def branches(self) -> tuple[tuple[Element, ...], ...]:
        return self.elements[:1], self.elements[1:]

    def combined(self, terms: list[Array], read_image: Callable[[], Array]) -> Array:
        dilated, eroded = terms
        return self.signed_sum([dilated], [self.rounded(eroded)])


class Laplace(Gradient):
    def combined(self, terms: list[Array], read_image: Callable[[], Array]) -> Array:
        dilated, eroded = terms
        original = read_image()
        return self.signed_sum([self.rounded(eroded), dilated], [original, original])
