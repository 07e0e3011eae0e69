"""Convolution trees: inference on independent variables and their sum."""

import math
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np

from gpumaxconv._arrays import is_dask, namespace, take_in, to_host
from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.selection import choose_backend, run_on
from gpumaxconv._encoding import FLOAT64, INT64
from gpumaxconv._frame import whole
from gpumaxconv._inference.domain import Domain, choose_domain, summarise
from gpumaxconv._inference.errors import InfeasibleError
from gpumaxconv._inference.layers import Layers
from gpumaxconv._options import Method, parse_method
from gpumaxconv._scale.memory import require_room
from gpumaxconv._semiring import parse_semiring
from gpumaxconv._types import Array, Box, Shape


def _per_axis(name: str, value: Any, rank: int) -> Shape:
    entries = value.tolist() if hasattr(value, "tolist") else value
    try:
        result = tuple(map(operator.index, entries if isinstance(entries, Iterable) else [entries] * rank))
    except TypeError:
        result = ()
    if len(result) != rank:
        raise ValueError(f"{name} must be an integer, or one for each of the {rank} axes; got {value!r}")
    return result


def _support(factor: Array, no_pair: float) -> Box | None:
    """The least box that holds every possible value of a variable."""
    real = to_host(factor != no_pair).nonzero()
    return tuple(slice(int(index.min()), int(index.max()) + 1) for index in real) if len(real[0]) else None


class ConvolutionTree:
    """Independent variables X_0 .. X_(n-1) on integer grids, and their sum.

    Parameters
    ----------
    factors : sequence of array_like
        ``factors[i][x]`` scores X_i = x. They may differ in shape, but not in rank.
    semiring : {"max-times", "max-plus", "min-plus"}
        How scores combine, and which is best.
    limit : int or sequence of int, optional
        The largest sum of interest, per axis. Nothing beyond it is computed.
    method : str or PNorm or Piecewise or Projection
        As in `maxconvolve`.

    Notes
    -----
    Max-times moves to logarithms wherever a product could underflow. Assignments are then still right,
    although a score too small for a float reads as 0. Use max-plus on logarithms to see it.

    Examples
    --------
    >>> tree = ConvolutionTree([[0.6, 0.4], [0.3, 0.7], [0.8, 0.2]])
    >>> tree.assignment(2)
    array([1, 1, 0])
    """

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
        if is_dask(factors) or not isinstance(factors, Iterable):
            raise TypeError(f"factors must be a sequence of arrays in memory; got {type(factors).__name__}")
        named = {f"factors[{number}]": factor for number, factor in enumerate(factors)}
        if not named:
            raise ValueError("factors is empty; pass at least one array of scores")
        arrays, self._home = take_in(named)
        rank = arrays[0].ndim
        for name, array in zip(named, arrays, strict=True):
            if array.ndim == 0:
                raise ValueError(f"{name} is a scalar; pass a sequence of arrays, with one score per value")
            if array.ndim != rank:
                raise ValueError(
                    f"{name} has {array.ndim} dimensions and factors[0] has {rank}; make them equal"
                )
        self._shapes = [array.shape for array in arrays]
        self._shape = tuple(sum(lengths) - len(arrays) + 1 for lengths in zip(*self._shapes, strict=True))
        if limit is not None:
            limits = _per_axis("limit", limit, rank)
            if min(limits) < 0:
                raise ValueError(f"limit must be 0 or more; got {limit!r}")
            self._shape = tuple(
                min(length, most + 1) for length, most in zip(self._shape, limits, strict=True)
            )

        with self._home.activate():
            self._summaries = [
                summarise(x, name, self._semiring) for name, x in zip(named, arrays, strict=True)
            ]
            self._domain, self._dtype = choose_domain(
                self._summaries, self._semiring, isinstance(self._method, str)
            )
            require_room(math.prod(self._shape) * self._dtype.itemsize, self._home.device is not None)
            self._trim(arrays)
            self._layers = self._build(self._domain) if self._leaves else None
            root = self._layers.layers[-1][0] if self._layers else None
            self._total = self._embed(root, self._least, self._shape, self._domain, self._dtype)

    def _trim(self, arrays: list[Array]) -> None:
        """Keep only the values that can be part of a sum within the limit. There may be none."""
        supports = [box for array in arrays if (box := _support(array, self._semiring.no_pair))]
        self._corners = [tuple(part.start for part in box) for box in supports]
        self._least = tuple(map(sum, zip(*self._corners, strict=True)))
        self._room = tuple(map(operator.sub, self._shape, self._least))
        feasible = len(supports) == len(arrays) and min(self._room) > 0
        pairs = zip(arrays, supports, strict=True) if feasible else ()
        self._leaves = [array[box][whole(self._room)].copy() for array, box in pairs]

    def _build(self, domain: Domain) -> Layers:
        def build(backend: Backend) -> Layers:
            layers = Layers(
                [[domain.encode(backend.take(x)) for x in self._leaves]], domain, self._method, backend
            )
            layers.grow(self._room)
            return layers

        # A GPU gains only where the many nodes are each large.
        size = sum(leaf.size for leaf in self._leaves) // len(self._leaves)
        return run_on(choose_backend(self._home.device is not None, lambda: 3e-7 * size, 16 * size), build)

    def _embed(self, part: Array | None, corner: Shape, shape: Shape, domain: Domain, dtype: Any) -> Any:
        """The user's array of this shape, with "no pair" around an encoded part."""
        if part is not None and part.shape == shape:
            return self._home.give(domain.decode(part.copy(), dtype))
        if part is None:
            return self._home.give(np.full(shape, self._semiring.no_pair, dtype))
        result = namespace(part).full(shape, self._semiring.no_pair, dtype)
        result[tuple(slice(first, None) for first in corner)][whole(part.shape)] = domain.decode(
            part.copy(), dtype
        )
        return self._home.give(result)

    @property
    def total(self) -> Any:
        """The best score of each sum, from 0 up to the largest possible sum or `limit`."""
        return self._total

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
        with self._home.activate():
            if self._layers is not None:
                root, position = self._layers.layers[-1][0], tuple(map(operator.sub, wanted, self._least))
                inside = all(0 <= i < length for i, length in zip(position, root.shape, strict=True))
                if inside and root[position].item() != self._domain.nothing:
                    values = np.add(self._layers.split(position), self._corners, dtype=np.int64)
                    return self._home.give(values.reshape(-1) if rank == 1 else values)
        raise InfeasibleError(
            f"no values of the variables add up to total {shown}; see .total for the sums that do"
        )

    def max_marginals(self, evidence: Any) -> list[Any]:
        """Given scores on the sum, shaped like `total`, the best score of each value of each variable.

        Returns one array per variable, shaped like its factor. A value that no sum within `limit` can
        include scores "no pair"; integer scores under a plus semiring then become float64.
        """
        (evidence,), _ = take_in({"evidence": evidence})
        if evidence.shape != self._shape:
            raise ValueError(
                f"evidence has shape {evidence.shape}; give it the shape of .total, {self._shape}"
            )
        with self._home.activate():
            summaries = [*self._summaries, summarise(evidence, "evidence", self._semiring)]
            domain, dtype = choose_domain(summaries, self._semiring, isinstance(self._method, str))
            if self._layers is None:
                return [self._embed(None, (), shape, domain, dtype) for shape in self._shapes]
            if dtype == INT64 and domain.plus and [leaf.shape for leaf in self._leaves] != self._shapes:
                if domain.dtype == INT64:
                    raise OverflowError(
                        "limit rules out some values, which needs infinities, but float64 cannot hold these "
                        "scores exactly; crop the factors to the limit, or convert them to float64"
                    )
                dtype = FLOAT64
            layers = self._layers if domain == self._domain else self._build(domain)
            reachable = evidence[tuple(slice(first, None) for first in self._least)][
                whole(layers.layers[-1][0].shape)
            ]
            marginals = layers.descend(domain.encode(layers.backend.take(reachable)))
            places = zip(marginals, self._corners, self._shapes, strict=True)
            return [self._embed(*place, domain, dtype) for place in places]
