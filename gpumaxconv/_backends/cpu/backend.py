"""The CPU's kernels, gathered behind the back-end protocol."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpumaxconv._backends import protocol
from gpumaxconv._backends.cpu import (
    contours,
    costs,
    direct,
    distances,
    flat,
    index_maps,
    points,
    pool,
    sparse,
    spread,
    taps,
    trellis,
)
from gpumaxconv._backends.cpu.direct_kernel import convolve_boxes
from gpumaxconv._backends.cpu.first_calls import Policy, account, may_defer, or_plain
from gpumaxconv._backends.cpu.flat_kernel import filter_tiles
from gpumaxconv._backends.cpu.kernel_cache import writable_folder
from gpumaxconv._backends.cpu.primitives import REGISTER_BYTES
from gpumaxconv._backends.cpu.search import cells, launch, listing, planes, survey
from gpumaxconv._backends.cpu.search.kernel import search_groups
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
    "direct": convolve_boxes,
    "search": search_groups,
    "listing": listing.scatter_diagonals,
    "filter": filter_tiles,
    "sparse": sparse.fold_runs,
    "pnorm": contours.project_parts,
}


def _deferred(compiled: Callable[..., Any], name: str, family: str = "small") -> Any:
    plain, seconds = OPERATIONS[name]
    return staticmethod(or_plain(compiled, plain, seconds, costs.COMPILE_SECONDS[family]))


class NumpyBackend(OnHost):
    concurrently = staticmethod(pool.concurrently)
    ahead = staticmethod(pool.ahead)
    direct_seconds = staticmethod(costs.direct_seconds)
    direct_bytes = staticmethod(direct.scratch_bytes)
    direct = _deferred(direct.direct, "direct", "direct")
    filter_bytes = staticmethod(flat.filter_bytes)
    filter_flat = _deferred(flat.filter_flat, "filter_flat", "filter")
    filter_taps = _deferred(taps.filter_taps, "filter_taps")
    spread = _deferred(spread.spread, "spread")
    measure_distances = _deferred(distances.measure_distances, "measure_distances", "distances")
    gather_along = _deferred(index_maps.gather_along, "gather_along")
    scatter_along = _deferred(index_maps.scatter_along, "scatter_along")
    fold_sparse = _deferred(sparse.fold_sparse, "fold_sparse", "sparse")
    search_seconds = staticmethod(costs.search_seconds)
    steps_per_pair = staticmethod(costs.steps_per_pair)
    score_entries = staticmethod(survey.score_entries)
    subtract_planes = staticmethod(survey.subtract_planes)
    survey = staticmethod(survey.survey)
    sort_cells = staticmethod(cells.sort_cells)
    fit_thresholds = staticmethod(listing.fit_thresholds)
    scatter_pairs = staticmethod(listing.scatter_pairs)
    fit_pyramids = staticmethod(planes.fit_pyramids)
    search_tiles = staticmethod(launch.search_tiles)
    powers = staticmethod(contours.powers)
    project = staticmethod(contours.project)
    settle = staticmethod(contours.settle)
    exact_at = staticmethod(points.exact_at)
    logarithms = _deferred(trellis.logarithms, "logarithms")
    prepare_moves = staticmethod(trellis.prepare_moves)
    advance = _deferred(trellis.advance, "advance", "trellis")
    backtrack = _deferred(trellis.backtrack, "backtrack")
    costs = costs.COSTS

    def description(self) -> str:
        return f"{CPU_NAME}, {8 * REGISTER_BYTES}-bit vectors, {self.threads()} threads"

    def compile_at_once(self) -> None:
        Policy.compiles_at_once = True

    def cache_folder(self) -> Path | None:
        return writable_folder()

    def compiling(self, family: str, dtype: Any, indices: bool) -> protocol.Compiling | None:
        kernel = _MAIN_KERNELS[family]
        is_typed = family not in (
            "listing",
            "pnorm",
        )  # Those two kernels begin with float64 whatever the call.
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
