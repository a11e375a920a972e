"""Numba types for 32 unsigned lanes of 16 bits or of 8, and their operations.

LLVM lowers them to whatever the CPU has (AVX-512, AVX2, NEON). They are integer operations, so every CPU gives
the same results.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

from midimatch_spark.jit import cpu_has

# Kernels call an intrinsic without its first argument, which its signature does not tell a type checker.
intrinsic: Any = extending.intrinsic
LANES = 32
FULL = 0xFFFF  # where sums of 16 bits saturate
GROUP_BITS = 6  # of a hash, for each look-up in a table. With more, the table of a song outgrows the cache.
GROUPS = 48 // GROUP_BITS
ROW_WORDS = 5  # of a query's row whose bits are counted: its hash, then the least and the most that its distance is
COUNTS_BITS = "avx512bitalg"  # the feature of a CPU that counts the bits of 16-bit lanes in one step
_VECTOR = ir.VectorType(ir.IntType(16), LANES)
_BYTES = ir.VectorType(ir.IntType(8), 2 * LANES)


class _Lanes(types.Type):
    def __init__(self, bits: int) -> None:
        self.bits, self.vector = bits, ir.VectorType(ir.IntType(bits), LANES)
        super().__init__(name=f"Lanes{bits}")


_lanes = _Lanes(16)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.vector)


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _Lanes(array_type.dtype.bitwidth).vector.as_pointer())


def _llvm(builder: Any, name: str, *operands: Any) -> Any:
    vector = operands[0].type
    name = f"llvm.{name}.v{vector.count}{vector.element}"
    signature = ir.FunctionType(vector, [vector] * len(operands))
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, signature, name), operands)


def _binary(lanes: _Lanes, name: str) -> Any:
    return lanes(lanes, lanes), lambda context, builder, signature, args: _llvm(builder, name, *args)


def _splat(lanes: _Lanes) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(ir.Constant(lanes.vector, None), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))

    return lanes(types.Integer.from_bitwidth(lanes.bits, signed=False)), emit


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """Load 32 values from `offset` on, into lanes as wide as the array's values."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature.args[0], *args), align=1)

    return _Lanes(array.dtype.bitwidth)(array, types.intp), emit


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for a value of an array that will soon be read, which may lie past its end. A large tile is in no cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data, number = context.make_array(array)(context, builder, args[0]).data, ir.IntType(32)
        address = builder.bitcast(builder.gep(data, [args[1]]), ir.IntType(8).as_pointer())
        kind, name = ir.FunctionType(ir.VoidType(), [address.type, number, number, number]), "llvm.prefetch.p0"
        for_reading, into_every_cache, as_data = number(0), number(3), number(1)
        function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
        builder.call(function, [address, for_reading, into_every_cache, as_data])

    return types.void(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write the lanes into the array, from `offset` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, signature.args[0], *args[:2]), align=1)

    return types.void(array, types.intp, value), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Put one number into every lane of 16 bits."""
    return _splat(_lanes)


@intrinsic
def splat_bytes(_: Any, value: Any) -> Any:
    """Put one number into every lane of 8 bits."""
    return _splat(_Lanes(8))


@intrinsic
def count_bits(_: Any, value: Any) -> Any:
    """Count the set bits of one 64-bit number."""
    return types.int64(types.uint64), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic
def differing_bits(_: Any, first: Any, second: Any) -> Any:
    """Measure, in each lane, the Hamming distance of two tuples of words."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = [builder.xor(*(builder.extract_value(side, n) for side in args)) for n in range(first.count)]
        native = cpu_has(COUNTS_BITS)
        # Without a 16-bit count, each is made from byte counts. Adding those first joins the halves only once.
        counts = [_llvm(builder, "ctpop", word if native else builder.bitcast(word, _BYTES)) for word in words]
        total = counts[0]
        for count in counts[1:]:
            total = builder.add(total, count)
        if native:
            return total
        doubled = builder.mul(builder.bitcast(total, _VECTOR), ir.Constant(_VECTOR, [0x101] * LANES))
        return builder.lshr(doubled, ir.Constant(_VECTOR, [8] * LANES))

    return _lanes(first, second), emit


@intrinsic
def load_words(_: Any, array: Any, index: Any, like: Any) -> Any:
    """Load hash `index` of an array of hashes by words by lanes, with as many words as the tuple `like`."""
    result = types.UniTuple(_lanes, like.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = builder.mul(args[1], args[1].type(like.count * LANES))
        offsets = [builder.add(start, start.type(n * LANES)) for n in range(like.count)]
        words = [builder.load(_pointer(context, builder, array, args[0], offset), align=2) for offset in offsets]
        return context.make_tuple(builder, result, words)

    return result(array, types.intp, like), emit


@intrinsic
def splat_words(_: Any, value: Any, like: Any) -> Any:
    """Put one 64-bit hash into every lane, with as many words as the tuple `like`."""
    result = types.UniTuple(_lanes, like.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = builder.bitcast(args[0], ir.VectorType(ir.IntType(16), 4))
        masks = [ir.Constant(ir.VectorType(ir.IntType(32), LANES), [n] * LANES) for n in range(like.count)]
        return context.make_tuple(builder, result, [builder.shuffle_vector(words, words, mask) for mask in masks])

    return result(types.uint64, like), emit


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    """Add lane by lane. A sum saturates at the most that a lane holds."""
    return _binary(a, "uadd.sat")


@intrinsic
def plus_product(_: Any, total: Any, a: Any, b: Any) -> Any:
    """Give `total + a * b`. It wraps around, so lanes may hold negative numbers.

    To subtract a product, negate a factor beforehand, in memory. LLVM miscompiles a chain of multiply-and-subtracts
    for Apple's CPUs (llvm-project issue 201065).
    """
    return total(total, a, b), lambda context, builder, signature, args: builder.add(args[0], builder.mul(*args[1:]))


@intrinsic
def least(_: Any, a: Any, b: Any) -> Any:
    """Take the lesser of two values in each lane."""
    return _binary(a, "umin")


@intrinsic
def where_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Take `then` in the lanes where `a < b`, and `otherwise` in the rest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.icmp_unsigned("<", args[0], args[1]), args[2], args[3])

    return _lanes(_lanes, _lanes, _lanes, _lanes), emit


@intrinsic
def lowest(_: Any, vector: Any) -> Any:
    """Give the least of the lanes, as a number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.vector.reduce.umin.v{LANES}i{vector.bits}"
        kind = ir.FunctionType(vector.vector.element, [vector.vector])
        return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, kind, name), args)

    return types.Integer.from_bitwidth(vector.bits, signed=False)(vector), emit


@intrinsic
def first_lane(_: Any, vector: Any, value: Any) -> Any:
    """Find the first lane that has a value. There must be one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = _splat(vector)[1](context, builder, signature, args[1:])
        equal = builder.bitcast(builder.icmp_unsigned("==", args[0], values), ir.IntType(LANES))
        return builder.cttz(equal, ir.IntType(1)(0))

    return types.int32(vector, types.Integer.from_bitwidth(vector.bits, signed=False)), emit


@intrinsic
def moved_up(_: Any, vector: Any) -> Any:
    """Give each lane the value of the one below, and the first the most that it holds."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        order = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [2 * LANES - 1, *range(LANES - 1)])
        return builder.shuffle_vector(args[0], ir.Constant(vector.vector, [(1 << vector.bits) - 1] * LANES), order)

    return vector(vector), emit


def _widened(builder: Any, narrow: Any) -> Any:
    """Lanes of 16 bits from the even bytes and then the odd ones, which takes no shuffle."""
    pairs = builder.bitcast(narrow, ir.VectorType(ir.IntType(16), LANES // 2))
    even = builder.and_(pairs, ir.Constant(pairs.type, [255] * (LANES // 2)))
    odd = builder.lshr(pairs, ir.Constant(pairs.type, [8] * (LANES // 2)))
    return builder.shuffle_vector(even, odd, ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(range(LANES))))


@intrinsic
def distances_to(_: Any, table: Any, value: Any, width: Any, offset: Any) -> Any:
    """Give the distances of a 48-bit `value` to two stripes of a query's `width` rows, from a `striped.Table`."""
    result = types.UniTuple(_lanes, 2)

    def count(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number, own, stripes = args[3].type, builder.bitcast(args[1], ir.VectorType(ir.IntType(16), 4)), []
        for stripe in range(2):
            start = builder.mul(builder.add(args[3], number(stripe * LANES)), number(ROW_WORDS))
            offsets = [builder.add(start, number(n * LANES)) for n in range(ROW_WORDS)]
            *words, total, ceiling = (
                builder.load(_pointer(context, builder, table, args[0], at), align=2) for at in offsets
            )
            for n, word in enumerate(words):
                mine = builder.shuffle_vector(own, own, ir.Constant(ir.VectorType(ir.IntType(32), LANES), [n] * LANES))
                total = builder.add(total, _llvm(builder, "ctpop", builder.xor(word, mine)))
            stripes.append(_llvm(builder, "umin", total, ceiling))
        return context.make_tuple(builder, result, stripes)

    def look_up(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number, narrow = args[1].type, _Lanes(8).vector
        half_width, half_offset = (builder.lshr(whole, number(1)) for whole in args[2:])

        def loaded(line: Any, at: Any) -> Any:
            start = builder.add(builder.mul(line, half_width), at)
            return builder.load(_pointer(context, builder, table, args[0], start), align=1)

        def of_group(group: int) -> Any:
            bits = builder.and_(builder.lshr(args[1], number(group * GROUP_BITS)), number((1 << GROUP_BITS) - 1))
            return loaded(builder.add(bits, number(group << GROUP_BITS)), half_offset)

        low, high = (loaded(number(GROUPS << GROUP_BITS), builder.add(args[3], number(at))) for at in (0, LANES))
        for group in range(0, GROUPS, 2):  # the sum of two groups still fits half a byte
            both = builder.add(of_group(group), of_group(group + 1))
            low = builder.add(low, builder.and_(both, ir.Constant(narrow, [15] * LANES)))
            high = builder.add(high, builder.lshr(both, ir.Constant(narrow, [4] * LANES)))
        return context.make_tuple(builder, result, [_widened(builder, stripe) for stripe in (low, high)])

    return result(table, types.uint64, types.int64, types.int64), look_up if table.dtype.bitwidth == 8 else count
