"""The routines that read the rows of a batch. `perplc_runtime.inputs.routines` says what each does."""

from __future__ import annotations

from perplc.codegen.fused.ir import Builder, Kind, Memory, Value
from perplc_runtime.inputs.routines import ALIGNED, AXES, DATA, DTYPE, FLAGS, PREFIX, SHAPE, STRIDES, TYPE

LOW_HALF = 0xFFFFFFFF


def batch_routines(width: int) -> list[Builder]:
    return [_headers(), _ints(), _join("join", "int", width), _join("join32", "int32", width), _map()]


def _word(address: Value, place: int | Value) -> Value:
    return address.builder.array_at(address, "int").load(place)


def _array(builder: Builder, kind: Kind = "int") -> tuple[Memory, Memory]:
    """The data and the shape of a parameter, which is a contiguous array."""
    array = builder.parameter()
    return builder.array_at(_word(array, DATA), kind), builder.array_at(_word(array, SHAPE), "int")


def _item(items: Value, place: Value) -> Value:
    """It must be of the first's type."""
    builder = items.builder
    item, first = (builder.call("PyList_GetItem", "int", items, each) for each in (place, builder.const(0)))
    with builder.when(_word(item, TYPE).differs(_word(first, TYPE)), is_rare=True):
        builder.leave(1)
    return item


def _headers() -> Builder:
    builder = Builder(PREFIX + "headers")
    items, (out, shape) = builder.parameter(), _array(builder)
    axes, count, dtype = shape.load(0) // 2, shape.load(1), _word(_item(items, builder.const(0)), DTYPE)
    with builder.loop(0, count - 1) as place:
        item = _item(items, place)
        is_other = _word(item, DTYPE).differs(dtype) | (_word(item, AXES) & LOW_HALF).differs(axes)
        with builder.when(is_other | (_word(item, FLAGS) & ALIGNED).equals(0), is_rare=True):
            builder.leave(1)
        out.store(place, _word(item, DATA))
        with builder.loop(0, axes - 1) as axis:
            out.store((axis + 1) * count + place, _word(_word(item, SHAPE), axis))
            out.store((axis + axes + 1) * count + place, _word(_word(item, STRIDES), axis))
    return builder


def _ints() -> Builder:
    builder = Builder(PREFIX + "ints")
    items, (out, shape) = builder.parameter(), _array(builder)
    with builder.loop(0, shape.load(0) - 1) as place:
        # The entry itself takes the flag for an overflow first.
        out.store(place, 0)
        assert out.address is not None
        number = builder.call("PyLong_AsLongLongAndOverflow", "int", _item(items, place), out.address + place * 8)
        with builder.when(out.load(place).differs(0), is_rare=True):
            builder.leave(1)
        out.store(place, number)
    return builder


def _join(name: str, kind: Kind, width: int) -> Builder:
    builder, size = Builder(PREFIX + name), 8 if kind == "int" else 4
    (headers, shape), (out, _), greatest = _array(builder), _array(builder, "int32"), builder.parameter() - 1
    count, start = shape.load(1), builder.variable(0)
    faults = {lanes: builder.variable(0, lanes) for lanes in (1, width)}

    def move(address: Value, index: Value, lanes: int) -> None:
        numbers = builder.array_at(address, kind).load(0, lanes).to("int")
        faults[lanes].set(faults[lanes].get() | numbers | greatest - numbers)
        out.store(index, numbers.to("int32"))

    with builder.loop(0, count - 1) as place:
        (address, length, stride), first = (headers.load(count * k + place) for k in range(3)), start.get()
        whole = stride.equals(size).select(length // width * width, 0)
        with builder.loop(0, whole - 1, width) as index:
            move(address + index * size, first + index, width)
        with builder.loop(whole, length - 1) as index:
            move(address + index * stride, first + index, 1)
        out.store(first + length, builder.const(0).to("int32"))
        start.set(first + length + 1)
    builder.leave(((faults[1].get() | faults[width].get()) < 0).any().to("int"))
    return builder


def _map() -> Builder:
    builder = Builder(PREFIX + "map")
    (fields, _), (terms, of_terms), (rows, of_rows), (summary, _) = (_array(builder) for _ in range(4))
    (expressions, length), (count, size) = ([shape.load(0), shape.load(1)] for shape in (of_terms, of_rows))
    with builder.loop(0, expressions - 1) as number:
        start = number * length
        constant, field, coefficient = (terms.load(start + k) for k in range(3))
        least, most, total = (builder.variable(first) for first in (2**63 - 1, -(2**63), 0))
        with builder.loop(0, count - 1) as call:
            value = builder.variable(constant + fields.load(field * count + call) * coefficient)
            with builder.loop(start + 3, start + length - 1, 2) as term:
                value.set(value.get() + fields.load(terms.load(term) * count + call) * terms.load(term + 1))
            least.set(least.get().min(value.get()))
            most.set(most.get().max(value.get()))
            total.set(total.get() + value.get())
            with builder.when(number < size):
                rows.store(call * size + number, value.get())
        for place, each in enumerate((least, most, total)):
            summary.store(expressions * place + number, each.get())
    return builder
