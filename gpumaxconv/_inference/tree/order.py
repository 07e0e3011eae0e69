"""The order of a tree's convolutions: balanced, then a chain of the sparse factors if that is faster."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends import selection
from gpumaxconv._backends.protocol import Backend, Pattern
from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.budget import users_budget
from gpumaxconv._core.encoding import FLOAT32, pair
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine.destination import beside
from gpumaxconv._engine.executor import Resources
from gpumaxconv._engine.memory import usable
from gpumaxconv._engine.placement import Placement, is_sent_to_flush, place, run_on
from gpumaxconv._engine.subnormals import FLUSHING, may_be_subnormal
from gpumaxconv._inference.tree.accuracy import Accuracy
from gpumaxconv._inference.tree.balanced import Balanced, round_frames
from gpumaxconv._inference.tree.chain import Chain, chain_reads
from gpumaxconv._inference.tree.domain import Domain
from gpumaxconv._inference.tree.factors import Factors
from gpumaxconv._inference.tree.rounds import Rounds, balanced_seconds, plan_rounds

# Fixed, so that the order, and with it a float's last bits, are the same on every back end.
_READ_SECONDS, _FACTOR_SECONDS = 1.5e-10, 4e-6
_SUMMED_READ_SECONDS = 2e-9  # On the scale of the rounds' times, which are also longer for sums.
_SPARSE_SHARE = 0.5
_NODE_TRANSFORMS = 20  # Of an approximation.
_CONVOLUTION_SHARE = 1 / 3
_LEAST_SHARE_BYTES = 1 << 18  # The engine's own overhead.


class Order(NamedTuple):
    rounds: Rounds | None
    chained: Array  # Factors.
    chain_reads: float
    room: Shape  # Positions count from the least possible sum, so this limits every node.


def chained_factors(counts: Array, extents: Array, room: Shape, read_seconds: float) -> Array:
    """A mask."""
    sparse = counts <= _SPARSE_SHARE * extents.prod(axis=1)
    if not sparse.any():
        return sparse
    # Each of them meets the total of all the others.
    sparse_extents = extents[sparse]
    sparse_extents[0] += (extents[~sparse] - 1).sum(axis=0)
    reads = chain_reads(counts[sparse], sparse_extents, room)
    seconds = read_seconds * reads + _FACTOR_SECONDS * len(sparse_extents)
    saved = balanced_seconds(extents, room) - (
        0.0 if sparse.all() else balanced_seconds(extents[~sparse], room)
    )
    return sparse & (seconds < saved)


def choose_order(factors: Factors, room: Shape, exact: bool, sums: bool) -> Order:
    counts, extents = np.diff(factors.starts), factors.per_factor(np.maximum, factors.positions) + 1
    in_chain = chained_factors(counts, extents, room, _SUMMED_READ_SECONDS if sums else _READ_SECONDS) & exact
    chained, others = np.flatnonzero(in_chain), np.flatnonzero(~in_chain)
    rounds = plan_rounds(extents[others], room) if len(others) else None
    if rounds is not None:
        rounds = rounds._replace(leaves=[others[members] for members in rounds.leaves])
    return Order(rounds, chained, chain_reads(counts[chained], extents[chained], room), room)


def _resources(backend: Backend) -> Resources:
    """For one convolution. Stored nodes and its operands take the rest of the budget."""
    return Resources(backend, users_budget().share(_CONVOLUTION_SHARE, _LEAST_SHARE_BYTES))


class Nodes:
    """All that a tree stores of its convolutions. It holds no back end, so that it can be copied."""

    def __init__(
        self,
        factors: Factors,
        order: Order,
        domain: Domain,
        accuracy: Accuracy,
        xp: Any,
        evidence: Array | None = None,
    ) -> None:
        """`evidence` is what `marginals` will be given, if that is known."""
        self._factors, self._order, self._domain, self._accuracy = factors, order, domain, accuracy
        placement = place("tree", xp, self._seconds, 2 * factors.values.nbytes)
        self._was_sent = is_sent_to_flush(placement, xp)
        if self.would_flush(factors.values) or (evidence is not None and self.would_flush(evidence)):
            placement, self._was_sent = Placement(selection.cpu(), FLUSHING), False
        run_on(placement, self._build)

    def would_flush(self, scores: Array) -> bool:
        """Whether these host scores could lose subnormal numbers on a GPU that the user did not choose."""
        return self._was_sent and self._domain.dtype == FLOAT32 and may_be_subnormal([scores], plus=True)

    def _seconds(self, backend: Backend) -> float:
        order, dtype, costs = self._order, self._domain.dtype, backend.costs
        factors = len(order.chained)
        each = 2 * order.chain_reads * dtype.itemsize * costs.shifted_byte / max(factors, 1)
        seconds = factors * (backend.serial_seconds(1, each) + costs.pass_call)
        for frame in round_frames(order.rounds) if order.rounds else ():
            searching = backend.search_seconds(frame, False, Pattern.CLUSTERED)
            seconds += min(backend.direct_seconds(frame, dtype, False), searching)
        if not self._accuracy.is_exact or self._domain.sums:
            seconds += _NODE_TRANSFORMS * len(self._factors.values) * costs.fft_entry
        return seconds

    def _build(self, backend: Backend) -> None:
        factors, (rounds, chained, _, room), domain = self._factors, self._order, self._domain
        stored = sum(map(math.prod, rounds.shapes)) if rounds else 0
        ample = 4 * domain.dtype.itemsize * (stored + len(chained) * math.prod(room))
        allowed = usable(users_budget(), backend, ample) // 2
        self._balanced = self._chain = None
        if rounds is not None:
            self._balanced = Balanced(
                factors, rounds, domain, self._accuracy, allowed // 2, _resources(backend)
            )
        unit = np.full((1,) * len(room), 0 if domain.plus else 1, domain.dtype)
        start = backend.take(unit) if self._balanced is None else self._balanced.root
        if len(chained):
            self._chain = Chain(factors, chained, start, room, domain, allowed, backend)
        root = start if self._chain is None else self._chain.root
        self.root, self._place = to_host(root), beside(root)

    def _backend(self) -> Backend:
        return selection.cpu(self._seconds) if self._place.xp is np else selection.require_gpu()

    def choose(self, total: Shape) -> Array:
        """[factor, axis]: the positions in the best way to make a feasible total."""
        positions = np.empty_like(self._factors.shapes)
        with self._place.activate():
            if self._chain is not None:
                total = self._chain.choose(total, positions, self._backend())
            if self._balanced is not None:
                self._balanced.choose(total, positions, _resources(self._backend()))
        return positions

    def marginals(self, evidence: Array) -> Array:
        """Per entry, the score of the assignments that hold it, given encoded scores on the root."""
        messages = np.empty(len(self._factors.values), self._domain.dtype)
        with self._place.activate():
            backend = self._backend()
            if self._chain is not None:
                evidence = self._chain.find_messages(evidence, messages, backend)
            if self._balanced is not None:
                self._balanced.find_messages(backend.take(evidence), messages, _resources(backend))
        return pair(messages, self._domain.encode(self._factors.values), self._domain.plus)
