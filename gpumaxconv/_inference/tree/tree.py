"""Convolution trees: inference on independent variables and their sum."""

import copy
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gpumaxconv._core.advice import warn
from gpumaxconv._core.config import current
from gpumaxconv._core.encoding import FLOAT32, FLOAT64, INT64, pair
from gpumaxconv._core.frame import whole
from gpumaxconv._core.isolation import isolated
from gpumaxconv._core.logarithms import LARGEST_PRECISE
from gpumaxconv._core.machine import format_bytes
from gpumaxconv._core.options import Method, check_flag
from gpumaxconv._core.semiring import TREE_SEMIRINGS, Extremes, parse_semiring
from gpumaxconv._core.types import Array, Shape
from gpumaxconv._engine.conversion import EXACT_INTEGERS
from gpumaxconv._engine.intake import rounded_sums_error
from gpumaxconv._engine.memory import require_room
from gpumaxconv._engine.validation import extremes_of, warn_of_rounded_integers
from gpumaxconv._inference.errors import InfeasibleError
from gpumaxconv._inference.tree.accuracy import parse_accuracy
from gpumaxconv._inference.tree.domain import Domain, Summary, choose_domain, summarise
from gpumaxconv._inference.tree.factors import (
    Factors,
    are_integers,
    split_by_factor,
    take_factors,
)
from gpumaxconv._inference.tree.order import Nodes, choose_order
from gpumaxconv._inference.tree.sums import Evidence, Sums, as_shown, parse_point, take_evidence

# Arrays of the total's size that no checkpoints can spare. Marginals need one more for each halving.
_BUILDING_TOTALS, _MARGINAL_TOTALS = 8, 12
_IMPOSSIBLE = (
    "no values of the variables add up to a sum that the evidence and the limit allow; "
    "see .total for the sums that are possible"
)
_HARMLESS_BYTES = 16 << 20  # Beside the interpreter's own memory, this is not worth a warning.


def _warn_if_beyond_budget(job: str, totals: float, shape: Shape) -> None:
    """Not an error, because released programs count on the call's success."""
    allowed, needed = current().max_memory, int(totals * math.prod(shape)) * FLOAT64.itemsize
    if allowed is not None and needed > max(allowed, _HARMLESS_BYTES):
        warn(
            f"{job} may need {format_bytes(needed)} of working memory, although max_memory is "
            f"{format_bytes(allowed)}; raise max_memory, or lower the limit"
        )


def _relative(scores: Array, factors: Factors, domain: Domain) -> Array:
    """Encoded scores per entry, each against the best of its factor, in float64."""
    is_feasible = scores != domain.nothing
    best_of_factor = factors.per_factor(np.maximum, scores)
    best = np.repeat(best_of_factor, np.diff(factors.starts))[is_feasible]
    feasible = scores[is_feasible]
    relative = np.full(len(scores), -np.inf if domain.plus else 0.0)
    if not domain.plus:
        relative[is_feasible] = feasible.astype(np.float64) / best
    elif domain.dtype == INT64:
        relative[is_feasible] = 0.0 - (best - feasible).astype(np.uint64)  # It may need all 64 bits.
    else:
        relative[is_feasible] = feasible.astype(np.float64) - best
    return relative


def _is_out_of_range(decoded: Array, logs: Array) -> bool:
    return bool((((decoded == 0) | (decoded == np.inf)) & (logs > -np.inf)).any())


class ConvolutionTree:
    """Independent variables X_0 .. X_(n-1) on integer grids, and their sum.

    Parameters
    ----------
    factors : sequence of array_like or mapping
        ``factors[i][x]`` scores X_i = x. They may differ in shape, but not in rank. A mapping, such as
        ``{0: 0, weight: profit}``, lists only the possible values: integers, or tuples of them.
    semiring : {"max-times", "max-plus", "min-plus", "sum-product", "log-sum-exp"}
        How scores combine, and which is best. The last two add up weights, or their logarithms.
    limit : int or sequence of int, optional
        The largest sum of interest, per axis. Nothing beyond it is computed.
    method : str or PNorm or Piecewise or Projection
        As in `maxconvolve`.
    starts : sequence, optional
        For each factor, an integer (or one per axis) that is added to its positions or keys.
    signs : sequence of {1, -1}, optional
        For each factor, whether its variable is added to the sum or subtracted.
    rtol, atol : float, optional
        Bounds the error of `total`: `rtol` where scores multiply, and `atol` where they add. Marginals may
        have twice that. The default is 0 for maxima, and 1e-9 for sums.

    Notes
    -----
    *Evidence* is scores on the sum, shaped like `total`; or a mapping from sums to scores; or one sum.

    Products move to logarithms wherever they could underflow, so only `total` itself can. The order of
    the convolutions is the library's choice: it may change a float's last bits, and break ties.

    Examples
    --------
    >>> tree = ConvolutionTree([[0.6, 0.4], [0.3, 0.7], [0.8, 0.2]])
    >>> tree.assignment(2)
    array([1, 1, 0])
    >>> items = [{0: 0, 3: 40}, {0: 0, 5: 70}, {0: 0, 10**9: 999}]
    >>> ConvolutionTree(items, semiring="max-plus", limit=8).assignment(8)
    array([3, 5, 0])
    >>> ConvolutionTree([[0.5, 0.5], [0.2, 0.8]], semiring="sum-product").marginals(1)
    [array([0.8, 0.2]), array([0.2, 0.8])]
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
        starts: Any = None,
        signs: Any = None,
        rtol: float | None = None,
        atol: float | None = None,
    ) -> None:
        self._semiring = parse_semiring(semiring, TREE_SEMIRINGS)
        self._accuracy = parse_accuracy(self._semiring, method, rtol, atol)
        intake = take_factors(factors, self._semiring, starts, signs)
        entries, self._terms, self._mappings, self._destination, given = intake
        start = self._terms.least.sum(axis=0)
        shape = (self._terms.extents - 1).sum(axis=0) + 1
        self._sums = Sums(tuple(start.tolist()), tuple(shape.tolist())).up_to(limit)
        self._summary = summarise(entries, self._semiring)
        self._domain, self._dtype = self._choose_domain(self._summary, lambda: are_integers(given))
        written_out = isinstance(given, list) and set(map(type, given)) <= {list, tuple}
        self._has_integers = self._dtype == INT64 or (
            self._summary.whole and written_out and are_integers(given)
        )
        with self._destination.activate():
            require_room(
                math.prod(self._sums.shape) * self._dtype.itemsize,
                self._destination.xp,
                "pass the largest sum of interest as limit=, or count the values in larger units",
            )
            _warn_if_beyond_budget("this tree", _BUILDING_TOTALS, self._sums.shape)
            self._nodes = self._build(self._domain) if self._trim(entries) else None
            root = np.empty(0, self._domain.dtype) if self._nodes is None else self._nodes.root
            decoded = self._domain.decode(root, self._dtype)
            self._total_is_out_of_range = self._domain.logs and _is_out_of_range(decoded, root)
            self._total = self._like_total(decoded, self._semiring.no_pair)

    def _like_total(self, at_root: Array, elsewhere: float) -> Any:
        if at_root.shape == self._sums.shape:
            return self._destination.give(at_root)
        total = np.full(self._sums.shape, elsewhere, at_root.dtype)
        if self._nodes is not None:
            self._reachable(total, self._nodes)[...] = at_root
        return self._destination.give(total)

    def _choose_domain(
        self, summary: Summary, are_integers: Callable[[], bool]
    ) -> tuple[Domain, np.dtype[Any]]:
        exact = self._accuracy.is_exact and not self._semiring.sums
        domain, dtype = choose_domain(summary, self._semiring, exact)
        rounds = (
            exact and dtype != INT64 and self._semiring.plus and EXACT_INTEGERS < summary.magnitude < math.inf
        )
        if rounds and are_integers():
            raise rounded_sums_error()
        return domain, dtype

    def _trim(self, entries: Factors) -> bool:
        """Keep the values that can be part of a sum within the limit. Returns whether each factor has one."""
        self._factors, self._is_cut_by_limit = entries, False
        if not np.diff(entries.starts).all():
            return False
        self._corners = entries.per_factor(np.minimum, entries.positions)
        self._least = tuple(self._corners.sum(axis=0).tolist())
        room = tuple(map(operator.sub, self._sums.shape, self._least))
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
        self._order = choose_order(self._factors, room, self._accuracy.is_exact, self._semiring.sums)
        return True

    def _build(self, domain: Domain, evidence: Array | None = None) -> Nodes:
        return Nodes(self._factors, self._order, domain, self._accuracy, self._destination.xp, evidence)

    def _reachable(self, scores: Array, nodes: Nodes) -> Array:
        """The view of an array like `total` that the root covers."""
        return scores[tuple(slice(first, None) for first in self._least)][whole(nodes.root.shape)]

    @property
    def start(self) -> int | Shape:
        """The sum that `total` begins with."""
        return as_shown(self._sums.start)

    @property
    def total(self) -> Any:
        """The best score or the weight of each sum, from `start` up to the largest one or `limit`."""
        if self._total_is_out_of_range:
            more = (
                ".marginals() for posteriors" if self._semiring.sums else ".assignment() for the best values"
            )
            warn(
                f"some possible sums are beyond the range of {self._dtype}, and read as 0 or inf; "
                f"use .log_total, or {more}",
                RuntimeWarning,
            )
        return self._total

    @property
    @isolated
    def log_total(self) -> Any:
        """The logarithm of `total`, in float64. It never underflows."""
        if self._semiring.plus:
            raise ValueError(f"under {self._semiring.name}, scores add as logarithms do already; use .total")
        root = np.empty(0) if self._nodes is None else self._nodes.root.astype(np.float64)
        with self._destination.activate():
            return self._like_total(root if self._domain.logs else np.log(root), -np.inf)

    def _require_kind(self, name: str, sums: bool) -> None:
        if sums != self._semiring.sums:
            choices = "'sum-product' or 'log-sum-exp'" if sums else "'max-times', 'max-plus' or 'min-plus'"
            instead = "max_marginals" if sums else "marginals"
            raise ValueError(
                f"{name} has no meaning under {self._semiring.name}; "
                f"build the tree with the semiring {choices}, or use .{instead}"
            )

    def _position_of(self, total: Any) -> Shape:
        """In the root."""
        wanted = parse_point("total", total, len(self._sums.shape))
        in_total = self._sums.position(wanted)
        if in_total is None:
            raise InfeasibleError(
                f"total {as_shown(wanted)} is out of range: the factors and the limit allow sums from "
                f"{self.start} to {as_shown(self._sums.last)}"
            )
        if self._nodes is not None:
            root = self._nodes.root
            position = Sums(self._least, root.shape).position(in_total)
            if position is not None and root[position] != self._domain.nothing:
                return position
        raise InfeasibleError(
            f"no values of the variables add up to total {as_shown(wanted)}; see .total for the sums that do"
        )

    def _best_position(self, given: Any) -> Shape:
        """In the root. The least sum wins a tie."""
        evidence, domain, _ = self._take_evidence(given)
        candidates = self._candidates(evidence)
        if self._nodes is None or not candidates.any():
            raise InfeasibleError(_IMPOSSIBLE)
        root = domain.converted(self._nodes.root[candidates], self._domain)
        weights = domain.encode(self._reachable(evidence.scores, self._nodes)[candidates])
        best = np.flatnonzero(candidates)[pair(root, weights, domain.plus).argmax()]
        return tuple(map(int, np.unravel_index(best, candidates.shape)))

    def _candidates(self, evidence: Evidence) -> Array:
        """Which sums of the root both the factors and the evidence allow."""
        if self._nodes is None:
            return np.zeros(0, bool)
        is_feasible = self._nodes.root != self._domain.nothing
        return is_feasible & self._reachable(evidence.is_possible, self._nodes)

    @isolated
    def assignment(self, total: Any = None, *, evidence: Any = None) -> Any:
        """The best values of the variables that add up to `total`, or under `evidence`, or else of all.

        The shape is (n,), or (n, rank) for tensors. Raises `InfeasibleError` if there are none.
        """
        self._require_kind("assignment", sums=False)
        if total is not None and evidence is not None:
            raise ValueError("both total and evidence are given; pass one of them")
        position = self._best_position(evidence) if total is None else self._position_of(total)
        assert self._nodes is not None
        with self._destination.activate():
            values = self._terms.values_at(self._nodes.choose(position) + self._corners)
            return self._destination.give(values.reshape(-1) if len(position) == 1 else values)

    def _take_evidence(self, given: Any) -> tuple[Evidence, Domain, np.dtype[Any]]:
        """With a domain and a dtype that hold its scores as well."""
        evidence = take_evidence(given, self._sums, self._semiring)
        scores = evidence.scores[evidence.is_possible]
        as_factor = Factors(
            np.array([scores.shape]), np.array([0, len(scores)]), None, scores, frozenset([scores.dtype])
        )
        summary = self._summary.joined(summarise(as_factor, self._semiring), self._semiring.plus)
        domain, dtype = self._choose_domain(
            summary, lambda: self._has_integers and are_integers([evidence.given])
        )
        if dtype != INT64:
            warn_of_rounded_integers("evidence", scores.dtype, extremes_of([evidence.scores])[0])
            if self._dtype == INT64:
                warn_of_rounded_integers("total", INT64, Extremes(0, self._summary.magnitude))
        # A domain that the tree already has, and that is wide enough, spares building it again.
        wider = domain.dtype == FLOAT32 and summary.whole and self._domain == domain._replace(dtype=FLOAT64)
        return evidence, self._domain if wider else domain, dtype

    def _scores_by_entry(self, evidence: Evidence, domain: Domain) -> Array:
        assert self._nodes is not None
        can_reuse = domain == self._domain and not self._nodes.would_flush(evidence.scores)
        nodes = self._nodes if can_reuse else self._build(domain, evidence.scores)
        at_root = domain.encode(self._reachable(evidence.scores, nodes))
        at_root[~self._reachable(evidence.is_possible, nodes)] = domain.nothing
        return nodes.marginals(at_root)

    def _summed_by_entry(self, evidence: Evidence, domain: Domain) -> Array:
        """Up to a constant for each factor. A huge one would swallow the other terms, so it is taken out."""
        if not self._semiring.plus:
            return self._scores_by_entry(evidence, domain)
        factors, scores = self._factors, evidence.scores.astype(np.float64)
        evidence = evidence._replace(scores=scores - scores[evidence.is_possible].max())
        tops = factors.per_factor(np.maximum, factors.values).astype(np.float64)
        if abs(tops).sum() <= LARGEST_PRECISE:
            return self._scores_by_entry(evidence, domain)
        centred = copy.copy(self)
        centred._factors = factors._replace(values=factors.values - tops[factors.owners])
        centred._nodes = centred._build(self._domain)
        return centred._scores_by_entry(evidence, domain)

    def _decode_marginals(
        self, scores: Array, domain: Domain, dtype: np.dtype[Any], normalize: bool
    ) -> Array:
        if normalize:
            if self._semiring.plus and (domain.decode(scores, dtype) == -self._semiring.no_pair).any():
                raise OverflowError(f"the best score overflows {dtype}; subtract a constant from the factors")
            return domain._replace(dtype=FLOAT64).decode(_relative(scores, self._factors, domain), dtype)
        decoded = domain.decode(scores, dtype)
        if domain.logs and _is_out_of_range(decoded, scores):
            warn(
                f"some feasible scores are beyond the range of {dtype}, and read as 0 or inf; "
                "pass normalize=True to get each relative to its variable's best",
                RuntimeWarning,
            )
        return decoded

    @isolated
    def max_marginals(self, evidence: Any, *, normalize: bool = False) -> list[Any]:
        """Given evidence about the sum, the best score of each value of each variable.

        Returns one array per variable, shaped like its factor, or a dict for a mapping. A value that no sum
        within `limit` can include scores "no pair"; integer scores under a plus semiring then become float64.
        With `normalize`, each is relative to its own best value (1, or 0 under a plus semiring), in floats.
        """
        self._require_kind("max_marginals", sums=False)
        check_flag("normalize", normalize)
        evidence, domain, dtype = self._take_evidence(evidence)
        needs_infinities = domain.plus and (self._is_cut_by_limit or not evidence.is_possible.all())
        if dtype == INT64 and (normalize or needs_infinities):
            if domain.dtype == INT64 and not normalize:
                raise OverflowError(
                    "limit or the evidence rules out some values, which needs infinities, but float64 cannot "
                    "hold these scores exactly; crop the factors to the limit, or convert them to float64"
                )
            dtype = FLOAT64
        flat = self._blank_marginals("max_marginals", dtype)
        with self._destination.activate():
            if self._candidates(evidence).any():
                scores = self._scores_by_entry(evidence, domain)
                flat[self._factors.places] = self._decode_marginals(scores, domain, dtype, normalize)
            else:
                warn(f"every max-marginal is 'no pair', since {_IMPOSSIBLE}", RuntimeWarning)
            return self._by_factor(flat)

    @isolated
    def marginals(self, evidence: Any = None) -> list[Any]:
        """Each variable's posterior, given evidence about the sum, and that the sum is within `limit`.

        Returns one array per variable, shaped like its factor, or a dict for a mapping: probabilities that
        add up to 1, or under log-sum-exp their logarithms. Impossible evidence raises `InfeasibleError`.
        """
        self._require_kind("marginals", sums=True)
        evidence, domain, dtype = self._take_evidence(evidence)
        if not self._candidates(evidence).any():
            raise InfeasibleError(_IMPOSSIBLE)
        flat, factors = self._blank_marginals("marginals", dtype), self._factors
        with self._destination.activate():
            logs = _relative(self._summed_by_entry(evidence, domain), factors, domain)
            logs -= np.log(factors.per_factor(np.add, np.exp(logs)))[factors.owners]
            if np.isnan(logs).any():
                raise OverflowError("these logarithms add up beyond float64; add a constant to them")
            flat[factors.places] = domain.decode(logs, dtype)
            return self._by_factor(flat)

    def _blank_marginals(self, job: str, dtype: np.dtype[Any]) -> Array:
        shapes = self._factors.shapes
        _warn_if_beyond_budget(job, _MARGINAL_TOTALS + math.log2(len(shapes)), self._sums.shape)
        return np.full(shapes.prod(axis=1).sum(), 0 if dtype == INT64 else self._semiring.no_pair, dtype)

    def _by_factor(self, flat: Array) -> list[Any]:
        destination, shapes = self._destination, self._factors.shapes
        parts: list[Any] = split_by_factor(destination.place(flat), shapes)
        if destination.wrap is not None:
            parts = [destination.give(part.copy()) for part in parts]
        ends = np.cumsum(shapes.prod(axis=1))
        for number, mapping in self._mappings.items():
            parts[number] = mapping.as_dict(flat[ends[number] - shapes[number, 0] : ends[number]].tolist())
        return parts
