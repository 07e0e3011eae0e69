"""Logarithms and exponentials of tiles of float64."""

import math
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from gpumaxconv._backends.cpu.llvm.scalars import I32, I64, choice
from gpumaxconv._backends.cpu.llvm.tiles import map_rows, rows_of
from gpumaxconv._backends.cpu.primitives import LANES

_MANTISSA_BITS = 52
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD  # sqrt(1/2), as a float64.
_NEARLY_SUBNORMAL = 1e-300  # Below it, a number is scaled up before its exponent is read.
_LOG_TERMS, _EXP_TERMS = 10, 14  # Of the series for atanh and for exp, which then have converged.
_WIDEST_EXPONENT = 690.0
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS  # Adding it leaves the nearest whole number in the lowest bits.
_LOG_TWO_PARTS = 0.693147180369123816490, 1.90821492927058770002e-10  # The first's multiples are exact.
_FLOATS, _INTEGERS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(I64, LANES)
_MANTISSA_SHIFT = _INTEGERS([_MANTISSA_BITS] * LANES)


def _constant(value: float) -> Any:
    return _FLOATS([value] * LANES)


def _multiply_add(builder: Any, *operands: Any) -> Any:
    signature, name = ir.FunctionType(_FLOATS, [_FLOATS] * 3), f"llvm.fmuladd.v{LANES}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def _polynomial(builder: Any, coefficients: list[float], x: Any) -> Any:
    """By Estrin's scheme, because one long chain of products would leave the vector units waiting."""
    terms = list(map(_constant, coefficients))
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        paired = [_multiply_add(builder, high, x, low) for low, high in pairs]
        terms, x = paired + terms[2 * len(paired) :], builder.fmul(x, x)
    return terms[0]


@intrinsic
def multiply_add(_: Any, x: Any, y: Any, z: Any) -> Any:
    """x * y + z, of which only `z` must be a tile."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = (rows_of(context, builder, *pair, z) for pair in zip(args, signature.args, strict=True))
        return cgutils.pack_array(
            builder, [_multiply_add(builder, *row) for row in zip(*operands, strict=True)]
        )

    return z(x, y, z), emit


def _logarithm(builder: Any, x: Any) -> Any:
    tiny = builder.fcmp_ordered("<", x, _constant(_NEARLY_SUBNORMAL))
    bits = builder.bitcast(builder.select(tiny, builder.fmul(x, _constant(2.0**64)), x), _INTEGERS)
    # Split off a power of two that leaves a mantissa between sqrt(1/2) and sqrt(2).
    power = builder.ashr(builder.sub(bits, _INTEGERS([_ROOT_HALF_BITS] * LANES)), _MANTISSA_SHIFT)
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(power, _MANTISSA_SHIFT)), _FLOATS)
    power = builder.sitofp(builder.trunc(power, ir.VectorType(I32, LANES)), _FLOATS)
    power = builder.fsub(power, builder.select(tiny, _constant(64.0), _constant(0.0)))
    z = builder.fdiv(builder.fsub(mantissa, _constant(1.0)), builder.fadd(mantissa, _constant(1.0)))
    series = _polynomial(builder, [2 / odd for odd in range(1, 2 * _LOG_TERMS, 2)], builder.fmul(z, z))
    result = _multiply_add(builder, series, z, builder.fmul(power, _constant(math.log(2))))
    return builder.select(builder.fcmp_ordered(">", x, _constant(0.0)), result, _constant(-math.inf))


@intrinsic
def logarithm(_: Any, tile: Any) -> Any:
    """The natural logarithm of finite lanes, to a few ulps. It is -inf for those at or below 0."""
    return map_rows(tile, tile, _logarithm)


def _exponential(builder: Any, x: Any) -> Any:
    rest = choice("<")(builder, x, _constant(_WIDEST_EXPONENT))
    rest = choice(">")(builder, rest, _constant(-_WIDEST_EXPONENT))
    rounded = _multiply_add(builder, rest, _constant(1 / math.log(2)), _constant(_ROUNDER))
    power = builder.fsub(rounded, _constant(_ROUNDER))
    for part in _LOG_TWO_PARTS:
        rest = _multiply_add(builder, power, _constant(-part), rest)
    series = _polynomial(builder, [1 / math.factorial(k) for k in range(_EXP_TERMS)], rest)
    exponent_bits = builder.shl(builder.bitcast(rounded, _INTEGERS), _MANTISSA_SHIFT)
    result = builder.bitcast(builder.add(builder.bitcast(series, _INTEGERS), exponent_bits), _FLOATS)
    return builder.select(builder.fcmp_ordered(">", x, _constant(-_WIDEST_EXPONENT)), result, _constant(0.0))


@intrinsic
def exponential(_: Any, tile: Any) -> Any:
    """To a few ulps. It is 0 for NaN and below -690, so never subnormal, and it stops rising at 690."""
    return map_rows(tile, tile, _exponential)
