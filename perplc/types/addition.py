"""`+` on `Nat`, in the form that leaves the most ways to eliminate the three types involved.

The usual addition returns its second operand as it is, which gives the sum that operand's tag and makes a fold capture
its own type. So the second operand is rebuilt under the sum's tag, unless recursion has made their tags equal anyway.
"""

from __future__ import annotations

from collections.abc import Callable

from perplc.types.building import construct, select
from perplc.types.instances import Ground
from perplc.types.model import SUCC, ZERO
from perplc_ir import core
from perplc_ir.source import Span

MOST_UNROLLED = 64


class Addition:
    def __init__(self, definitions: dict[str, core.Definition], new_name: Callable[[str], str]) -> None:
        self.definitions, self.new_name = definitions, new_name
        self.names: dict[tuple[Ground, ...], str] = {}

    def add(self, operands: list[tuple[core.Term, Ground]], type: Ground, span: Span) -> core.Term:
        # The operand to recurse on goes first: a literal if there is one, and never the one with the sum's tag.
        operands = sorted(operands, key=lambda each: (each[1] is type, not isinstance(each[0], core.Literal)))
        (first, first_type), (second, second_type) = operands
        if isinstance(first, core.Literal) and len(first.cases) <= MOST_UNROLLED:
            total = self._sum([second], [second_type], type, span)
            for _ in first.cases[1:]:
                total = construct(SUCC.number, [total], type, span)
            return total
        return self._sum([first, second], [first_type, second_type], type, span)

    def _sum(self, terms: list[core.Term], types: list[Ground], type: Ground, span: Span) -> core.Term:
        if not terms:
            return core.Literal((ZERO.number,), type.core, span)
        if types == [type]:
            return terms[0]
        key = (*types, type)
        if key not in self.names:
            self.names[key] = self.new_name("+")
            parameters = tuple([core.Local(name, each.core, span) for name, each in zip("mn", types)])
            first, *others = [core.Use(parameter, span) for parameter in parameters]
            less = core.Local("m", types[0].core, span)
            zero = self._sum([*others], types[1:], type, span)
            more = construct(SUCC.number, [self._sum([core.Use(less, span), *others], types, type, span)], type, span)
            body = select(first, types[0], [core.Branch((), zero), core.Branch((less,), more)], type.core, span)
            self.definitions[self.names[key]] = core.Definition("", parameters, body, span, purpose=core.ADDITION)
        return core.Call(self.names[key], tuple(terms), type.core, span)
