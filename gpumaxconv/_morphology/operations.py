"""Each operation maps a box of outputs to their values, so that any of them runs in blocks."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from gpumaxconv._core.slabs import slabs
from gpumaxconv._core.types import Array, Box
from gpumaxconv._morphology.arithmetic import converted, float_sum, whole_sum
from gpumaxconv._morphology.element import Element
from gpumaxconv._morphology.windows import Image, filtered


@dataclass(frozen=True, eq=False)
class Operation:
    """One filter, or several in turn."""

    elements: tuple[Element, ...]
    summed: np.dtype[Any]  # The type whose arithmetic is followed.
    dtype: np.dtype[Any]  # The result's.
    omits_nan: bool = False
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

    @property
    def extra_bytes(self) -> int:
        """Per entry, beyond what its filters take."""
        return 0

    @property
    def repeats(self) -> int:
        """How many times its filters are expected to run."""
        return 1

    def in_turn(self, image: Image, box: Box) -> Array:
        *earlier, last = self.elements
        for element in earlier:
            image = image._replace(read=partial(filtered, image, element))
        return filtered(image, last, box)

    def evaluate(self, image: Image, box: Box) -> Array:
        return converted(self.in_turn(image, box), self.dtype)

    def rounded(self, values: Array) -> Array:
        """SciPy stores one term of a difference in the output first, which rounds floats."""
        return converted(values, self.dtype) if self.summed.kind == "f" else values

    def signed_sum(self, added: list[Array], subtracted: list[Array], image: Image) -> Array:
        total = float_sum if self.summed.kind == "f" else whole_sum
        out = image.backend.xp.empty(added[0].shape, self.dtype)
        for box in slabs(out):
            out[box] = total([term[box] for term in added], [term[box] for term in subtracted], self.dtype)
        return out


class TopHat(Operation):
    """The input less its opening, or its closing less the input."""

    subtracts = True

    def evaluate(self, image: Image, box: Box) -> Array:
        smoothed, own = self.rounded(self.in_turn(image, box)), image.read(box)
        if self.dtype.kind == "b":
            return converted(own, self.dtype) ^ converted(smoothed, self.dtype)
        is_closing = self.elements[0].greatest
        added, subtracted = (smoothed, own) if is_closing else (own, smoothed)
        return self.signed_sum([added], [subtracted], image)


class Gradient(Operation):
    subtracts = True

    def extremes(self, image: Image, box: Box) -> tuple[Array, Array]:
        dilation, erosion = self.elements
        return filtered(image, dilation, box), self.rounded(filtered(image, erosion, box))

    def evaluate(self, image: Image, box: Box) -> Array:
        high, low = self.extremes(image, box)
        return self.signed_sum([high], [low], image)


class Laplace(Gradient):
    def evaluate(self, image: Image, box: Box) -> Array:
        high, low = self.extremes(image, box)
        own = image.read(box)
        return self.signed_sum([low, high], [own, own], image)
