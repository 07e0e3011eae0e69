"""What a method may ask of a back end. Beyond this it uses `xp`, the NumPy-like namespace."""

from collections.abc import Callable, Iterator, Sequence
from enum import Enum
from typing import Any, NamedTuple, Protocol

from gpumaxconv._backends.contours import Contour, Rung
from gpumaxconv._backends.pyramid import HeadStart, Layout, Search
from gpumaxconv._backends.trellis import Moves
from gpumaxconv._frame import Frame
from gpumaxconv._problem import Problem, Result
from gpumaxconv._types import Array, Box, Shape


class Costs(NamedTuple):
    """The planner's constants, in seconds."""

    pass_call: float  # An elementwise pass over an array,
    pass_entry: float  # plus this for each entry.
    fft_entry: float  # One FFT convolution, per padded entry.
    trellis_pairs: (
        float  # Not seconds: up to this many pairs a step, Viterbi's time loop stays in one kernel.
    )


class Sight(Enum):
    """What a look at the pairs of a few outputs shows."""

    CLUSTERED = "best in one place"
    SCATTERED = "best in scattered places"
    SPARSE = "mostly absent"
    CROWDED = "too nearly tied to rule out"


class Transform(Protocol):
    """Real FFTs of zero-padded tensors, for convolution. It owns its plans."""

    def forward(self, tensors: Array) -> Array:
        """From (rows, *shape) to (rows, n) spectra, in an order that only `inverse` understands."""

    def inverse(self, spectra: Array, window: Box) -> Array:
        """That box of each row's tensor. It uses up `spectra`."""


class Backend(Protocol):
    name: str
    xp: Any
    costs: Costs
    longest_transform: int
    # Judges a row of three outputs, and gives the share of its usual time that `direct` would take.
    # None where reading the data would cost more than it can save.
    look: Callable[[Problem], tuple[Sight, float]] | None

    def take(self, array: Array) -> Array:
        """A host or device array as one of this back end's."""

    def free_memory(self) -> int: ...

    def concurrently(self, tasks: Sequence[Callable[[], Any]], seconds: float) -> list[Any]:
        """The results of independent tasks, which may take `seconds` in all on one CPU core."""

    def ahead(self, tasks: Sequence[Callable[[], object]]) -> Iterator[int]:
        """Each task's number once it is done, in order. Later ones may run while the caller works."""

    def direct_seconds(self, frame: Frame, dtype: Any, indices: bool) -> float: ...

    def search_seconds(self, item: Frame, indices: bool, sight: Sight) -> float: ...

    def direct(self, problem: Problem) -> Result:
        """Evaluate every pair."""

    def head_start(
        self,
        problem: Problem,
        operands: tuple[Array, Array],
        scores: list[Array],
        layout: Layout,
        limits: Array,
    ) -> HeadStart:
        """Any steps before the search that pay here. They may tilt `scores` and widen `limits`."""

    def fit_pyramids(self, search: Search) -> None:
        """Fill in the upper levels from the entries."""

    def search(self, search: Search, start: HeadStart, may_give_way: bool) -> list[Box]:
        """Complete `start.result`, but for the returned boxes, where searching does not pay."""

    def transform(self, padded: Shape, least_length: int) -> Transform:
        """Its period is at least `padded` on each axis, or at least `least_length` if it is flattened."""

    def powers(self, logs: Array, exponent: float) -> tuple[Array, Array]:
        """exp(exponent * logs) for (rows, n) logs <= 0, and each row's 2-norm."""

    def project(self, rung: Rung) -> Contour:
        """Estimate the pending outputs that are stable on this rung, and mark them fresh."""

    def settle(self, rung: Rung, lines: Array) -> None:
        """Correct the fresh outputs by each item's line (x, y, slope), clip them and mark them done.

        The line maps exp(estimate), raised to the rung's exponent where that is below 1.
        """

    def exact_at(self, a: Array, b: Array, item: Frame, outputs: Array) -> Array:
        """Max-plus values of (1 or items, n) float64 operands at flat outputs of the batch; -inf at -1."""

    def advance(self, moves: Moves, scores: Array, carry: Array, keep_messages: bool, prune: bool) -> None:
        """Run the Viterbi recursion in place over (items, steps, states). See trellis.py."""

    def backtrack(self, moves: Moves, scores: Array, path: Array, following: Array) -> None:
        """Fill (items, steps) `path` with the best states before `following`, or before the end at -1."""
