"""What a method may ask of a back end: a protocol for each family of kernels, and `xp` for array code."""

from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from gpumaxconv._backends.tables.cells import CellGrid, Cells, Listing
from gpumaxconv._backends.tables.contours import Contour, Exponents
from gpumaxconv._backends.tables.distances import Lines
from gpumaxconv._backends.tables.index_maps import IndexMap
from gpumaxconv._backends.tables.probes import Probes
from gpumaxconv._backends.tables.pyramid import Groups, Search, Store, Tables
from gpumaxconv._backends.tables.shifts import Entries, FlatFilter, Front
from gpumaxconv._backends.tables.sums import LineLayout, Tilted
from gpumaxconv._backends.tables.survivors import Arrivals, Steps
from gpumaxconv._backends.tables.taps import Taps, Window
from gpumaxconv._backends.tables.trellis import Chunk, Moves
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.problem import Problem, Result
from gpumaxconv._core.semiring import Extremes
from gpumaxconv._core.types import Array, Box, Shape


class Costs(NamedTuple):
    """The planner's constants, in seconds."""

    pass_call: float  # An elementwise pass over an array,
    pass_entry: float  # plus this for each entry.
    fft_entry: float  # One FFT convolution, per padded entry.
    term: float  # Per pair of `sum_lines`.
    shifted_byte: float  # Per byte of each shifted copy that `filter_flat` or `fold_sparse` reads.
    wait: float  # Until the host can read a result.
    sample: float  # Reading a few entries on the host, and judging them.
    move: float  # Per state and move of a Viterbi step.
    visit: float  # Per cell and offset of a front.
    floods: bool  # Not seconds: whether a front that may flood is always quicker than further passes.
    index_map: float  # Per output that is gathered or scattered along an index map.
    envelope_entry: float  # Per entry of a distance transform's pass,
    envelope_lines: int  # Not seconds: which is shared among up to so many lines.
    uneven_listing: (
        int  # Not seconds: from this many weights, a listing pays even on noise whose level varies.
    )
    sequences: int  # Not seconds: how many Viterbi sequences it takes to keep the back end busy.
    trellis_pairs: float  # Not seconds: up to this many pairs a step, Viterbi uses `advance`.


class Pattern(Enum):
    """How the pairs of a few outputs are distributed."""

    CLUSTERED = "best in one place"
    SCATTERED = "best in scattered places"
    SPARSE = "mostly absent"
    CROWDED = "too nearly tied to rule out"


class Streams(Enum):
    """Whose current stream a call works on. Beside a tensor, it is ordered with the other library's."""

    CUPY = auto()
    PYTORCH = auto()
    CUPY_BESIDE_PYTORCH = auto()


class Compiling(NamedTuple):
    """What stands between a family of kernels and its first use."""

    seconds: float
    forgone: float  # The seconds that its lack has cost so far, in any process.
    forgo: Callable[[float], None]  # Adds to those.

    def is_repaid(self, saving: float) -> bool:
        return self.forgone + saving >= self.seconds


class Transform(Protocol):
    """Real FFTs of zero-padded tensors, for convolution. It owns its plans."""

    def forward(self, tensors: Array) -> Array:
        """From (rows, *shape) to (rows, n) spectra, in an order that only `inverse` understands."""

    def inverse(self, spectra: Array, window: Box) -> Array:
        """That box of each row's tensor. It uses up `spectra`."""


class Arrays(Protocol):
    """What every family has."""

    name: str
    xp: Any
    flushes_subnormals: bool  # Of float32, to zero.
    overhead_bytes: int  # Of its memory, which Python's own objects and NumPy's buffers take in any call.
    block_entries: int  # A block of so many entries repays the work around it.
    cached_entries: int  # Array code is quickest on blocks of so many entries.
    search_entries: int  # Items are searched in groups of about so many entries.
    costs: Costs
    longest_transform: int

    def has_compiled(self, family: str) -> bool:
        """Whether a first call of this family of kernels would be spared a long compilation."""

    def note_compiled(self, family: str) -> None: ...

    def compiling(self, family: str, dtype: Any, indices: bool) -> Compiling | None:
        """None if a solver's kernels are ready, or were priced when the back end was chosen."""

    def description(self) -> str: ...

    def threads(self) -> int:
        """How many CPU threads would run its kernels now."""

    def serial_seconds(self, items: int, seconds: float) -> float:
        """Of one step in a recursion on so few items, if it would take `seconds` on a busy back end."""

    def take(self, array: Array, dtype: Any = None) -> Array:
        """A host or device array as one of this back end's. It may convert to `dtype` on the way."""

    def gather(self, table: Array, rows: Array, out: Array) -> None:
        """`out[...] = table[rows]`, for rows that are known to be in range."""

    def free_memory(self) -> int: ...

    def extremes(self, arrays: Sequence[Array]) -> list[Extremes]:
        """Of arrays with any strides and dtype. One of an array's two is NaN if any entry is."""

    def concurrently(self, tasks: Sequence[Callable[[], Any]], seconds: float) -> list[Any]:
        """The results of independent tasks, which may take `seconds` in all on one CPU core."""

    def ahead(self, tasks: Sequence[Callable[[], object]]) -> Iterator[int]:
        """Each task's number once it is done, in order. Later ones may run while the caller works."""


class DirectKernels(Arrays, Protocol):
    """Every pair."""

    def direct_seconds(self, frame: Frame, dtype: Any, indices: bool, density: float = 1.0) -> float:
        """`density` is the share of the operands' entries that are present."""

    def first_direct_seconds(self, frame: Frame, dtype: Any, indices: bool) -> float:
        """What it would take now, whether or not its kernel is compiled."""

    def direct_bytes(self, frame: Frame, dtype: Any, indices: bool) -> int: ...

    def direct(self, problem: Problem) -> Result: ...


class ShiftKernels(Arrays, Protocol):
    """Flat and sparse operands. See tables/shifts.py."""

    filter_side: int  # About the most that a flat filter's tile spans on each axis.

    def filter_bytes(self, shape: Shape, span: Shape, itemsize: int) -> int: ...

    def filter_flat(self, job: FlatFilter, image: Array, out: Array, fill: Any) -> Any:
        """On C-contiguous arrays. Returns whether it read a NaN, which `bool` may have to wait for."""

    def takes_window(self, shape: Shape, span: Shape, taps: int) -> bool:
        """Whether `filter_window` takes these outputs, and is quicker than the general way."""

    def filter_window(self, window: Window, image: Array, fill: Any) -> tuple[Array, Any]:
        """A new array, and for sums whether it read a NaN. See tables/taps.py."""

    def spread(self, front: Front, most_steps: int, most_cells: int) -> None:
        """Take steps until the front is empty or has taken the most. It may pause after so many cells."""

    def fold_sparse(
        self, source: Array, states: Array, entries: Entries, plus: bool, partners: Array | None = None
    ) -> Array | None:
        """Convolve with each factor in turn. After factor f, the total is in states[f % len(states)].

        `partners` has an array of the states' shape for each factor, the last factor's first. With it, this
        returns on the host each entry's best pair of its partner and the total that the entry shifts.
        """


class DistanceKernels(Arrays, Protocol):
    """See tables/distances.py."""

    def measure_distances(self, image: Array, passes: Sequence[Lines], room: int) -> None:
        """With so many bytes of scratch. The C-order image holds bytes, or is the squares themselves."""

    def envelope_lines(self, lines: Lines, room: int) -> None:
        """One pass, on the values that the lines hold."""


class IndexMapKernels(Arrays, Protocol):
    """On flat arrays. See tables/index_maps.py."""

    def gather_along(self, index_map: IndexMap, winners: Array, operand: Array) -> Array:
        """Each output's entry of the operand, or 0 if it leads to none."""

    def scatter_along(self, index_map: IndexMap, winners: Array, terms: Array, size: int) -> Array:
        """For each entry of an operand of this size, the sum of the terms of the outputs that lead to it."""


class SearchKernels(Arrays, Protocol):
    """The pruned search. See tables/cells.py and tables/pyramid.py."""

    def search_seconds(self, frame: Frame, indices: bool, pattern: Pattern) -> float: ...

    def steps_per_pair(self, dtype: Any, indices: bool, rank: int) -> float:
        """The search's steps that take as long as one pair does in `direct`."""

    def score_entries(self, tables: Tables, plus: bool) -> Array:
        """Fill in the heights from the tops. Returns the greatest size of each item's present scores."""

    def survey(self, sides: tuple[Tables, Tables], probes: Probes, magnitudes: Array) -> Array:
        """[item, finding]. See probes.py."""

    def subtract_planes(self, tables: Tables, store: Store, planes: Array) -> tuple[Array, Array]:
        """From the entries' scores. The host's `planes` hold each item's slopes, and then its offset.

        Returns the sums [item, part, sum] of probes.py over what is left, and its magnitudes.
        """

    def sort_cells(self, tables: Tables, store: Store, grid: CellGrid, with_keys: bool) -> Cells: ...

    def fit_thresholds(self, listing: Listing, wanted: Array) -> Array:
        """[item, diagonal]: a score with about the wanted number of pairs above it; inf for none."""

    def scatter_pairs(self, listing: Listing, thresholds: Array, result: Result) -> None:
        """Improve the outputs of the cut's frame by exactly the pairs above their diagonal's threshold."""

    def fit_pyramids(self, search: Search) -> None:
        """Fill in the upper levels, and the maxima."""

    def search_tiles(self, search: Search, groups: Groups) -> Array:
        """Improve the search's result. Returns each group's tally."""


class PnormKernels(Arrays, Protocol):
    """The p-norm methods. See tables/contours.py."""

    def transform(self, padded: Shape, least_length: int) -> Transform:
        """Its period is at least `padded` on each axis, or at least `least_length` if it is flattened."""

    def powers(self, logs: Array, exponent: float) -> tuple[Array, Array]:
        """exp(exponent * logs) for (rows, n) logs <= 0, and each row's 2-norm."""

    def project(self, exponents: Exponents) -> Contour:
        """Estimate each pending output on the first exponent where it is stable, and mark it fresh."""

    def settle(self, exponents: Exponents, ends: Array, exact: Array, taken: Array) -> None:
        """Correct the fresh outputs, clip them and mark them done, or pending if their row is not `taken`.

        A row's correction is the line that maps its `ends`, as in a `Contour`, to their `exact` values. It
        acts on exp(estimate), raised to the exponent's exponent where that is below 1.
        """

    def exact_at(self, a: Array, b: Array, item: Frame, outputs: Array) -> Array:
        """Max-plus values of (1 or items, n) float64 operands at flat outputs of the batch; -inf at -1."""


class SumKernels(Arrays, Protocol):
    """Sums in logarithms, all in float64. See tables/sums.py."""

    def sum_lines(self, signal: Array, weights: Array, layout: LineLayout) -> Array:
        """[item, position]. Each operand has a row for each item, or one for all."""

    def tilted_tops(self, blocks: Tilted) -> Array:
        """Each block's greatest entry."""

    def tilted_blocks(self, blocks: Tilted, shifts: Array) -> Array:
        """[block, *shape], each plus its host shift."""

    def add_tilted(
        self, blocks: Tilted, shifts: Array, parts: Array, noise: Array | None, sums: Array
    ) -> None:
        """Add `parts`, times exp of `tilted_blocks`, to sums[0], which is laid out as the blocks' array is.

        Each block's `noise` is added to sums[1] in the same way. Without it, `parts` are logarithms.
        """


class TrellisKernels(Arrays, Protocol):
    """Hidden Markov models. See tables/trellis.py."""

    def logarithms(self, values: Array, out: Array) -> None:
        """Of valid probabilities, into float64 `out`, whose items are each contiguous."""

    def prepare_moves(self, moves: Moves, prune: bool, sums: bool) -> Any:
        """Host tables as `advance` and `backtrack` take them. With `prune`, hopeless moves may be skipped."""

    def advance(self, moves: Any, chunk: Chunk, carry: Array, keep_messages: bool) -> None:
        """Run the recursion in place."""

    def backtrack(self, moves: Any, chunk: Chunk, path: Array, following: Array) -> None:
        """Fill (items, steps) `path` with the best states before `following`, or before the end at -1."""


class Backend(
    DirectKernels,
    ShiftKernels,
    DistanceKernels,
    IndexMapKernels,
    SearchKernels,
    PnormKernels,
    SumKernels,
    TrellisKernels,
    Protocol,
):
    """For the planners, and for methods that mix families."""


class HostBackend(Backend, Protocol):
    """What only the CPU has."""

    def compile_at_once(self) -> None:
        """From now on, never let NumPy stand in for a kernel."""

    def cache_folder(self) -> Path | None:
        """Where new kernels are kept, if anywhere."""

    def filter_taps(self, taps: Taps, image: Array, out: Array) -> bool:
        """From float64 into flat float64. Returns whether it met NaN, and gave up. See tables/taps.py."""

    def trace_survivors(self, moves: Moves, steps: Steps, arrivals: Arrivals) -> int:
        """Returns the first row that is still undecided, or -1 at a bad step. See tables/survivors.py."""
