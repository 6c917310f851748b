"""Loops that work on eight boxes at once, where Numba by itself would go box by box.

A function under `in_lanes` runs at compile time, on stand-ins that write LLVM's portable vector
instructions. Each is one plain operation, so the bits are the same on every processor. README.md in
this folder shows how to read such a function.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partialmethod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8
WORD, LONG, FLOAT = ir.IntType(32), ir.IntType(64), ir.FloatType()
# For each set of lanes, as bits, their numbers in order and then the others.
_ORDERS = np.argsort(1 - (np.arange(2**LANES)[:, None] >> np.arange(LANES) & 1), kind="stable")


def _vector(kind: Any, lanes: int = LANES) -> Any:
    return ir.VectorType(kind, lanes)


def spread(builder: Any, scalar: Any, lanes: int = LANES) -> Any:
    """A vector with `scalar` in every lane."""
    first_lane = builder.insert_element(_vector(scalar.type)(ir.Undefined), scalar, WORD(0))
    return builder.shuffle_vector(first_lane, first_lane, _vector(WORD, lanes)([0] * lanes))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _in_memory(builder: Any, address: Any) -> None:
    """Make the compiler forget what it knows of the values there. No instruction results."""
    builder.asm(ir.FunctionType(ir.VoidType(), [address.type]), "", "r,~{memory}", [address], True)


def _one_by_one(builder: Any, vector: Any) -> list[Any]:
    """The eight values at the address of a `vector`, each by a load of its own."""
    first = builder.bitcast(vector, vector.type.pointee.element.as_pointer())
    return [builder.load(builder.gep(first, [LONG(lane)])) for lane in range(LANES)]


class Lanes:
    """Eight float32, integers or truth values. Integers wrap, compare signed and shift unsigned."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value, self.kind = builder, value, value.type.element

    def _like(self, other: Any) -> Any:
        if isinstance(other, Lanes):
            return other.value
        numbers = other if isinstance(other, tuple) else (other,) * LANES
        return self.value.type(list(map(float if self.kind == FLOAT else int, numbers)))

    def _new(self, value: Any) -> "Lanes":
        return Lanes(self.builder, value)

    def _apply(self, name: str, other: Any) -> "Lanes":
        operation = getattr(self.builder, f"f{name}" if self.kind == FLOAT else name)
        return self._new(operation(self.value, self._like(other)))

    def _compare(self, sign: str, other: Any) -> "Lanes":
        compare = self.builder.fcmp_ordered if self.kind == FLOAT else self.builder.icmp_signed
        return self._new(compare(sign, self.value, self._like(other)))

    __add__, __sub__ = partialmethod(_apply, "add"), partialmethod(_apply, "sub")
    __mul__, __rshift__ = partialmethod(_apply, "mul"), partialmethod(_apply, "lshr")
    __and__, __xor__ = partialmethod(_apply, "and_"), partialmethod(_apply, "xor")
    __or__ = partialmethod(_apply, "or_")
    __gt__, __lt__ = partialmethod(_compare, ">"), partialmethod(_compare, "<")
    __truediv__, equals = partialmethod(_apply, "div"), partialmethod(_compare, "==")

    def __neg__(self) -> "Lanes":
        return self._new(self.builder.fneg(self.value))

    def __abs__(self) -> "Lanes":
        name = f"llvm.fabs.v{LANES}f32"
        return self._new(_call(self.builder, name, self.value.type, self.value))

    def at_least(self, other: Any) -> "Lanes":
        return self._new(self._like(other)).where(self < other, self)

    def at_most(self, other: Any) -> "Lanes":
        return self._new(self._like(other)).where(self > other, self)

    def where(self, chosen: "Lanes", other: Any) -> "Lanes":
        """These values in the `chosen` lanes, and `other` in the rest."""
        return self._new(self.builder.select(chosen.value, self.value, self._like(other)))

    def to(self, kind: Any) -> "Lanes":
        """Integers or truth values as another kind: signed as FLOAT, else unsigned."""
        if kind == FLOAT:
            return self._new(self.builder.sitofp(self.value, _vector(kind)))
        convert = self.builder.zext if kind.width > self.kind.width else self.builder.trunc
        return self._new(convert(self.value, _vector(kind)))

    def shuffled(self, other: "Lanes", lanes: Sequence[int]) -> "Lanes":
        """The given ones of these lanes and of the `other`, which count from 8."""
        order = _vector(WORD)(list(lanes))
        return self._new(self.builder.shuffle_vector(self.value, other.value, order))

    @cached_property
    def each(self) -> list[Any]:
        """The lanes one by one. Through memory, that is faster than extracting them."""
        room = cgutils.alloca_once(self.builder, self.value.type)
        self.builder.store(self.value, room)
        _in_memory(self.builder, room)
        return _one_by_one(self.builder, room)


class Array:
    """A contiguous array, seen flat."""

    def __init__(self, builder: Any, data: Any, size: Any) -> None:
        self.builder, self.data, self.size = builder, data, size

    def after(self, offset: int) -> "Array":
        """The array from `offset` on."""
        data = self.builder.gep(self.data, [LONG(offset)])
        return Array(self.builder, data, self.builder.sub(self.size, LONG(offset)))

    def address(self, index: Any) -> Any:
        """Of the vector that starts at `index`."""
        kind = _vector(self.data.type.pointee).as_pointer()
        return self.builder.bitcast(self.builder.gep(self.data, [index]), kind)

    def __getitem__(self, indices: Lanes | list[Any]) -> Lanes:
        builder, out = self.builder, _vector(self.data.type.pointee)(ir.Undefined)
        for lane, index in enumerate(indices.each if isinstance(indices, Lanes) else indices):
            value = builder.load(builder.gep(self.data, [builder.zext(index, LONG)]))
            out = builder.insert_element(out, value, WORD(lane))
        return Lanes(builder, out)

    def at_most(self, indices: list[Any], last: int) -> list[Any]:
        """The indices, but none beyond `last`, which counts from the end."""
        limit = self.builder.add(self.size, LONG(last))
        return [_call(self.builder, "llvm.umin.i64", LONG, index, limit) for index in indices]

    def pairs(self, indices: list[Any]) -> tuple[Lanes, Lanes]:
        """The values at `indices` and those after them, with one load for both."""
        builder, halves = self.builder, []
        for lanes in ((0, 1, 4, 5), (2, 3, 6, 7)):
            half = _vector(LONG, LANES // 2)(ir.Undefined)
            for place, lane in enumerate(lanes):
                address = builder.bitcast(self.address(indices[lane]), LONG.as_pointer())
                half = builder.insert_element(half, builder.load(address, align=4), WORD(place))
            halves.append(Lanes(builder, builder.bitcast(half, _vector(self.data.type.pointee))))
        first = (0, 2, 8, 10, 4, 6, 12, 14)
        return Lanes.shuffled(*halves, first), Lanes.shuffled(*halves, [i + 1 for i in first])

    def fours(self, indices: Lanes) -> list[Lanes]:
        """The four columns of the rows `indices`, in an array whose rows hold four values."""
        builder, row = self.builder, _vector(self.data.type.pointee, 4).as_pointer()
        first = builder.bitcast(self.data, row)
        rows = [
            builder.load(builder.gep(first, [builder.zext(index, LONG)]), align=4)
            for index in indices.each
        ]
        both = _vector(WORD)(list(range(LANES)))
        a, b, c, d = (
            Lanes(builder, builder.shuffle_vector(rows[i], rows[i + 4], both)) for i in range(4)
        )
        # A transposition of 4 x 4 values in each half of the vectors.
        halves = (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)
        columns = (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)
        return [
            a.shuffled(b, half).shuffled(c.shuffled(d, half), column)
            for half in halves
            for column in columns
        ]


class Group:
    """The eight boxes from `at` on. Those at the `edge` of a list touch nothing beyond it."""

    def __init__(self, context: Any, builder: Any, at: Any, count: Any, edge: bool) -> None:
        self._context, self._builder = context, builder
        self._at, self._count, self._edge = at, count, edge

    def _from(self, start: Any) -> Lanes:
        first = spread(self._builder, self._builder.trunc(start, WORD))
        return Lanes(self._builder, first) + tuple(range(LANES))

    def _below(self, start: Any, stop: Any) -> Lanes:
        """Which of the eight positions from `start` on lie between 0 and `stop`."""
        limit = spread(self._builder, self._builder.trunc(stop, WORD))
        return (self._from(start) > -1) & (self._from(start) < Lanes(self._builder, limit))

    @property
    def index(self) -> Lanes:
        """Each box's position in its list."""
        return self._from(self._at)

    def inside(self, array: Array) -> Lanes:
        """Which lanes lie within the array."""
        if self._edge:
            return self._below(self._at, array.size)
        return Lanes(self._builder, _vector(ir.IntType(1))([1] * LANES))

    def load(self, array: Array, offset: int = 0, *, each: int = 1, fill: int = 0) -> Lanes:
        """From an array with `each` values a box. What lies outside of it reads as `fill`."""
        builder = self._builder
        start = builder.add(builder.mul(self._at, LONG(each)), LONG(offset))
        address = array.address(start)
        if not self._edge:
            lanes = Lanes(builder, builder.load(address, align=1))
            lanes.each = _one_by_one(builder, address)
            return lanes
        kind, inside = address.type.pointee, self._below(start, array.size).value
        name = f"llvm.masked.load.v{LANES}{kind.element.intrinsic_name}.p0"
        return Lanes(
            builder, _call(builder, name, kind, address, WORD(1), inside, kind([fill] * LANES))
        )

    def _write(self, array: Array, start: Any, stop: Any, value: Any) -> None:
        address = array.address(start)
        value = self._builder.bitcast(value, address.type.pointee)
        if self._edge:
            name = f"llvm.masked.store.v{LANES}{value.type.element.intrinsic_name}.p0"
            inside = self._below(start, stop).value
            _call(self._builder, name, ir.VoidType(), value, address, WORD(1), inside)
        else:
            self._builder.store(value, address, align=1)

    def store(self, array: Array, lanes: Lanes) -> None:
        # Otherwise only the changed lanes may be stored, which is slow on some processors.
        _in_memory(self._builder, array.data)
        self._write(array, self._at, array.size, lanes.value)

    def append(self, arrays: Sequence[Array], values: Sequence[Lanes], kept: Lanes) -> None:
        """Add the `kept` lanes to the arrays, without a branch. They need room for all eight."""
        builder = self._builder
        bits, count = builder.bitcast(kept.value, ir.IntType(LANES)), builder.load(self._count)
        stop = builder.add(count, builder.zext(builder.ctpop(bits), LONG))
        builder.store(stop, self._count)
        order = self._order(builder.zext(bits, LONG))
        for array, lanes in zip(arrays, values, strict=True):
            self._write(array, count, stop, self._permuted(lanes.value, order))

    def _order(self, bits: Any) -> Any:
        """The lanes whose `bits` are set, and then the others, from a constant table."""
        module, name = self._builder.module, "xcascade_lane_orders"
        if name not in module.globals:
            rows = ir.ArrayType(_vector(WORD), len(_ORDERS))
            table = rows([_vector(WORD)(row) for row in _ORDERS.tolist()])
            cgutils.global_constant(module, name, table)
        return self._builder.load(self._builder.gep(module.globals[name], [LONG(0), bits]))

    def _permuted(self, value: Any, order: Any) -> Any:
        """One instruction with AVX2, which LLVM does not find by itself; lane by lane elsewhere."""
        builder, words = self._builder, self._builder.bitcast(value, order.type)
        if "+avx2" in self._context.codegen().magic_tuple()[2].split(","):
            return _call(builder, "llvm.x86.avx2.permd", order.type, words, order)
        moved = order.type(ir.Undefined)
        for lane in map(WORD, range(LANES)):
            picked = builder.extract_element(words, builder.extract_element(order, lane))
            moved = builder.insert_element(moved, picked, lane)
        return moved


def _stand_in(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """What a body sees of an argument: an `Array`, a number in all `Lanes`, or a list of these."""
    if isinstance(kind, types.BaseTuple):
        kinds: Any = kind  # Numba's stubs do not know that its tuple types can be iterated.
        parts = zip(kinds, cgutils.unpack_tuple(builder, value), strict=True)
        return [_stand_in(context, builder, *part) for part in parts]
    if isinstance(kind, types.Array):
        if kind.layout != "C":
            raise TypeError("Loops in lanes need contiguous arrays.")
        array = context.make_array(kind)(context, builder, value)
        return Array(builder, array.data, array.nitems)
    narrow = types.float32 if isinstance(kind, types.Float) else types.int32
    return Lanes(builder, spread(builder, context.cast(builder, value, kind, narrow)))


def in_lanes(body: Callable[..., None], *, padded: bool = False) -> Any:
    """Make `body(group, *arguments)` a loop `(start, stop, count, *arguments)` for kernels.

    Arguments are arrays, numbers and tuples of them. The loop returns `count` plus what it has
    appended. `stop` is the length of the first array, or a whole number of groups from `start`.
    A body may load one box to either side of its group, and no array may be shorter than the
    first. `padded` arrays have room for the last group, so their edges need no care.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = first = _stand_in(context, builder, signature.args[3], values[3])
        while isinstance(first, list):
            first = first[0]
        count = cgutils.alloca_once_value(builder, values[2])
        with cgutils.for_range_slice(builder, *values[:2], LONG(LANES)) as (at, _):
            if padded:
                body(Group(context, builder, at, count, False), *arguments)
            else:
                ends = builder.icmp_signed(">=", builder.add(at, LONG(LANES)), first.size)
                edge = builder.or_(builder.icmp_signed("==", at, LONG(0)), ends)
                with builder.if_else(edge, likely=False) as branches:
                    for branch, at_edge in zip(branches, (True, False), strict=True):
                        with branch:
                            body(Group(context, builder, at, count, at_edge), *arguments)
        return builder.load(count)

    def typed(typing: Any, start: Any, stop: Any, count: Any, *arguments: Any) -> Any:
        rest = types.StarArgTuple.from_types(arguments)
        return types.int64(types.int64, types.int64, types.int64, rest), generate

    return intrinsic(typed)


def in_padded_lanes(body: Callable[..., None]) -> Any:
    """`in_lanes` for arrays that have room for the last group."""
    return in_lanes(body, padded=True)
