"""A kernel's way in from Python: int64 entry(tuple arguments, tuple classes).

It compares the arguments with those that it was compiled for, reads them from the objects themselves, and
calls the kernel without the GIL. It needs none of Numba at run time, and rests on NumPy 2's stable layout.
"""

import itertools
import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils

from gpumaxconv._backends.cpu.llvm.scalars import I32, I64
from gpumaxconv._backends.cpu.signatures import ALIGNED, C_ORDER, MISMATCH, ArrayKind, TupleKind
from gpumaxconv._backends.cpu.target import PYTHON_FUNCTIONS

_I8 = ir.IntType(8)
_POINTER = _I8.as_pointer()
_HEAD = object.__basicsize__  # Its last word is the object's class.
_DATA, _RANK, _SHAPE, _STRIDES, _DTYPE, _FLAGS = (_HEAD + 8 * word for word in (0, 1, 2, 3, 5, 6))
_KIND, _BYTE_ORDER, _ITEMSIZE = _HEAD + 8, _HEAD + 10, _HEAD + 24  # In a dtype.
_SWAPPED = ord(">" if sys.byteorder == "little" else "<")
_FAILED = -2


def numba_type(kind: Any) -> Any:
    if isinstance(kind, ArrayKind):
        layout = "C" if kind.flags & C_ORDER else "A"
        return types.Array(from_dtype(kind.dtype), kind.rank, layout, aligned=bool(kind.flags & ALIGNED))
    if isinstance(kind, TupleKind):
        return types.BaseTuple.from_types(list(map(numba_type, kind.members)), kind.kind)
    return types.none if kind is None else from_dtype(kind)


class _Reader:
    def __init__(self, context: Any, function: Any) -> None:
        self._context, self._classes, self._numbers = context, function.args[1], itertools.count()
        self.builder = ir.IRBuilder(function.append_basic_block())
        self._mismatch = function.append_basic_block()
        ir.IRBuilder(self._mismatch).ret(I64(MISMATCH))

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        assert name in PYTHON_FUNCTIONS
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(
            cgutils.get_or_insert_function(self.builder.module, signature, name), arguments
        )

    def _field(self, pointer: Any, offset: int, kind: Any) -> Any:
        address = self.builder.gep(pointer, [I64(offset)])
        return self.builder.load(self.builder.bitcast(address, kind.as_pointer()))

    def _require(self, found: Any, expected: Any, relation: str = "==") -> None:
        following = self.builder.append_basic_block()
        self.builder.cbranch(self.builder.icmp_unsigned(relation, found, expected), following, self._mismatch)
        self.builder.position_at_end(following)

    def _array(self, array: Any, kind: ArrayKind) -> Any:
        dtype = self._field(array, _DTYPE, _POINTER)
        self._require(self._field(dtype, _KIND, _I8), _I8(ord(kind.dtype.kind)))
        self._require(self._field(dtype, _ITEMSIZE, I64), I64(kind.dtype.itemsize))
        self._require(self._field(dtype, _BYTE_ORDER, _I8), _I8(_SWAPPED), "!=")
        self._require(self._field(array, _RANK, I32), I32(kind.rank))
        self._require(
            self.builder.and_(self._field(array, _FLAGS, I32), I32(C_ORDER | ALIGNED)), I32(kind.flags)
        )
        shape, strides = (
            [self._field(self._field(array, table, _POINTER), 8 * axis, I64) for axis in range(kind.rank)]
            for table in (_SHAPE, _STRIDES)
        )
        value = self._context.make_array(numba_type(kind))(self._context, self.builder)
        data = self._field(array, _DATA, value.data.type)
        itemsize = I64(kind.dtype.itemsize)
        self._context.populate_array(
            value, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None
        )
        return value._getvalue()

    def members(self, sequence: Any, kind: TupleKind) -> list[Any]:
        self._require(self.call("PyTuple_Size", I64, sequence), I64(len(kind.members)))
        return [
            self._read(self.call("PyTuple_GetItem", _POINTER, sequence, I64(number)), member)
            for number, member in enumerate(kind.members)
        ]

    def require_class(self, value: Any) -> None:
        expected = self.call("PyTuple_GetItem", _POINTER, self._classes, I64(next(self._numbers)))
        self._require(self._field(value, _HEAD - 8, _POINTER), expected)

    def _read(self, value: Any, kind: Any) -> Any:
        self.require_class(value)
        if isinstance(kind, ArrayKind):
            return self._array(value, kind)
        if isinstance(kind, TupleKind):
            return self._context.make_tuple(self.builder, numba_type(kind), self.members(value, kind))
        if kind is None:
            return self._context.get_dummy_value()
        if kind.kind == "b":
            return self.builder.icmp_signed(">", self.call("PyObject_IsTrue", I32, value), I32(0))
        if kind == np.int64:
            return self.call("PyLong_AsLongLong", I64, value)
        return self._field(value, _HEAD, self._context.get_value_type(numba_type(kind)))  # As in a float.


def entry_module(compiled: Any, arguments: TupleKind, symbol: str) -> Any:
    """For Numba's result of compiling a kernel that returns None or a boolean."""
    context, description = compiled.target_context, compiled.fndesc
    module = context.create_module(symbol)
    function = ir.Function(module, ir.FunctionType(I64, [_POINTER, _POINTER]), symbol)
    reader = _Reader(context, function)
    builder = reader.builder
    reader.require_class(function.args[0])
    values = reader.members(function.args[0], arguments)
    with builder.if_then(cgutils.is_not_null(builder, reader.call("PyErr_Occurred", _POINTER))):
        builder.ret(I64(_FAILED))  # An integer was too large. ctypes raises that.
    kernel = context.declare_function(module, description)
    thread = reader.call("PyEval_SaveThread", _POINTER)
    status, result = context.call_conv.call_function(
        builder, kernel, description.restype, description.argtypes, values
    )
    reader.call("PyEval_RestoreThread", ir.VoidType(), thread)
    answer = builder.zext(result, I64) if description.restype == types.boolean else I64(0)
    builder.ret(builder.select(status.is_error, I64(_FAILED), answer))
    return module
