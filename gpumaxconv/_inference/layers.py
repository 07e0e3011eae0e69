"""The nodes of a convolution tree, and the passes up and down them."""

import math
import operator
from typing import NamedTuple

import numpy as np

from gpumaxconv._backends.protocol import Backend
from gpumaxconv._engine import execute
from gpumaxconv._frame import Frame
from gpumaxconv._inference.domain import Domain
from gpumaxconv._job import internal_job
from gpumaxconv._options import Method
from gpumaxconv._problem import Goal
from gpumaxconv._progress import progress
from gpumaxconv._scale.memory import require_room
from gpumaxconv._types import Array, Shape


class Layers(NamedTuple):
    """Each layer holds the convolutions of the pairs below it, and passes an odd one out upward.

    Positions count from the least possible sum of a node's variables, so one `room` limits them all.
    """

    layers: list[list[Array]]
    domain: Domain
    method: Method
    backend: Backend

    def convolve(self, a: Array, b: Array, start: Shape, shape: Shape) -> Array:
        frame = Frame(a.shape, b.shape, start, shape, (False,) * a.ndim, (0,) * a.ndim)
        job = internal_job(a, b, frame, Goal(self.domain.plus), self.method)
        return self.backend.take(execute(job, self.backend).values)

    def grow(self, room: Shape) -> None:
        def join(a: Array, b: Array) -> Array:
            shape = tuple(min(m + n - 1, most) for m, n, most in zip(a.shape, b.shape, room, strict=True))
            require_room(math.prod(shape) * a.itemsize, self.backend.name == "cupy")
            return self.convolve(a, b, (0,) * a.ndim, shape)

        with progress(math.ceil(math.log2(len(self.layers[0]))), "tree") as advance:
            while len(below := self.layers[-1]) > 1:
                self.layers.append([])
                for first in range(0, len(below), 2):
                    pair = below[first : first + 2]
                    self.layers[-1].append(join(*pair) if len(pair) == 2 else pair[0])
                    advance(len(pair) / len(below))

    def combine(self, a: Array, b: Array) -> Array:
        with np.errstate(over="ignore", under="ignore"):
            return a + b if self.domain.plus else a * b

    def split(self, total: Shape) -> list[Shape]:
        """The leaves' positions in the best way to make a feasible total."""

        def split_pair(left: Array, right: Array, total: Shape) -> list[Shape]:
            axes = zip(total, left.shape, right.shape, strict=True)
            box = tuple(slice(max(0, t - n + 1), min(m, t + 1)) for t, m, n in axes)
            partners = tuple(
                slice(t - part.stop + 1, t - part.start + 1) for t, part in zip(total, box, strict=True)
            )
            pairs = self.combine(left[box], self.backend.xp.flip(right[partners]))
            best = np.unravel_index(int(pairs.argmax()), pairs.shape)
            own = tuple(part.start + int(i) for part, i in zip(box, best, strict=True))
            return [own, tuple(map(operator.sub, total, own))]

        totals = [total]
        for layer in reversed(self.layers[:-1]):
            pairs = ((layer[2 * k : 2 * k + 2], total) for k, total in enumerate(totals))
            totals = [x for pair, t in pairs for x in (split_pair(pair[0], pair[1], t) if pair[1:] else [t])]
        return totals

    def descend(self, evidence: Array) -> list[Array]:
        """Each leaf's max-marginal, given scores on the root."""

        def message(parent: Array, own: Array, sibling: Array) -> Array:
            start = tuple(length - 1 for length in sibling.shape)
            return self.convolve(parent, self.backend.xp.flip(sibling), start, own.shape)

        messages = [evidence]
        with progress(len(self.layers) - 1, "tree") as advance:
            for layer in reversed(self.layers[:-1]):
                messages = [
                    message(messages[k // 2], node, layer[k ^ 1]) if k ^ 1 < len(layer) else messages[k // 2]
                    for k, node in enumerate(layer)
                ]
                advance(1)
        return [self.combine(*pair) for pair in zip(self.layers[0], messages, strict=True)]
