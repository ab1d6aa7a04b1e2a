"""What a call gives: a weight for each value of the program's result type."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar, cast, overload

import numpy as np

from perplc_ir.nodes import NamedTuple
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.inputs.stacks import joined_tables, lengths_of
from perplc_runtime.results.outputs import Outputs, Tables
from perplc_runtime.support.errors import DataError, QueryError
from perplc_runtime.values.notation import parse_value, show_value
from perplc_runtime.values.subnormals import keeping_subnormals
from perplc_runtime.values.types import Code
from perplc_runtime.weights import wide
from perplc_runtime.weights.table import Floats, Table
from perplc_runtime.weights.wide import Wide


class _All:
    def __repr__(self) -> str:
        return "all values"

    def __reduce__(self) -> str:
        return "ALL"


ALL: Any = _All()
"""In place of a result value: the total over all of them."""

SHOWN = 20

Method = TypeVar("Method", bound=Callable[..., Any])


def reading(method: Method) -> Method:
    """For a method that reads a result: it keeps subnormal numbers, and works however deeply the type nests."""

    careful = keeping_subnormals(method)

    @functools.wraps(method)
    def call(self: Any, *arguments: Any, **keywords: Any) -> Any:
        try:
            return careful(self, *arguments, **keywords)
        except RecursionError:
            return self._outputs.on_deep_stack(lambda: careful(self, *arguments, **keywords))

    return cast("Method", call)


class Row(NamedTuple):
    """A value, as text, with its weight. In an exact result `exact` is the weight as `2/3`, `5` or `inf`."""

    text: str
    weight: float
    log_weight: float
    exact: str = ""


class Result(Mapping[Any, float]):
    """The weight of each value. As a mapping it has the values of nonzero weight, in canonical order.

    A weight may round to 0 or infinity at the ends of the double range; its logarithm is right regardless.
    """

    __slots__ = ("_divisor", "_listing", "_outputs", "_tables")

    def __init__(self, outputs: Outputs, tables: Tables, lengths: tuple[int, ...] = ()) -> None:
        self._outputs = outputs
        self._tables = tables
        self._listing = outputs.listed(tables, lengths) if outputs.must_list else None
        self._divisor: Wide | None = None

    @reading
    def weight(self, value: Any = ALL) -> float:
        """The weight of a value, or with no argument the total."""
        return wide.to_float(self.wide_weight(value))

    @reading
    def log_weight(self, value: Any = ALL) -> float:
        """The natural logarithm of `weight(value)`."""
        return wide.to_log(self.wide_weight(value))

    def wide_weight(self, value: Any = ALL) -> Wide:
        """The weight as a mantissa and a power of two."""
        outputs = self._outputs
        if value is ALL:
            weight = wide.ZERO if outputs.must_list else outputs.total(self._tables)
            for part in self._listed().values() if outputs.must_list else ():
                weight = wide.add(weight, part)
        elif outputs.must_list:
            weight = self._listed().get(read_value(value, outputs, self._code), wide.ZERO)
        else:
            weight = outputs.weight_at(self._tables, read_value(value, outputs, outputs.place))
        return wide.divide(weight, self._divisor) if self._divisor else weight

    @reading
    def items(self) -> list[tuple[Any, float]]:  # type: ignore[override]
        """Each value of nonzero weight with its weight, in canonical order."""
        return [(value, wide.to_float(weight)) for value, weight in self._entries()]

    @reading
    def log_items(self) -> list[tuple[Any, float]]:
        """`items`, with the weights' logarithms."""
        return [(value, wide.to_log(weight)) for value, weight in self._entries()]

    @reading
    def array(self) -> Floats:
        """The weight of every value of a finite type, in canonical order."""
        return self._dense().floats()

    @reading
    def log_array(self) -> Floats:
        """The natural logarithms of `array()`."""
        return self._dense().logs()

    def _dense(self) -> Table:
        mantissas, exponents = self._outputs.dense([self._tables]).normalized()
        divisor, power = self._divisor or wide.ONE
        return Table(mantissas.shape[1:], mantissas[0] / divisor, exponents[0] - power)

    def rows(self) -> Iterator[Row]:
        """`items`, with the values as text."""
        for value, weight in self._entries():
            yield Row(self._text(value), wide.to_float(weight), wide.to_log(weight))

    @reading
    def normalized(self) -> Result:
        """The same values, with weights that sum to 1."""
        total = self.wide_weight()
        if total[0] in (0, math.inf):
            raise QueryError(f"the result cannot be normalized: its total weight is {'infinite' if total[0] else 0}")
        scaled = object.__new__(Result)
        scaled._outputs, scaled._tables, scaled._listing = self._outputs, self._tables, self._listing
        scaled._divisor = wide.multiply(total, self._divisor or wide.ONE)
        return scaled

    @reading
    def _value(self, code: Code) -> Any:
        return self._outputs.types.from_code(code, self._outputs.interface.result_type)

    @reading
    def _text(self, value: Any) -> str:
        return show_value(value, self._outputs.interface.result_type, self._outputs.types)

    def _code(self, value: Any) -> Code:
        return self._outputs.types.code(value, self._outputs.interface.result_type)

    @reading
    def _listed(self) -> dict[Code, Wide]:
        if self._listing is None:
            self._listing = self._outputs.listed(self._tables, ())
        return self._listing

    def _entries(self) -> Iterator[tuple[Any, Wide]]:
        for code, weight in self._listed().items():
            yield self._value(code), wide.divide(weight, self._divisor) if self._divisor else weight

    def __getitem__(self, value: Any) -> float:
        return self.weight(value)

    @reading
    def __contains__(self, value: Any) -> bool:
        try:
            return bool(self.wide_weight(value)[0])
        except DataError:
            return False

    def __iter__(self) -> Iterator[Any]:
        return (value for value, _ in self._entries())

    def __len__(self) -> int:
        return len(self._listed())

    def _repr_html_(self) -> str:
        from perplc_runtime.support import markup

        shown = itertools.islice(self.rows(), SHOWN)
        rows = [(row.text, show_weight(row.weight, row.log_weight), f"{row.log_weight:.12g}") for row in shown]
        caption = "" if rows else "every value has weight 0"
        return markup.table(("value", "weight", "log weight"), rows, caption, len(self) - SHOWN)

    def __repr__(self) -> str:
        shown = [
            f"{row.text}: {show_weight(row.weight, row.log_weight)}" for row in itertools.islice(self.rows(), SHOWN)
        ]
        return f"Result({{{', '.join(shown + ['...'] * (len(self) > SHOWN))}}})"


class Results(Sequence[Result]):
    """The results of a batch, in the order of its inputs. `calls` is needed if the results have to be listed."""

    def __init__(self, outputs: Outputs, tables: Sequence[Tables], calls: Sequence[Encoded] = ()) -> None:
        self._outputs = outputs
        self._tables = tables
        self._made = [Result(outputs, *call) for call in zip(tables, lengths_of(calls))] if outputs.must_list else None

    @reading
    def weight(self, value: Any = ALL) -> Floats:
        """For each input, the weight of a value, or with no argument the total."""
        return self._weights(value).floats()

    @reading
    def log_weight(self, value: Any = ALL) -> Floats:
        """The natural logarithms of `weight(value)`."""
        return self._weights(value).logs()

    @reading
    def array(self) -> Floats:
        """A row for each input, with the weight of every value of a finite type in canonical order."""
        return self._dense().floats()

    @reading
    def log_array(self) -> Floats:
        """The natural logarithms of `array()`."""
        return self._dense().logs()

    def _weights(self, value: Any) -> Table:
        outputs, stack = self._outputs, self._tables
        if self._made is not None:
            return _as_table([result.wide_weight(value) for result in self._made])
        if value is ALL:
            return outputs.totals(stack) or _as_table([*map(outputs.total, stack)])
        place = read_value(value, outputs, outputs.place)
        return outputs.weights_at(stack, place) or _as_table([outputs.weight_at(tables, place) for tables in stack])

    def _dense(self) -> Table:
        return self._outputs.dense(self._tables)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> Results: ...
    def __getitem__(self, index: int | slice) -> Result | Results:
        if not isinstance(index, slice):
            return Result(self._outputs, self._tables[index]) if self._made is None else self._made[index]
        part = Results(self._outputs, self._tables[index])
        part._made = self._made and self._made[index]
        return part

    def __len__(self) -> int:
        return len(self._tables)

    def _repr_html_(self) -> str:
        from perplc_runtime.support import markup

        totals = enumerate(zip(self[:SHOWN].weight().tolist(), self[:SHOWN].log_weight().tolist()))
        rows = [(str(index), show_weight(weight, log), f"{log:.12g}") for index, (weight, log) in totals]
        return markup.table(("input", "total weight", "log weight"), rows, omitted=len(self) - SHOWN)

    def __repr__(self) -> str:
        return f"<Results for {len(self):,} input{'s' * (len(self) != 1)}>"


def joined(parts: Sequence[Results]) -> Results:
    """The results of a batch that was run in parts, of which there is at least one."""
    whole = Results(parts[0]._outputs, joined_tables([part._tables for part in parts]))
    if whole._made is not None:
        whole._made = [result for part in parts for result in part]
    return whole


def _as_table(weights: Sequence[Wide]) -> Table:
    mantissas, exponents = zip(*weights) if weights else ((), ())
    return Table((len(weights),), np.array(mantissas, np.float64), np.array(exponents, np.int64))


def read_value(value: Any, outputs: Outputs, convert: Any) -> Any:
    """A string that is no value itself may be the text of one."""
    try:
        try:
            return convert(value)
        except DataError:
            if isinstance(value, str) and outputs.types.names(outputs.interface.result_type) is None:
                return convert(parse_value(value))
            raise
    except DataError as error:
        raise type(error)(f"in the result value: {error}") from None


def show_weight(weight: float, log_weight: float, digits: int = 12) -> str:
    """A weight for people, with a decimal exponent of any size where a double would round it away."""
    if 1e-300 < weight < 1e300 or math.isinf(log_weight):
        return f"{weight:.{digits}g}"
    exponent, fraction = divmod(log_weight / math.log(10), 1)
    # The logarithm's integer part has used up some of its digits.
    sure = max(1, min(digits, 14 - len(f"{abs(exponent):.0f}")))
    mantissa, carry = f"{10**fraction:.{sure - 1}e}".split("e")
    return f"{float(mantissa):.{sure}g}e{int(exponent) + int(carry):+d}"
