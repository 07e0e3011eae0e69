"""Hypothesis strategies for whole convolution calls."""

from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st

from tests.oracle import MODES, NO_PAIR, SEMIRINGS

DTYPES = ["float64", "float32", "int64", "uint8"]


def _magnitudes(kind, shape, dtype, rng):
    """Nonnegative floats of one awkward kind."""
    info, position = np.finfo(dtype), sum(np.indices(shape, sparse=True))
    if kind == "ties":
        return rng.integers(0, 3, shape)
    if kind == "one ulp apart":
        return 1 + rng.integers(0, 3, shape) * info.eps
    if kind == "huge range":
        return 2.0 ** rng.uniform(info.minexp * 0.9, info.maxexp * 0.99, shape)
    if kind == "subnormal":
        return rng.integers(0, 9, shape) * float(info.smallest_subnormal) + (
            rng.random(shape) < 0.3
        ) * rng.random(shape)
    if kind == "bump":
        return np.exp(-(((position - rng.uniform(0, position.max() + 1)) / rng.uniform(2, 20)) ** 2))
    if kind == "ramp":
        return np.exp(-0.1 * position) * (1 + rng.choice([0, 1e-3]) * rng.random(shape))
    if kind == "line":
        return position * rng.choice([1, 0.1])
    if kind == "walk":
        return abs(np.cumsum(rng.normal(size=shape), axis=-1))
    return np.full(shape, rng.random()) if kind == "constant" else rng.random(shape)


ORDINARY = ["uniform", "ties", "bump", "ramp", "line", "walk", "constant"]
AWKWARD = ["one ulp apart", "huge range", "subnormal"]


def random_array(kind, shape, dtype, semiring, holes, rng):
    if dtype == "uint8":
        return rng.integers(0, rng.choice([3, 256]), shape).astype(dtype)
    if dtype == "int64":
        # Each of the three dtypes that integers are computed in.
        bits = rng.choice([2, 20, 31] if semiring == "max-times" else [2, 40, 62])
        values = _magnitudes(kind if kind in ORDINARY else "uniform", shape, "float64", rng)
        values = (values / (values.max() + 1) * 2.0**bits).astype(dtype) + rng.integers(0, 2, shape)
        return (
            values if semiring == "max-times" else (values // 2 - 2 ** (int(bits) - 2)) * rng.choice([-1, 1])
        )
    values = np.array(np.broadcast_to(_magnitudes(kind, shape, dtype, rng), shape), dtype)
    if semiring != "max-times":
        values *= rng.choice([-1, 1], shape if kind == "huge range" else ()).astype(dtype)
    values[rng.random(shape) < holes] = NO_PAIR[semiring]
    return values


class Call(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    options: dict


@st.composite
def calls(draw, dtypes=DTYPES, kinds=ORDINARY + AWKWARD, longest=(150, 20, 7, 4)):
    # Hypothesis draws the seed and the choices worth shrinking. Left to it, most lengths would be 1.
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    rank, semiring, mode, dtype = (draw(st.sampled_from(x)) for x in ([1, 2, 3, 4], SEMIRINGS, MODES, dtypes))
    lengths = rng.integers(1, longest[rank - 1] + 1, (2, rank))
    if mode == "valid":
        lengths = np.sort(lengths, axis=0)[:: rng.choice([-1, 1])]
    shapes, convolved = lengths.tolist(), [True] * rank
    for _ in range(draw(st.sampled_from([0, 0, 1, 2]))):
        position, length = rng.integers(len(convolved) + 1), int(rng.integers(1, 4))
        convolved.insert(position, False)
        for shape in shapes:
            shape.insert(position, length if rng.random() < 0.7 else 1)
    if not convolved[0] and shapes[1][0] == 1:
        del shapes[1][0]
    axes = (
        None
        if all(convolved)
        else tuple(rng.permutation(np.flatnonzero(convolved) - len(convolved)).tolist())
    )
    kind = draw(st.sampled_from(kinds))
    a, b = (
        random_array(
            kind if rng.random() < 0.7 else rng.choice(kinds), tuple(shape), dtype, semiring, holes, rng
        )
        for shape, holes in zip(shapes, rng.choice([0, 0, 0.2, 0.95], 2), strict=True)
    )
    return Call(a, b, {"mode": mode, "semiring": semiring, "axes": axes})


def flushes(backend, call):
    """CuPy flushes float32 subnormals, which the contract allows and the stand-in does not imitate."""
    if backend.name != "gpu" or call.a.dtype != "float32":
        return False
    least = min(abs(x[x != 0]).min(initial=1) for x in (call.a, call.b))
    return least < 1e-18
