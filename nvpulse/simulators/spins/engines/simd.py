"""256-bit vectors for use inside compiled kernels.

Numba does not keep a block of accumulators in vector registers by itself. With these, a kernel
says so: `load`, `spread`, `filled`, `store` and + − × ÷ work on four doubles or eight floats, and
LLVM lowers them to whatever the processor has. Indices count the real numbers of a contiguous
array, whatever its shape, so a complex number counts twice.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray


def aligned(size: int, dtype: Any = np.float64) -> NDArray[Any]:
    """Uninitialised numbers that begin on a cache line, so that no vector straddles two."""
    padded = np.empty(size + 16, dtype)
    return padded[-padded.ctypes.data % 64 // padded.itemsize :][:size]


def aligned_copy(values: NDArray[Any], dtype: Any = None) -> NDArray[Any]:
    copy = aligned(values.size, dtype or values.dtype).reshape(values.shape)
    copy[...] = values
    return copy


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        is_single = dtype == types.float32
        element, count = (ir.FloatType(), 8) if is_single else (ir.DoubleType(), 4)
        self.vector = ir.VectorType(element, count)
        super().__init__(name=f"Lanes({count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    element = Lanes(signature.args[0].dtype).vector.element
    return builder.gep(builder.bitcast(array.data, element.as_pointer()), [arguments[1]])


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The elements from `index` on."""
    lanes = Lanes(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, lanes.vector.as_pointer()), align=4)

    return lanes(array, types.intp), generate


@intrinsic
def spread(_: Any, array: Any, index: Any) -> Any:
    """The element at `index`, in every lane."""
    lanes = Lanes(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = builder.load(_address(context, builder, signature, arguments))
        return _in_every_lane(builder, lanes, element)

    return lanes(array, types.intp), generate


@intrinsic
def filled(_: Any, array: Any, number: Any) -> Any:
    """`number` in every lane, at the precision of `array`."""
    lanes = Lanes(array.dtype)
    return lanes(array, array.dtype), lambda _c, builder, _s, given: _in_every_lane(
        builder, lanes, given[1]
    )


def _in_every_lane(builder: Any, lanes: Lanes, element: Any) -> Any:
    one = builder.insert_element(lanes.vector(None), element, ir.IntType(32)(0))
    first_lane = ir.VectorType(ir.IntType(32), lanes.vector.count)(None)
    return builder.shuffle_vector(one, one, first_lane)


@intrinsic
def load_floats(_: Any, like: Any, floats: Any, index: Any) -> Any:
    """Elements in single precision from `index` on, at the precision of the array `like`."""
    lanes = Lanes(like.dtype)
    stored = ir.VectorType(ir.FloatType(), lanes.vector.count)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[1])(context, builder, arguments[1]).data
        address = builder.bitcast(builder.gep(data, [arguments[2]]), stored.as_pointer())
        values = builder.load(address, align=4)
        return values if stored == lanes.vector else builder.fpext(values, lanes.vector)

    return lanes(like, floats, types.intp), generate


@intrinsic
def lane_count(_: Any, array: Any) -> Any:
    """How many elements of `array` make a vector, as a constant that the compiler knows."""
    count = Lanes(array.dtype).vector.count
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def zeros(_: Any, array: Any) -> Any:
    """Zeros of the precision of `array`."""
    lanes = Lanes(array.dtype)
    return lanes(array), lambda *_: lanes.vector(None)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write `value` from `index` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, value.vector.as_pointer()), align=4)

    return types.void(array, types.intp, value), generate


@intrinsic
def count_bits(_: Any, number: Any) -> Any:
    """The number of set bits, which is the number of spins that are down."""
    return types.int64(types.int64), lambda _c, builder, _s, arguments: builder.ctpop(arguments[0])


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def result_type(_: Any) -> Any:
        return lambda a, b: a if isinstance(a, Lanes) and a == b else None

    @lower_builtin(operation, Lanes, Lanes)
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=("contract",))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)
