"""A tree's factors, taken in and checked a batch at a time, as one list of their present entries."""

import math
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends.selection import backend_of
from gpumaxconv._core.arrays import is_dask, is_instance, namespace, on_device, to_host
from gpumaxconv._core.extremes import host_extremes
from gpumaxconv._core.semiring import Semiring
from gpumaxconv._core.types import Array
from gpumaxconv._engine.conversion import is_list_of_integers, refuse_unreadable
from gpumaxconv._engine.destination import Destination
from gpumaxconv._engine.intake import check_kind, take_in
from gpumaxconv._engine.validation import allowed, checked_extremes, warn_of_rounded_integers
from gpumaxconv._inference.tree.mappings import Listed, list_mapping, warn_of_dropped_labels
from gpumaxconv._inference.tree.sums import parse_point

_LONGEST_SUM = 1 << 62


class Factors(NamedTuple):
    shapes: Array  # [factor, axis]. For a mapping, that of its list of scores.
    starts: Array  # [factor + 1]: its entries.
    positions: Array  # [entry, axis]: what it adds to the sum, counted from the least that its factor could.
    values: Array
    dtypes: frozenset[np.dtype[Any]]
    places: Array = None  # [entry]: within all the factors' scores, laid end to end.

    @property
    def owners(self) -> Array:
        return np.repeat(np.arange(len(self.shapes)), np.diff(self.starts))

    def per_factor(self, operation: np.ufunc, array: Array) -> Array:
        """A reduction of each factor's entries. Factors that have none are left out."""
        return operation.reduceat(array, self.starts[:-1][np.diff(self.starts) > 0]) if len(array) else array

    def keeping(self, kept: Array) -> "Factors":
        starts = np.concatenate([[0], np.cumsum(kept)])[self.starts]
        return self._replace(
            starts=starts, positions=self.positions[kept], values=self.values[kept], places=self.places[kept]
        )

    def entries_of(self, members: Array) -> Array:
        counts = np.diff(self.starts)[members]
        ends = np.cumsum(counts)
        return np.arange(ends[-1]) + np.repeat(self.starts[members] - ends + counts, counts)


class Terms(NamedTuple):
    """How each variable enters the sum."""

    least: Array  # [factor, axis]: what its position 0 adds.
    extents: Array  # [factor, axis]: its count of positions.
    signs: Array  # [factor, 1]

    def values_at(self, positions: Array) -> Array:
        return self.signs * (self.least + positions)


class Intake(NamedTuple):
    factors: Factors
    terms: Terms
    mappings: dict[int, Listed]  # By factor.
    destination: Destination
    given: Sequence[Any]  # As the user wrote them, but with each mapping as its list of scores.


def _as_sequence(factors: Any) -> Any:
    if is_instance(factors, "pandas", "DataFrame"):
        raise TypeError(
            "factors is a DataFrame; pass factors.to_numpy() for a factor per row, "
            "or its .T for one per column"
        )
    if isinstance(factors, Mapping):
        raise TypeError("factors is a mapping; pass list(factors.values()), or [factors] if it is one factor")
    if is_dask(factors) or not (hasattr(factors, "__iter__") or getattr(factors, "ndim", 0) > 1):
        raise TypeError(f"factors must be a sequence of arrays in memory; got {type(factors).__name__}")
    refuse_unreadable(factors, "factors")
    is_stack = getattr(factors, "ndim", 0) > 1 and 0 not in factors.shape and factors.dtype != object
    return factors if is_stack else list(factors)


def _take_all(factors: Any) -> tuple[Any, Destination]:
    """One array with a factor per row, or a list of arrays."""
    if isinstance(factors, list):
        if not factors:
            raise ValueError("factors is empty; pass at least one array of scores")
        kinds = set(map(type, factors))
        if kinds == {np.ndarray}:
            return factors, Destination()
        numbers = kinds <= {list, tuple} and len(set(map(len, factors))) == 1
        if not (numbers and {type(x) for factor in factors for x in factor} in ({int}, {float})):
            return take_in({f"factors[{number}]": factor for number, factor in enumerate(factors)})
    (stack,), destination = take_in({"factors": factors})
    return stack, destination


def _checked_shapes(arrays: Any) -> Array:
    if not isinstance(arrays, list):
        return np.tile(arrays.shape[1:], (len(arrays), 1))
    shapes = list(map(operator.attrgetter("shape"), arrays))
    distinct, dtypes = set(shapes), set(map(operator.attrgetter("dtype"), arrays))
    rank = len(shapes[0])
    if (
        any(len(shape) != rank or 0 in shape for shape in distinct)
        or not rank
        or any(d.kind not in "biuf" or d.itemsize > 8 for d in dtypes)
    ):
        for number, array in enumerate(arrays):
            check_kind(array, name := f"factors[{number}]")
            if array.ndim == 0:
                raise ValueError(f"{name} is a scalar; pass a sequence of arrays, with one score per value")
            if array.ndim != rank:
                raise ValueError(
                    f"{name} has {array.ndim} dimensions and factors[0] has {rank}; make them equal"
                )
    return np.tile(shapes[0], (len(shapes), 1)) if len(distinct) == 1 else np.array(shapes)


def _flat(arrays: Any, dtype: Any) -> Array:
    """On the host."""
    if not isinstance(arrays, list):
        return to_host(arrays).reshape(-1)
    if len(arrays) == 1:
        return to_host(arrays[0]).reshape(-1)
    if all(map(on_device, arrays)) and len({array.dtype for array in arrays}) == 1:
        return to_host(namespace(arrays[0]).concatenate([array.reshape(-1) for array in arrays]))
    host = arrays if set(map(type, arrays)) == {np.ndarray} else list(map(to_host, arrays))
    return np.concatenate(host, axis=None if host[0].ndim > 1 else 0, dtype=dtype)


def _batches(ends: Array, size: int) -> Iterator[slice]:
    first = 0
    while first < len(ends):
        stop = max(first + 1, int(np.searchsorted(ends, (ends[first - 1] if first else 0) + size, "right")))
        yield slice(first, stop)
        first = stop


def _common_dtype(dtypes: frozenset[np.dtype[Any]]) -> np.dtype[Any]:
    promoted = reduce(np.promote_types, dtypes)
    if promoted.kind == "f" and all(dtype.kind != "f" for dtype in dtypes):
        return np.dtype(object)  # uint64 beside a signed type.
    return promoted.newbyteorder("=")


def _present_entries(arrays: Any, part: slice, dtype: Any, semiring: Semiring) -> tuple[Array, Array]:
    """Their flat positions within the batch, and their values."""
    flat = _flat(arrays[part], dtype)
    present = np.flatnonzero(flat != semiring.no_pair)
    values = flat if len(present) == len(flat) else flat[present]
    values = values.astype(dtype)
    if len(values) and not (allowed(values.min(), values.max(), semiring)):
        for number in range(part.start, part.stop):
            checked_extremes({f"factors[{number}]": to_host(arrays[number])}, semiring)
    return present, values


def _take_arrays(given: Any, semiring: Semiring) -> tuple[Factors, Destination]:
    arrays, destination = _take_all(given)
    shapes = _checked_shapes(arrays)
    dtypes = frozenset(map(operator.attrgetter("dtype"), arrays if isinstance(arrays, list) else [arrays]))
    dtype, sizes = _common_dtype(dtypes), shapes.prod(axis=1)
    ends, places, values = np.cumsum(sizes), [], []
    with destination.activate():
        for number, array in enumerate(arrays if dtype.kind == "f" and len(dtypes) > 1 else ()):
            if array.dtype.kind != "f" and array.itemsize == 8:
                warn_of_rounded_integers(f"factors[{number}]", array.dtype, host_extremes(to_host(array)))
        for part in _batches(ends, backend_of(destination.xp).search_entries):
            present, batch_values = _present_entries(arrays, part, dtype, semiring)
            places.append(present + (ends[part.start] - sizes[part.start]))
            values.append(batch_values)
    flat = np.concatenate(places)
    all_places = flat.astype(np.min_scalar_type(ends[-1]))
    starts = np.searchsorted(flat, np.concatenate([[0], ends]))
    counts, positions = np.diff(starts), np.empty((len(flat), shapes.shape[1]), np.int64)
    flat -= np.repeat(ends - sizes, counts)
    for axis in range(shapes.shape[1] - 1, 0, -1):
        flat, positions[:, axis] = np.divmod(flat, np.repeat(shapes[:, axis], counts))
    positions[:, 0] = flat
    return Factors(shapes, starts, positions, np.concatenate(values), dtypes, all_places), destination


def _farthest(factors: Factors) -> int:
    """No total could be this long, and the sum of all the factors' values still fits in int64."""
    return _LONGEST_SUM // (2 * len(factors.shapes))


def _place_keys(factors: Factors, mappings: dict[int, Listed], terms: Terms) -> None:
    """So far, a mapping's entries are placed as in its list of scores."""
    members = np.array(list(mappings))
    counts = np.array([len(mapping.positions) for mapping in mappings.values()])
    keys = np.array([key for mapping in mappings.values() for key in mapping.positions], object)
    # A huge term only lies beyond the limit, but a hugely negative one would move the start.
    if (keys * np.repeat(terms.signs[members], counts, axis=0) < -_farthest(factors)).any():
        raise OverflowError("a key lowers the sum beyond int64; count the values in larger units")
    keys = np.clip(keys, -_farthest(factors), _farthest(factors)).astype(np.int64)
    firsts = np.cumsum(counts) - counts
    terms.least[members] = np.minimum(np.minimum.reduceat(keys, firsts), 0)
    terms.extents[members] = np.maximum.reduceat(keys, firsts) - terms.least[members] + 1
    keys -= np.repeat(terms.least[members], counts, axis=0)
    entries = factors.entries_of(members)
    listed_at = np.repeat(firsts, np.diff(factors.starts)[members]) + factors.positions[entries, 0]
    factors.positions[entries] = keys[listed_at]


def _one_for_each(given: Any, name: str, count: int) -> list[Any]:
    entries = given.tolist() if hasattr(given, "tolist") else given
    entries = list(entries) if isinstance(entries, Iterable) else []
    if len(entries) != count:
        raise ValueError(f"{name} must have an entry for each of the {count} factors; got {given!r:.60}")
    return entries


def _parse_signs(signs: Any, count: int) -> Array:
    if signs is None:
        return np.broadcast_to(1, (count, 1))
    entries = _one_for_each(signs, "signs", count)
    for number, sign in enumerate(entries):
        if not isinstance(sign, Real) or sign not in (1, -1):
            raise ValueError(f"signs[{number}] is {sign!r}; use 1 to add that variable, or -1 to subtract it")
    return np.array(entries, np.int64)[:, None]


def _parse_starts(starts: Any, factors: Factors) -> Array:
    count, rank = factors.shapes.shape
    entries = _one_for_each(starts, "starts", count)
    parsed = [parse_point(f"starts[{number}]", start, rank) for number, start in enumerate(entries)]
    if max(abs(number) for start in parsed for number in start) > _farthest(factors):
        raise OverflowError("starts could take the sum beyond int64; subtract a constant from them")
    return np.array(parsed)


def _turn_subtracted(factors: Factors, terms: Terms) -> None:
    """A subtracted variable's greatest value adds the least."""
    is_subtracted, last = terms.signs < 0, terms.extents - 1
    np.copyto(terms.least, -(terms.least + last), where=is_subtracted)
    owners = factors.owners
    np.copyto(factors.positions, last[owners] - factors.positions, where=is_subtracted[owners])


def take_factors(given: Any, semiring: Semiring, starts: Any, signs: Any) -> Intake:
    given, mappings = _as_sequence(given), {}
    kinds = set(map(type, given)) if isinstance(given, list) else set()
    for number, factor in enumerate(given if kinds - {list, tuple, np.ndarray} else ()):
        if isinstance(factor, Mapping):
            mappings[number] = list_mapping(factor, f"factors[{number}]", semiring)
            given[number] = mappings[number].scores
        else:
            warn_of_dropped_labels(factor, f"factors[{number}]")
    factors, destination = _take_arrays(given, semiring)
    shapes = factors.shapes
    terms = Terms(np.zeros_like(shapes), shapes.copy(), _parse_signs(signs, len(shapes)))
    if mappings:
        _place_keys(factors, mappings, terms)
    if starts is not None:
        terms.least[...] += _parse_starts(starts, factors)
    if signs is not None:
        _turn_subtracted(factors, terms)
    return Intake(factors, terms, mappings, destination, given)


def are_integers(factors: Sequence[Any]) -> bool:
    """As the user wrote them, infinities apart."""
    return all(
        is_list_of_integers(factor)
        if isinstance(factor, list | tuple)
        else take_in({"factor": factor})[0][0].dtype.kind != "f"
        for factor in factors
    )


def split_by_factor(flat: Array, shapes: Array) -> list[Array]:
    if (shapes == shapes[0]).all():
        return list(flat.reshape(len(shapes), *shapes[0].tolist()))
    ends = np.cumsum(shapes.prod(axis=1)).tolist()
    return [
        flat[end - math.prod(shape) : end].reshape(shape)
        for end, shape in zip(ends, shapes.tolist(), strict=True)
    ]
