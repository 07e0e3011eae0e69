"""All that comes before the walk down the pyramids: tables, survey, slope and listing."""

import math

import numpy as np

from gpumaxconv._backends.protocol import Backend, SearchKernels
from gpumaxconv._backends.tables.pyramid import (
    LIMITS,
    MAGNITUDE,
    QUANTUM,
    SLACK,
    STAYS_LEVEL,
    Layout,
    Search,
    Store,
    Tables,
    without_phases,
)
from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.encoding import nothing
from gpumaxconv._core.problem import Objective, Result
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._methods.search import listing
from gpumaxconv._methods.search.envelope import LEVEL_ENOUGH, fit_envelope
from gpumaxconv._methods.search.scores import LARGEST_MAGNITUDE, slack
from gpumaxconv._methods.search.slope import fit_slope, remove_slope
from gpumaxconv._methods.search.steps import common_steps, whole_steps
from gpumaxconv._methods.search.survey import Survey, judge, make_probes, unknown

_LEAST_WAVY_WEIGHTS = 1 << 17  # With fewer, looking for waves would slow all smooth input noticeably.
_LEAST_PHASE_SHARE = 0.5  # Of the weights that a listing needs in all, it needs this many in each phase.


def _load(
    operand: Array, batch: Shape, store: Store, plus: bool, backend: SearchKernels
) -> tuple[Tables, Array]:
    """With each item's magnitude."""
    xp, items = backend.xp, math.prod(batch)
    top = xp.full((items, store.size), nothing(operand.dtype, plus), operand.dtype)
    store.operands(top, batch)[...] = operand
    heights = xp.empty(top.shape, "float64")
    slopes = xp.zeros((items, len(store.shape), store.upper), "float64")
    tables = Tables(top, heights, slopes)
    return tables, backend.score_entries(tables, plus)


def _survey(
    sides: tuple[Tables, Tables], layout: Layout, magnitudes: Array, backend: SearchKernels
) -> Survey:
    findings = to_host(backend.survey(sides, make_probes(layout), magnitudes))
    if findings[:, -1].max() >= math.log2(LARGEST_MAGNITUDE):  # Moments and thresholds could overflow.
        return unknown(len(findings), layout)
    return judge(findings[:, :-1], layout)


def _has_room_for_listing(layout: Layout) -> bool:
    weights, signal = (store.shape for store in layout.stores)
    full_size = math.prod(a + b for a, b in zip(weights, signal, strict=True))
    # A long period leaves each phase small cells, and visiting their pairs would cost more than `direct`.
    phase_entries = math.prod(without_phases(weights, layout.phases))
    has_enough = min(math.prod(weights), phase_entries / _LEAST_PHASE_SHARE) >= listing.LEAST_WEIGHTS
    return has_enough and full_size < listing.MOST_OUTPUTS


def _has_room_for_waves(layout: Layout) -> bool:
    return math.prod(layout.stores[0].shape) >= _LEAST_WAVY_WEIGHTS and _has_room_for_listing(layout)


def _slopes(
    sides: tuple[Tables, Tables], found: Survey, layout: Layout, backend: Backend
) -> tuple[Array, Array, Array]:
    """The slopes and offsets to take out, and each item's unevenness without them."""
    items = len(found.is_noisy)
    slopes, offsets = np.zeros((items, len(layout.axes))), np.zeros((2, items))
    unevenness = np.where(found.is_noisy & found.is_level, 0.0, np.inf)
    under_envelope = found.is_noisy & ~found.is_level & _has_room_for_listing(layout)
    if (is_plane := found.slopes.any(axis=1) & ~under_envelope).any():
        slopes, offsets = fit_slope(sides, layout, is_plane, backend)
    may_have_waves = ~found.is_noisy & ~is_plane & found.is_dense & _has_room_for_waves(layout)
    if (under_envelope | may_have_waves).any():
        envelope = fit_envelope(sides, layout, found.slopes, backend)
        slopes = np.where(under_envelope[:, None], envelope.slopes, slopes)
        offsets = np.where(under_envelope, envelope.offsets, offsets)
        # Many smooth crests of one height scatter the best entries, just as noise does.
        is_level = (envelope.unevenness < LEVEL_ENOUGH) & ~envelope.slopes.any(axis=1)
        has_waves = may_have_waves & is_level & envelope.has_gap
        unevenness = np.where(under_envelope | has_waves, envelope.unevenness, unevenness)
    return slopes, offsets, unevenness


def _fineness(found: Survey, unevenness: Array, layout: Layout, backend: Backend) -> int:
    """Of the listing, or 0 for none."""
    if not ((found.is_noisy | (unevenness < np.inf)).any() and _has_room_for_listing(layout)):
        return 0
    always_pays = math.prod(layout.stores[0].shape) >= backend.costs.uneven_listing
    return max(listing.fineness_for(float(unevenness.min()), layout), int(always_pays))


def prepare(
    operands: tuple[Array, Array],
    batch: Shape,
    layout: Layout,
    objective: Objective,
    result: Result,
    backend: Backend,
) -> Search:
    """The weights and the signal broadcast to the batch's shape. `result` is blank, as [item, *outputs]."""
    xp, dtype, items = backend.xp, operands[0].dtype, math.prod(batch)
    weights, weight_sizes = _load(operands[0], batch, layout.stores[0], objective.plus, backend)
    signal, signal_sizes = _load(operands[1], batch, layout.stores[1], objective.plus, backend)
    sides = weights, signal
    original = remaining = weight_sizes + signal_sizes
    found = _survey(sides, layout, original, backend) if objective.may_wait else unknown(items, layout)

    slopes, offsets, unevenness = _slopes(sides, found, layout, backend)
    known_limits = np.zeros((items, LIMITS))
    known_limits[:, STAYS_LEVEL] = found.is_noisy & found.is_dense & (unevenness < LEVEL_ENOUGH)
    limits = backend.take(known_limits)
    if objective.plus and found.is_stepped:
        limits[:, QUANTUM] = common_steps(sides, make_probes(layout), original, dtype)
    elif objective.plus and not objective.may_wait:
        limits[:, QUANTUM] = whole_steps(sides)
    tilt = xp.zeros((items, len(layout.axes) + 1), "float64")
    if slopes.any():
        tilt, removed, remaining = remove_slope(sides, layout, slopes, offsets, backend)
        original = original + removed
    limits[:, SLACK] = slack(objective, dtype, layout, original, remaining, xp)
    limits[:, MAGNITUDE] = remaining

    ceilings = xp.empty(0, "float64")
    if fineness := _fineness(found, unevenness, layout, backend):
        ceilings = listing.listing(sides, layout, fineness, objective, result, backend)
    search = Search(layout, weights, signal, limits, tilt, ceilings, result, objective)
    backend.fit_pyramids(search)
    return search
