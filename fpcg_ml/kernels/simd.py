"""Vectors of eight float64 or sixteen float32 values for Numba kernels.

A recursion runs a loop of a few dozen taps once a sample. The auto-vectoriser spends longer on overlap
checks and leftover taps there than on the sums, so the kernels spell their vectors out. LLVM maps them to
whatever registers the machine has, and the order of every sum is fixed, which keeps chunking bit-exact.

`load` and `store` take a C-contiguous array and a flat index, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from fpcg_ml.kernels.jit import jit

intrinsic: Any = extending.intrinsic
"""Numba's own annotation counts the typing context, which no caller passes."""


def _has_avx512() -> bool:
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot read the features of every processor.
        return False


LANES, SINGLE_LANES = 8, 16
HAS_MANY_REGISTERS = _has_avx512()
"""Whether ten vectors fit in the registers. It may choose the faster of two loops with the same result."""
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INT32 = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self, is_single: bool) -> None:
        self.is_single = is_single
        super().__init__(name="fpcg_singles" if is_single else "fpcg_vector")


_VECTOR, _SINGLES = _VectorType(False), _VectorType(True)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector_type: _VectorType) -> None:
        singles = ir.VectorType(ir.FloatType(), SINGLE_LANES)
        super().__init__(manager, vector_type, singles if vector_type.is_single else _DOUBLES)


def _vector_of(array: Any) -> _VectorType | None:
    is_contiguous = isinstance(array, types.Array) and array.layout == "C"
    return {types.float64: _VECTOR, types.float32: _SINGLES}.get(array.dtype) if is_contiguous else None


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    vector = context.get_value_type(_vector_of(signature.args[0]))
    return builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, len(lanes)), lanes))


def _broadcast(builder: Any, scalar: Any, lanes: int = LANES) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, _INT32(0)), [0] * lanes)


@intrinsic
def load(_typing: Any, array: Any, index: Any) -> Any:
    """The vector that starts at `index`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(vector)
        return builder.load(_address(context, builder, signature, arguments), align=4, typ=kind)

    vector = _vector_of(array)
    return (vector(array, types.intp), generate) if vector else None


@intrinsic
def store(_typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write `vector` from `index` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return (types.void(array, types.intp, vector), generate) if vector == _vector_of(array) else None


@intrinsic
def prefetch(_typing: Any, array: Any, index: Any) -> Any:
    """Have the cache line of `index` fetched, without waiting for it. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])  # to read, to keep, as data

    return (types.void(array, types.intp), generate) if _vector_of(array) else None


@intrinsic
def splat(_typing: Any, scalar: Any) -> Any:
    """`scalar` in every lane. Only a float32 gives a vector of float32."""
    is_single = scalar == types.float32
    signature, lanes = (_SINGLES(scalar), SINGLE_LANES) if is_single else (_VECTOR(types.float64), LANES)
    return signature, lambda _context, builder, _, arguments: _broadcast(builder, arguments[0], lanes)


@intrinsic
def head(_typing: Any, vector: Any, count: Any) -> Any:
    """`vector` with zeros after its first `count` lanes."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        lanes = ir.Constant(ir.VectorType(ir.IntType(64), LANES), list(range(LANES)))
        kept = builder.icmp_signed("<", lanes, _broadcast(builder, arguments[1]))
        return builder.select(kept, arguments[0], ir.Constant(_DOUBLES, [0.0] * LANES))

    return _VECTOR(_VECTOR, types.int64), generate


@intrinsic
def fma(_typing: Any, factor: Any, other: Any, addend: Any) -> Any:
    """factor * other + addend, in one instruction where the machine has it."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(arguments[0].type, [arguments[0].type] * 3)
        name = f"llvm.fmuladd.v{SINGLE_LANES}f32" if factor.is_single else f"llvm.fmuladd.v{LANES}f64"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, arguments)

    return factor(factor, factor, factor), generate


@intrinsic
def where_above(_typing: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes where left > right, and `otherwise` in the rest."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return left(left, left, left, left), generate


@intrinsic
def total(_typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        partial, lanes = arguments[0], list(range(arguments[0].type.count))
        while len(lanes) > 1:
            lanes, upper = lanes[: len(lanes) // 2], lanes[len(lanes) // 2 :]
            partial = builder.fadd(_shuffle(builder, partial, lanes), _shuffle(builder, partial, upper))
        return builder.extract_element(partial, _INT32(0))

    return (types.float32 if vector.is_single else types.float64)(vector), generate


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    type_callable(function)(lambda _context: lambda a, b: a if a == b and a in (_VECTOR, _SINGLES) else None)
    lower_builtin(function, _VectorType, _VectorType)(
        lambda _context, builder, _signature, arguments: getattr(builder, instruction)(*arguments)
    )


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@jit(inline="always")
def store_four(array: np.ndarray, at: int, stride: int, a: Any, b: Any, c: Any, d: Any) -> None:
    store(array, at, a)
    store(array, at + stride, b)
    store(array, at + 2 * stride, c)
    store(array, at + 3 * stride, d)


@jit(inline="always")
def eight_of(vector: Any) -> Any:
    return vector, vector, vector, vector, vector, vector, vector, vector


@jit(inline="always")
def fma_eight(vector: Any, factors: np.ndarray, at: int, stride: int, sums: Any) -> Any:
    """Add `vector` times factors[at + k * stride] to each of eight `sums`, which keep a core busy."""
    return (
        fma(vector, splat(factors[np.uint64(at)]), sums[0]),
        fma(vector, splat(factors[np.uint64(at + stride)]), sums[1]),
        fma(vector, splat(factors[np.uint64(at + 2 * stride)]), sums[2]),
        fma(vector, splat(factors[np.uint64(at + 3 * stride)]), sums[3]),
        fma(vector, splat(factors[np.uint64(at + 4 * stride)]), sums[4]),
        fma(vector, splat(factors[np.uint64(at + 5 * stride)]), sums[5]),
        fma(vector, splat(factors[np.uint64(at + 6 * stride)]), sums[6]),
        fma(vector, splat(factors[np.uint64(at + 7 * stride)]), sums[7]),
    )


@jit(inline="always")
def store_eight(array: np.ndarray, at: int, stride: int, sums: Any) -> None:
    store_four(array, at, stride, sums[0], sums[1], sums[2], sums[3])
    store_four(array, at + 4 * stride, stride, sums[4], sums[5], sums[6], sums[7])


@jit(inline="always")
def padded(count: int) -> int:
    """`count` rounded up to whole vectors."""
    return (count + LANES - 1) // LANES * LANES


@jit
def aligned(values: np.ndarray, size: int) -> np.ndarray:
    """`values` (n,) followed by zeros up to `size`, starting on a cache line."""
    memory = np.zeros(size + LANES)
    start = -np.int64(memory.ctypes.data // 8) % LANES
    for index in range(len(values)):
        memory[start + index] = values[index]
    return memory[start : start + size]
