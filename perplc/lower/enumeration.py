"""Turn the recursive types that take few values into enumerations of those values.

Defunctionalizing `a + b + c` keeps a, b and c side by side, so a chain of operations on small values has as many folded
values as the product of its operands'. If a search finds every value that the program can build, a fold and an unfold
are small tables instead, and the chain is contracted one operation at a time. Evaluation is by value, so the weights
are the same. The types of the result stay recursive, and capture only enumerations.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from perplc.lower.obstacles import find_obstacles
from perplc.lower.possible_values import Value, _GiveUp, _Search
from perplc_ir import core
from perplc_ir.core import Local, Program, Recursive, Tensor, Term, Type
from perplc_ir.core_walk import Retyping, TypeFacts, all_terms, bodies, subterms, type_parts
from perplc_ir.domains import BOOL, INT, Data
from perplc_ir.source import Span

MOST_FOLDED = 50_000
MOST_VALUES = 5_000
SHORTEST_CHAIN = 3
PATIENCE = 6
"""The search gets this many times its usual steps, since giving up leaves the program with its huge types."""


def has_huge_closures(linear: Program) -> bool:
    """Whether a program with no input has a type that, defunctionalized, would have very many values."""
    assert linear.interface is not None
    if any(given.is_used and given.is_given for given in linear.interface.inputs):
        return False
    if len({term.type for term in all_terms(bodies(linear)) if isinstance(term, core.Fold)}) < SHORTEST_CHAIN:
        return False
    folds, sizes = find_obstacles(linear).sites.folds, dict[Type, int]()

    def size(type: Type) -> int:
        if type not in sizes:
            sizes[type] = 1
            if isinstance(type, Recursive):
                cases = [[local.type for local in site.captured] for site in folds.get(type.name, ())]
            elif isinstance(type, Data):
                cases = [list(case.fields) for case in linear.datatypes[type.name].constructors]
            else:
                cases = [list(type.fields) if isinstance(type, Tensor) else []]
            sizes[type] = min(sum(math.prod(map(size, fields)) for fields in cases), MOST_FOLDED + 1)
        return sizes[type]

    return any(size(Recursive(name)) > MOST_FOLDED for name in folds)


def enumerate_values(affine: Program) -> Program | None:
    """None if no type can be enumerated, or if the values seem endless."""
    kinds = _kinds(affine, _enumerable(affine))
    search = _Recording(affine)
    try:
        search.results()
    except _GiveUp:
        return None
    values: dict[str, set[Value]] = defaultdict(set)
    for name, kind in kinds.items():
        values[kind] |= search.built[name]
    if not kinds or max(map(len, values.values())) > MOST_VALUES:
        return None
    return _Rewriter(affine, kinds, search, {kind: sorted(found) for kind, found in values.items()}).run()


class _Recording(_Search):
    """It notes the values of each recursive type."""

    def __init__(self, program: Program) -> None:
        super().__init__(program, None)
        self.steps_left *= PATIENCE
        self.built: dict[str, set[Value]] = defaultdict(set)

    def run(self, term: Term, scope: Mapping[Local, Value]) -> list[Value]:
        found = super().run(term, scope)
        if isinstance(term, core.Fold) and isinstance(term.type, Recursive):
            self.built[term.type.name].update(found)
        return found

    def literal(self, literal: core.Literal) -> Value:
        waiting = [(whole := super().literal(literal), literal.type)]
        for value, type in waiting:
            case, *fields = self.parts[value]
            if isinstance(type, Recursive):
                self.built[type.name].add(value)
            waiting += zip(fields, self.facts.fields(type, case))
        return whole


def _reached(type: Type, program: Program) -> set[Type]:
    found = [type]
    for each in found:
        parts = type_parts(Data(each.name) if isinstance(each, Recursive) else each, program.datatypes)
        found += [part for part in dict.fromkeys(parts) if part not in found]
    return set(found)


def _enumerable(affine: Program) -> list[str]:
    """The recursive types that hold plain data, and that are tied to neither the result nor an extern.

    Types that hold or are compared with each other go together.
    """
    terms = list(all_terms(bodies(affine)))
    made = {term.type for term in terms if isinstance(term, core.Fold | core.Literal)}
    held = {
        type: _reached(type, affine) for root in made for type in _reached(root, affine) if isinstance(type, Recursive)
    }
    compared = (term.operands for term in terms if isinstance(term, core.Equal))
    ties = [
        *held.values(),
        *({part for each in operands for part in _reached(each.type, affine)} for operands in compared),
    ]
    outer = [affine.main.type, *(term.type for term in terms if isinstance(term, core.Read))]
    barred = {part for type in outer for part in _reached(type, affine) if isinstance(part, Recursive)}
    barred |= {type for type, parts in held.items() if not all(isinstance(p, Data | Recursive | Tensor) for p in parts)}
    barred |= {part for parts in ties for part in parts if isinstance(part, Recursive) and part not in held}
    while more := {p for parts in ties if parts & barred for p in parts if isinstance(p, Recursive)} - barred:
        barred |= more
    return sorted(type.name for type in held if type not in barred)


def _kinds(affine: Program, names: list[str]) -> dict[str, str]:
    """The instance whose enumeration each one uses. Those that may be compared with each other share one."""
    kinds = {name: name for name in names}
    for term in (term for term in all_terms(bodies(affine)) if isinstance(term, core.Equal)):
        parts = {part for operand in term.operands for part in _reached(operand.type, affine)}
        compared = sorted({kinds[part.name] for part in parts if isinstance(part, Recursive) and part.name in kinds})
        last = {affine.datatypes[kind].untagged: kind for kind in compared}
        kinds = {
            name: last[affine.datatypes[kind].untagged] if kind in compared else kind for name, kind in kinds.items()
        }
    return kinds


class _Rewriter:
    def __init__(
        self, program: Program, kinds: Mapping[str, str], search: _Recording, values: Mapping[str, list[Value]]
    ) -> None:
        self.program, self.search, self.values = program, search, values
        self.facts = TypeFacts(program.datatypes)
        self.kinds = kinds
        self.numbers = {kind: {value: k for k, value in enumerate(found)} for kind, found in values.items()}
        self.retyping = Retyping(self._change)

    def _change(self, old: Type, new: Type) -> Type:
        if isinstance(old, Recursive) and old.name in self.kinds:
            return Data(f"values[{self.kinds[old.name]}]")
        return new

    def run(self) -> Program:
        program, retyping = self.program, self.retyping
        datatypes = {name: retyping.datatype(each) for name, each in program.datatypes.items()}
        for name, kind in self.kinds.items():
            cases = program.datatypes[name].constructors
            listed = (f"{cases[self.search.parts[value][0]].name}#{k}" for k, value in enumerate(self.values[kind]))
            key = f"values[{kind}]"
            datatypes[key] = core.Datatype(key, tuple(map(core.Constructor, listed)), program.datatypes[name].span)
        definitions = {
            name: retyping.definition(each, self.term(each.body)) for name, each in program.definitions.items()
        }
        main = self.term(program.main)
        called = {
            t.definition for t in all_terms([main, *(d.body for d in definitions.values())]) if isinstance(t, core.Call)
        }
        for name in self.kinds:
            definitions |= {key: each for key, each in self._tables(name).items() if key in called}
        return replace(program, datatypes=datatypes, definitions=definitions, main=main)

    def term(self, term: Term) -> Term:
        parts, type = [self.term(part) for part in subterms(term)], self.retyping.type(term.type)
        match term:
            case core.Fold(type=Recursive(name)) if name in self.kinds:
                return core.Call(f"pack[{name}]", (parts[0],), type, term.span)
            case core.Unfold(local=Local(type=Data(name))) if name in self.kinds:
                local = self.retyping.local(term.local)
                opened = core.Call(f"unpack[{name}]", (parts[0],), local.type, term.span)
                return core.Let((core.Binding(local, opened),), parts[1], type, term.span)
            case core.Literal() if any(
                isinstance(t, Recursive) and t.name in self.kinds for t in _reached(term.type, self.program)
            ):
                self.search.steps_left = len(term.cases) + 1
                return self._constant(self.search.literal(term), term.type, term.span)
        return self.retyping.term(term, parts)

    def _constant(self, value: Value, old: Type, span: Span) -> Term:
        new = self.retyping.type(old)
        if isinstance(old, Recursive) and old.name in self.kinds:
            # A literal that no run reaches has no number.
            number = self.numbers[self.kinds[old.name]].get(value)
            return core.Amb((), new, span) if number is None else core.Construct(number, (), new, span)
        if isinstance(old, Recursive):
            return core.Fold(self._constant(value, Data(old.name), span), new, span)
        case, *fields = self.search.parts[value]
        if old == INT:
            return core.Primitive(core.Numeral(case), (), new, span)
        parts = tuple(self._constant(field, type, span) for field, type in zip(fields, self.facts.fields(old, case)))
        return core.Tuple(parts, new, span) if isinstance(old, Tensor) else core.Construct(case, parts, new, span)

    def _tables(self, name: str) -> dict[str, core.Definition]:
        kind, span = self.kinds[name], self.program.datatypes[name].span
        shown = self.program.datatypes[name].untagged
        listed, unfolded = self.retyping.type(Recursive(name)), Data(name)
        own = {self.numbers[kind][value]: value for value in sorted(self.search.built[name])}
        number, form = Local("", listed, span), Local("", unfolded, span)
        forms = (
            self._constant(own[k], unfolded, span) if k in own else core.Amb((), unfolded, span)
            for k in range(len(self.values[kind]))
        )
        unpack = core.Case(core.Use(number, span), tuple(core.Branch((), each) for each in forms), unfolded, span)

        def alternative(k: int) -> Term:
            test = core.Equal((core.Use(form, span), self._constant(own[k], unfolded, span)), BOOL, span)
            outcomes = core.Amb((), listed, span), core.Construct(k, (), listed, span)
            return core.Case(test, tuple(core.Branch((), each) for each in outcomes), listed, span)

        pack = core.Amb(tuple(map(alternative, own)), listed, span)
        return {
            f"pack[{name}]": core.Definition("", (form,), pack, span, purpose=f"building `{shown}`"),
            f"unpack[{name}]": core.Definition("", (number,), unpack, span, purpose=f"taking apart `{shown}`"),
        }
