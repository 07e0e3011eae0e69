"""Convolution trees: inference on independent variables and their sum."""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gpumaxconv._core.advice import warn
from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.config import current
from gpumaxconv._core.encoding import FLOAT32, FLOAT64, INT64
from gpumaxconv._core.frame import whole
from gpumaxconv._core.isolation import isolated
from gpumaxconv._core.machine import format_bytes
from gpumaxconv._core.options import Method, check_flag, parse_method
from gpumaxconv._core.semiring import Extremes, parse_semiring
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine.conversion import EXACT_INTEGERS
from gpumaxconv._engine.intake import rounded_sums_error, take_in
from gpumaxconv._engine.memory import require_room
from gpumaxconv._engine.validation import checked_extremes, warn_of_rounded_integers
from gpumaxconv._inference.errors import InfeasibleError
from gpumaxconv._inference.tree.domain import Domain, Summary, choose_domain, summarise
from gpumaxconv._inference.tree.factors import (
    Factors,
    are_integers,
    split_by_factor,
    take_factors,
)
from gpumaxconv._inference.tree.order import Nodes, choose_order

# Arrays of the total's size that no checkpoints can spare. Marginals need one more for each halving.
_BUILDING_TOTALS, _MARGINAL_TOTALS = 8, 12
_HARMLESS_BYTES = 16 << 20  # Beside the interpreter's own memory, this is not worth a warning.


def _warn_if_beyond_budget(job: str, totals: float, shape: Shape) -> None:
    """Not an error, because released programs count on the call's success."""
    allowed, needed = current().max_memory, int(totals * math.prod(shape)) * FLOAT64.itemsize
    if allowed is not None and needed > max(allowed, _HARMLESS_BYTES):
        warn(
            f"{job} may need {format_bytes(needed)} of working memory, although max_memory is "
            f"{format_bytes(allowed)}; raise max_memory, or lower the limit"
        )


def _per_axis(name: str, value: Any, rank: int) -> Shape:
    entries = value.tolist() if hasattr(value, "tolist") else value
    try:
        result = tuple(map(operator.index, entries if isinstance(entries, Iterable) else [entries] * rank))
    except TypeError:
        result = ()
    if len(result) != rank:
        raise ValueError(f"{name} must be an integer, or one for each of the {rank} axes; got {value!r}")
    return result


def _relative(scores: Array, factors: Factors, domain: Domain) -> Array:
    """Encoded scores per entry, each against the best of its factor, in float64."""
    real = scores != domain.nothing
    best = np.repeat(factors.per_factor(np.maximum, scores), np.diff(factors.starts))[real]
    found = np.full(len(scores), -np.inf if domain.plus else 0.0)
    if not domain.plus:
        found[real] = scores[real].astype(np.float64) / best
    elif domain.dtype == INT64:
        found[real] = 0.0 - (best - scores[real]).astype(np.uint64)  # The difference may need all 64 bits.
    else:
        found[real] = scores[real].astype(np.float64) - best
    return found


class ConvolutionTree:
    """Independent variables X_0 .. X_(n-1) on integer grids, and their sum.

    Parameters
    ----------
    factors : sequence of array_like or mapping
        ``factors[i][x]`` scores X_i = x. They may differ in shape, but not in rank. A mapping, such as
        ``{0: 0, weight: profit}``, lists only the possible values: integers from 0 up, or tuples of them.
    semiring : {"max-times", "max-plus", "min-plus"}
        How scores combine, and which is best.
    limit : int or sequence of int, optional
        The largest sum of interest, per axis. Nothing beyond it is computed.
    method : str or PNorm or Piecewise or Projection
        As in `maxconvolve`.

    Notes
    -----
    Max-times moves to logarithms wherever a product could underflow. Assignments are then still right,
    although a score too small for a float reads as 0. Use max-plus on logarithms to see it. The order of
    the convolutions is the library's choice: it may change a float's last bits, and break ties.

    Examples
    --------
    >>> tree = ConvolutionTree([[0.6, 0.4], [0.3, 0.7], [0.8, 0.2]])
    >>> tree.assignment(2)
    array([1, 1, 0])
    >>> items = [{0: 0, 3: 40}, {0: 0, 5: 70}, {0: 0, 10**9: 999}]
    >>> ConvolutionTree(items, semiring="max-plus", limit=8).assignment(8)
    array([3, 5, 0])
    """

    @isolated
    def __init__(
        self,
        factors: Iterable[Any],
        /,
        *,
        semiring: str = "max-times",
        limit: Any = None,
        method: Method = "auto",
    ) -> None:
        self._semiring, self._method = parse_semiring(semiring), parse_method(method)
        entries, extents, self._mappings, self._destination, given = take_factors(factors, self._semiring)
        self._shape = tuple(((extents - 1).sum(axis=0) + 1).tolist())
        if limit is not None:
            limits = _per_axis("limit", limit, len(self._shape))
            if min(limits) < 0:
                raise ValueError(f"limit must be 0 or more; got {limit!r}")
            self._shape = tuple(
                min(length, most + 1) for length, most in zip(self._shape, limits, strict=True)
            )
        self._summary = summarise(entries, self._semiring)
        self._domain, self._dtype = self._choose_domain(self._summary, lambda: are_integers(given))
        written_out = isinstance(given, list) and set(map(type, given)) <= {list, tuple}
        self._has_integers = self._dtype == INT64 or (
            self._summary.whole and written_out and are_integers(given)
        )

        with self._destination.activate():
            require_room(
                math.prod(self._shape) * self._dtype.itemsize,
                self._destination.device is not None,
                "pass the largest sum of interest as limit=, or count the values in larger units",
            )
            _warn_if_beyond_budget("this tree", _BUILDING_TOTALS, self._shape)
            self._nodes = self._build(self._domain) if self._trim(entries) else None
            if self._nodes is not None and self._nodes.root.shape == self._shape:
                total = self._domain.decode(self._nodes.root, self._dtype)
            else:
                total = np.full(self._shape, self._semiring.no_pair, self._dtype)
                if self._nodes is not None:
                    self._reachable(total, self._nodes)[...] = self._domain.decode(
                        self._nodes.root, self._dtype
                    )
            self._total = self._destination.give(total)

    def _choose_domain(
        self, summary: Summary, are_integers: Callable[[], bool]
    ) -> tuple[Domain, np.dtype[Any]]:
        exact = isinstance(self._method, str)
        domain, dtype = choose_domain(summary, self._semiring, exact)
        rounds = (
            exact and dtype != INT64 and self._semiring.plus and EXACT_INTEGERS < summary.magnitude < math.inf
        )
        if rounds and are_integers():
            raise rounded_sums_error()
        return domain, dtype

    def _trim(self, entries: Factors) -> bool:
        """Keep the values that can be part of a sum within the limit. Returns whether each factor has one."""
        self._factors = entries
        if not np.diff(entries.starts).all():
            return False
        self._corners = entries.per_factor(np.minimum, entries.positions)
        self._least = tuple(self._corners.sum(axis=0).tolist())
        room = tuple(map(operator.sub, self._shape, self._least))
        positions = (
            entries.positions - self._corners[entries.owners] if any(self._least) else entries.positions
        )
        kept = (positions < room).all(axis=1)
        self._is_cut_by_limit = not kept.all()
        self._factors = entries._replace(positions=positions)
        if self._is_cut_by_limit:
            self._factors = self._factors.keeping(kept)
        if not np.diff(self._factors.starts).all():
            return False
        self._order = choose_order(self._factors, room, isinstance(self._method, str))
        return True

    def _build(self, domain: Domain, evidence: Array | None = None) -> Nodes:
        is_remote = self._destination.device is not None
        return Nodes(self._factors, self._order, domain, self._method, is_remote, evidence)

    def _reachable(self, scores: Array, nodes: Nodes) -> Array:
        """The view of an array like `total` that the root covers."""
        return scores[tuple(slice(first, None) for first in self._least)][whole(nodes.root.shape)]

    @property
    def total(self) -> Any:
        """The best score of each sum, from 0 up to the largest possible sum or `limit`."""
        return self._total

    @isolated
    def assignment(self, total: Any) -> Any:
        """The best values of the variables that add up to `total`: shape (n,), or (n, rank) for tensors.

        Raises `InfeasibleError` if there are none.
        """
        rank = len(self._shape)
        wanted = _per_axis("total", total, rank)
        shown = wanted[0] if rank == 1 else wanted
        if not all(0 <= t < length for t, length in zip(wanted, self._shape, strict=True)):
            largest = [length - 1 for length in self._shape]
            raise InfeasibleError(
                f"total {shown} is out of range: the factors and the limit allow sums from 0 to "
                f"{largest[0] if rank == 1 else tuple(largest)}"
            )
        if self._nodes is not None:
            root, position = self._nodes.root, tuple(map(operator.sub, wanted, self._least))
            inside = all(0 <= i < length for i, length in zip(position, root.shape, strict=True))
            if inside and root[position] != self._domain.nothing:
                with self._destination.activate():
                    values = self._nodes.choose(position) + self._corners
                    return self._destination.give(values.reshape(-1) if rank == 1 else values)
        raise InfeasibleError(
            f"no values of the variables add up to total {shown}; see .total for the sums that do"
        )

    def _take_evidence(self, given: Any) -> tuple[Array, Domain, np.dtype[Any]]:
        (evidence,), destination = take_in({"evidence": given})
        if evidence.shape != self._shape:
            raise ValueError(
                f"evidence has shape {evidence.shape}; give it the shape of .total, {self._shape}"
            )
        with destination.activate():
            evidence = to_host(evidence)
        (extremes,) = checked_extremes({"evidence": evidence}, self._semiring)
        real = evidence[evidence != self._semiring.no_pair]
        as_factor = Factors(
            np.array([real.shape]), np.array([0, len(real)]), None, real, frozenset([evidence.dtype])
        )
        summary = self._summary.joined(summarise(as_factor, self._semiring), self._semiring.plus)
        domain, dtype = self._choose_domain(summary, lambda: self._has_integers and are_integers([given]))
        if dtype != INT64:
            warn_of_rounded_integers("evidence", evidence.dtype, extremes)
            if self._dtype == INT64:
                warn_of_rounded_integers("total", INT64, Extremes(0, self._summary.magnitude))
        # A domain that the tree already has, and that is wide enough, spares building it again.
        wider = domain.dtype == FLOAT32 and summary.whole and self._domain == domain._replace(dtype=FLOAT64)
        return evidence, self._domain if wider else domain, dtype

    def _decode_marginals(
        self, scores: Array, domain: Domain, dtype: np.dtype[Any], normalize: bool
    ) -> Array:
        if normalize:
            if self._semiring.plus and (domain.decode(scores, dtype) == -self._semiring.no_pair).any():
                raise OverflowError(f"the best score overflows {dtype}; subtract a constant from the factors")
            return domain._replace(dtype=FLOAT64).decode(_relative(scores, self._factors, domain), dtype)
        decoded = domain.decode(scores, dtype)
        if domain.logs and (((decoded == 0) | (decoded == np.inf)) & (scores > -np.inf)).any():
            warn(
                f"some feasible scores are beyond the range of {dtype}, and read as 0 or inf; "
                "pass normalize=True to get each relative to its variable's best",
                RuntimeWarning,
            )
        return decoded

    @isolated
    def max_marginals(self, evidence: Any, *, normalize: bool = False) -> list[Any]:
        """Given scores on the sum, shaped like `total`, the best score of each value of each variable.

        Returns one array per variable, shaped like its factor, or a dict for a mapping. A value that no sum
        within `limit` can include scores "no pair"; integer scores under a plus semiring then become float64.
        With `normalize`, each is relative to its own best value (1, or 0 under a plus semiring), in floats.
        """
        check_flag("normalize", normalize)
        evidence, domain, dtype = self._take_evidence(evidence)
        if dtype == INT64 and (normalize or (domain.plus and self._is_cut_by_limit)):
            if domain.dtype == INT64 and not normalize:
                raise OverflowError(
                    "limit rules out some values, which needs infinities, but float64 cannot hold these "
                    "scores exactly; crop the factors to the limit, or convert them to float64"
                )
            dtype = FLOAT64
        factors, destination = self._factors, self._destination
        halvings = math.log2(len(factors.shapes))
        _warn_if_beyond_budget("max_marginals", _MARGINAL_TOTALS + halvings, self._shape)
        flat = np.full(
            factors.shapes.prod(axis=1).sum(), 0 if dtype == INT64 else self._semiring.no_pair, dtype
        )
        with destination.activate():
            if self._nodes is not None:
                can_reuse = domain == self._domain and not self._nodes.would_flush(evidence)
                nodes = self._nodes if can_reuse else self._build(domain, evidence)
                scores = nodes.marginals(domain.encode(self._reachable(evidence, nodes)))
                flat[factors.places] = self._decode_marginals(scores, domain, dtype, normalize)
            return self._by_factor(flat)

    def _by_factor(self, flat: Array) -> list[Any]:
        destination, shapes = self._destination, self._factors.shapes
        parts: list[Any] = split_by_factor(destination.place(flat), shapes)
        if destination.wrap is not None:
            parts = [destination.give(part.copy()) for part in parts]
        ends = np.cumsum(shapes.prod(axis=1))
        for number, mapping in self._mappings.items():
            parts[number] = mapping.as_dict(flat[ends[number] - shapes[number, 0] : ends[number]].tolist())
        return parts
