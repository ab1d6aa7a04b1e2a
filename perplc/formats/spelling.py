"""Values and weights as the paper's compiler spells them, and names that are safe in another notation."""

from __future__ import annotations

import math
from collections.abc import Callable, Container
from decimal import Decimal

from perplc_ir.domains import Data, Domain, Integer, Node, Open, Position, field_domains
from perplc_runtime.values.notation import show_name
from perplc_runtime.values.types import Types


def spell_weight(weight: float) -> str:
    """The shortest digits that read back: plain from 0.1 to below 10^7, and otherwise like `9.99e-2`."""
    if weight == math.inf:
        return "Infinity"
    if weight == 0 or 0.1 <= weight < 1e7:
        return repr(float(weight))
    number = Decimal(repr(float(weight))).normalize()
    first, *rest = number.as_tuple().digits
    return f"{first}.{''.join(map(str, rest)) or 0}e{number.adjusted()}"


def spell_node(value: Node, domain: Domain, types: Types, number: Callable[[int], int] = int) -> str:
    """A value of a finite type, with parentheses around every field. `number` gives the Int that a case stands for."""
    code, waiting = [], [value]
    while waiting:
        node = waiting.pop()
        code.append(node.case)
        waiting += [field for field in reversed(node.fields) if isinstance(field, Node)]
    return spell_code(tuple(code), domain, types, number)


def spell_code(code: tuple[int, ...], domain: Domain, types: Types, number: Callable[[int], int] = int) -> str:
    """The same for a value of any type and depth, from the cases of its parts in preorder."""
    pieces, cases = [], iter(code)
    waiting: list[str | Domain] = [domain]
    while waiting:
        part = waiting.pop()
        if isinstance(part, str):
            pieces.append(part)
            continue
        case = next(cases)
        fields = field_domains(part, case, types.datatypes)
        layer: list[str | Domain]
        if isinstance(part, Integer):
            layer = [str(number(case))]
        elif isinstance(part, Position) or (isinstance(part, Open) and part.name not in types.open_types):
            layer = [str(case)]
        elif isinstance(part, Open):
            name = types.open_types[part.name].value(case)
            layer = [show_name(name) if isinstance(name, str) else str(name)]
        elif isinstance(part, Data):
            layer = [types.datatypes[part.name][case].name]
            for field in fields:
                layer += [" (", field, ")"]
        else:
            layer = []
            for field in fields:
                layer += [", ", field]
            layer = ["(", *layer[1:], ")"]
        waiting += reversed(layer)
    return "".join(pieces)


class Namespace:
    """Hands out names that differ from each other and from the `reserved` ones, by adding a number where it must."""

    def __init__(self, reserved: Container[str] = (), separator: str = "_") -> None:
        self._reserved, self._separator = reserved, separator
        self._last: dict[str, int] = {}

    def fresh(self, wanted: str) -> str:
        name = wanted
        while name in self._last or name in self._reserved:
            self._last[wanted] = self._last.get(wanted, 1) + 1
            name = f"{wanted}{self._separator}{self._last[wanted]}"
        self._last[name] = 1
        return name
