"""The CPU's kernels, gathered behind the back-end protocol."""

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
from gpumaxconv._backends.cpu.llvm.tiles import REGISTER_BYTES
from gpumaxconv._backends.cpu.search import cells, launch, listing, planes, survey
from gpumaxconv._backends.plain.backend import OnHost
from gpumaxconv._core.types import Shape


class NumpyBackend(OnHost):
    concurrently = staticmethod(pool.concurrently)
    ahead = staticmethod(pool.ahead)
    direct_seconds = staticmethod(costs.direct_seconds)
    direct_bytes = staticmethod(direct.scratch_bytes)
    direct = staticmethod(direct.direct)
    filter_bytes = staticmethod(flat.filter_bytes)
    filter_flat = staticmethod(flat.filter_flat)
    filter_taps = staticmethod(taps.filter_taps)
    spread = staticmethod(spread.spread)
    scan_lines = staticmethod(distances.scan_lines)
    envelope_lines = staticmethod(distances.envelope_lines)
    gather_along = staticmethod(index_maps.gather_along)
    scatter_along = staticmethod(index_maps.scatter_along)
    fold_sparse = staticmethod(sparse.fold_sparse)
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
    logarithms = staticmethod(trellis.logarithms)
    prepare_moves = staticmethod(trellis.prepare_moves)
    advance = staticmethod(trellis.advance)
    backtrack = staticmethod(trellis.backtrack)
    costs = costs.COSTS

    def description(self) -> str:
        from llvmlite.binding import get_host_cpu_name

        return f"{get_host_cpu_name()}, {8 * REGISTER_BYTES}-bit vectors, {self.threads()} threads"

    def transform(self, padded: Shape, least_length: int) -> protocol.Transform:
        # Importing scipy.fft takes longer than most exact calls.
        from gpumaxconv._backends.cpu.fft import choose_transform

        return choose_transform(padded, least_length)
