"""The CPU's kernels, gathered behind the back-end protocol."""

import math
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from gpumaxconv._backends import protocol
from gpumaxconv._backends.cpu import costs, direct, pool
from gpumaxconv._backends.cpu.first_calls import Policy, account, may_defer, or_plain
from gpumaxconv._backends.cpu.kernel_cache import writable_folder
from gpumaxconv._backends.cpu.primitives import REGISTER_BYTES
from gpumaxconv._backends.cpu.signatures import variant_name
from gpumaxconv._backends.cpu.target import CPU_NAME
from gpumaxconv._backends.plain import direct as plain_direct
from gpumaxconv._backends.plain.backend import OnHost
from gpumaxconv._backends.plain.operations import OPERATIONS
from gpumaxconv._core.encoding import FLOAT64
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.types import Shape

# The one that shows whether a family is compiled.
_MAIN_KERNELS = {
    "direct": "direct_kernel.convolve_boxes",
    "search": "search.kernel.search_groups",
    "listing": "search.listing.scatter_diagonals",
    "filter": "flat_kernel.filter_tiles",
    "sparse": "sparse.fold_runs",
    "pnorm": "contours.project_parts",
}
_UNTYPED_FAMILIES = "listing", "pnorm"  # Their kernels begin with float64, whatever the call.


@cache
def _imported(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"{__package__}.{module}"), name)


class _InModule:
    """The function of the attribute's name, imported at its first use.

    Given a family of kernels, NumPy stands in for it until compiling them pays.
    """

    def __init__(self, module: str, family: str | None = None) -> None:
        self._module, self._family = module, family

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, backend: Any, _: type | None = None) -> Any:
        function = _imported(f"{self._module}.{self._name}")
        if self._family is not None:
            function = or_plain(function, *OPERATIONS[self._name], costs.COMPILE_SECONDS[self._family])
        setattr(backend, self._name, function)
        return function


class NumpyBackend(OnHost):
    concurrently = staticmethod(pool.concurrently)
    ahead = staticmethod(pool.ahead)
    direct_seconds = staticmethod(costs.direct_seconds)
    search_seconds = staticmethod(costs.search_seconds)
    steps_per_pair = staticmethod(costs.steps_per_pair)
    direct_bytes = staticmethod(direct.scratch_bytes)
    direct = _InModule("direct", "direct")
    filter_bytes = _InModule("flat")
    filter_flat = _InModule("flat", "filter")
    filter_taps = _InModule("taps", "small")
    spread = _InModule("spread", "small")
    measure_distances = _InModule("distances", "distances")
    envelope_lines = _InModule("distances", "distances")
    gather_along = _InModule("index_maps", "small")
    scatter_along = _InModule("index_maps", "small")
    fold_sparse = _InModule("sparse", "sparse")
    score_entries = _InModule("search.survey")
    subtract_planes = _InModule("search.survey")
    survey = _InModule("search.survey")
    sort_cells = _InModule("search.cells")
    fit_thresholds = _InModule("search.listing")
    scatter_pairs = _InModule("search.listing")
    fit_pyramids = _InModule("search.planes")
    search_tiles = _InModule("search.launch")
    powers = _InModule("contours", "small")
    project = _InModule("contours")
    settle = _InModule("contours")
    exact_at = _InModule("points")
    sum_lines = _InModule("sums", "sums")
    tilted_tops = _InModule("tilts")
    tilted_blocks = _InModule("tilts")
    add_tilted = _InModule("tilts")
    logarithms = _InModule("trellis", "small")
    prepare_moves = _InModule("trellis")
    advance = _InModule("trellis", "trellis")
    backtrack = _InModule("trellis", "small")
    trace_survivors = _InModule("survivors", "trellis")
    costs = costs.COSTS

    def description(self) -> str:
        return f"{CPU_NAME}, {8 * REGISTER_BYTES}-bit vectors, {self.threads()} threads"

    def compile_at_once(self) -> None:
        Policy.compiles_at_once = True

    def cache_folder(self) -> Path | None:
        return writable_folder()

    def compiling(self, family: str, dtype: Any, indices: bool) -> protocol.Compiling | None:
        kernel, is_typed = _imported(_MAIN_KERNELS[family]), family not in _UNTYPED_FAMILIES
        has_indices = indices or family not in ("direct", "search", "listing")
        variant = variant_name(dtype if is_typed else FLOAT64, has_indices)
        if kernel.is_cached(variant):
            return None
        lack = account(kernel, variant)
        return protocol.Compiling(
            costs.COMPILE_SECONDS[family], lack.forgone if may_defer() else math.inf, lack.add
        )

    def first_direct_seconds(self, frame: Frame, dtype: Any, indices: bool) -> float:
        warm, missing = self.direct_seconds(frame, dtype, indices), self.compiling("direct", dtype, indices)
        if missing is None:
            return warm
        plain = plain_direct.seconds(frame, indices)
        return plain if missing.forgone + plain < missing.seconds else missing.seconds + warm

    def transform(self, padded: Shape, least_length: int) -> protocol.Transform:
        # Importing scipy.fft takes longer than most exact calls.
        from gpumaxconv._backends.cpu.fft import choose_transform

        return choose_transform(padded, least_length)
