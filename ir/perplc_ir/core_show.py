"""Print a core program of any stage, the same way every time. The text is for people and need not parse again."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from typing import assert_never

from perplc_ir import core
from perplc_ir.core import Local, Term, Type
from perplc_ir.domains import Data, Integer, Open, Position, show_domain
from perplc_ir.formulas import show_formula

DEEPEST_INDENT = 40
"""Indentation stops growing here, so that the text of a deeply nested term stays linear in its size."""


def show_type(type: Type, name: Callable[[Data | core.Recursive], str] = lambda type: type.name) -> str:
    match type:
        case Data() | core.Recursive():
            return name(type)
        case Open() | Position() | Integer():
            return show_domain(type)
        case core.Tensor(fields):
            return f"({', '.join([show_type(field, name) for field in fields])})"
        case core.Additive(components):
            return f"<{', '.join([show_type(component, name) for component in components])}>"
        case core.Function(argument, result):
            left = show_type(argument, name)
            return f"{f'({left})' if isinstance(argument, core.Function) else left} -> {show_type(result, name)}"
        case _:
            assert_never(type)


def show(program: core.Program) -> str:
    lines = [f"extern data {name};" for name in program.open_types]
    for name, datatype in program.datatypes.items():
        cases = [" ".join([case.name, *map(_type_atom, case.fields)]) for case in datatype.constructors]
        lines.append(f"data {name}{' = ' * bool(cases)}{' | '.join(cases)};")
    for extern in program.parameters + program.inputs:
        lines.append(f"extern {extern.name} : {' -> '.join(map(_type_atom, extern.types))};")
    for name, definition in program.definitions.items():
        printer = _Printer(program)
        head = " ".join([name, *(f"({printer.typed(local)})" for local in definition.parameters)])
        lines += ["", f"define {head} : {show_type(definition.body.type)} =", f"  {printer.text(definition.body, 1)};"]
    return "\n".join([*lines, "", _Printer(program).text(program.main, 0)]) + "\n"


def _type_atom(type: Type) -> str:
    return f"({show_type(type)})" if isinstance(type, core.Function) else show_type(type)


def _operator(operator: core.Operator) -> str:
    match operator:
        case str():
            return operator if operator.isalpha() else f"({operator})"
        case core.Numeral(value):
            return str(value)
        case core.Length(input) | core.Element(input) | core.Seek(input):
            return f"{type(operator).__name__.lower()}[{input}]"
        case core.Weigh(formula):
            return f"weigh[{show_formula(formula)}]"
        case _:
            assert_never(operator)


class _Printer:
    """Prints one definition. Different locals of one name are told apart by a number."""

    def __init__(self, program: core.Program) -> None:
        self.datatypes = program.datatypes
        self.names: dict[Local, str] = {}
        self.counts: Counter[str] = Counter()
        self.pieces: list[str] = []

    def text(self, term: Term, depth: int) -> str:
        self.term(term, depth)
        return "".join(self.pieces)

    def name(self, local: Local) -> str:
        if local not in self.names:
            stem = local.name or "t"
            self.names[local] = f"{stem}#{self.counts[stem]}" if self.counts[stem] else stem
            self.counts[stem] += 1
        return self.names[local]

    def typed(self, local: Local) -> str:
        return f"{self.name(local)} : {show_type(local.type)}"

    def term(self, term: Term, depth: int) -> None:
        write = self.pieces.append
        newline = "\n" + "  " * min(depth, DEEPEST_INDENT)
        match term:
            case core.Use():
                write(self.name(term.local))
            case core.Call():
                self.application(term.definition, term.arguments, depth)
            case core.Lookup():
                self.application(term.parameter, term.arguments, depth)
            case core.Read():
                write(term.input)
            case core.Lambda():
                write(f"\\{self.typed(term.parameter)}. ")
                self.term(term.body, depth + 1)
            case core.Apply():
                self.atom(term.function, depth)
                self.application("", [term.argument], depth)
            case core.Tuple():
                self.listing("(", term.fields, ", ", ")", depth)
            case core.AdditiveTuple():
                self.listing("<", term.components, f",{newline} ", ">", depth)
            case core.Project():
                self.atom(term.operand, depth)
                write(f".{term.index + 1}")
            case core.Construct():
                self.application(self.constructors(term.type)[term.case].name, term.fields, depth)
            case core.Case():
                write("case ")
                self.term(term.scrutinee, depth + 1)
                write(" of")
                for constructor, branch in zip(self.constructors(term.scrutinee.type), term.branches):
                    write(f"{newline}| {' '.join([constructor.name, *map(self.name, branch.fields)])} -> ")
                    self.term(branch.body, depth + 1)
            case core.Fold():
                self.application(f"fold[{show_type(term.type)}]", [term.body], depth)
            case core.Unfold():
                write(f"unfold {self.name(term.local)} = ")
                self.term(term.value, depth + 1)
                write(" in ")
                self.term(term.body, depth)
            case core.Let():
                for target, value in term.bindings:
                    binder = (
                        self.name(target) if isinstance(target, Local) else f"({', '.join(map(self.name, target))})"
                    )
                    write(f"let {binder} = ")
                    self.term(value, depth + 1)
                    write(f" in{newline}")
                self.term(term.body, depth)
            case core.Amb():
                write("amb" if term.alternatives else "fail")
                for alternative in term.alternatives:
                    write(f"{newline}  ")
                    self.atom(alternative, depth + 1)
            case core.Factor():
                write(f"factor {term.weight} in ")
                self.term(term.body, depth)
            case core.Equal():
                for index, operand in enumerate(term.operands):
                    write(" == " * bool(index))
                    self.atom(operand, depth)
            case core.Literal():
                write(self.literal(term))
            case core.InputRoot():
                write(f"root[{term.input}]")
            case core.InputNode():
                self.application(f"node[{term.input}]", [term.position], depth)
            case core.Primitive():
                self.application(_operator(term.operator), term.arguments, depth)
            case _:
                assert_never(term)

    def constructors(self, type: Type) -> tuple[core.Constructor, ...]:
        assert isinstance(type, Data | core.Recursive)
        return self.datatypes[type.name].constructors

    def application(self, head: str, arguments: Iterable[Term], depth: int) -> None:
        self.pieces.append(head)
        for argument in arguments:
            self.pieces.append(" ")
            self.atom(argument, depth)

    def listing(self, opening: str, terms: Iterable[Term], separator: str, closing: str, depth: int) -> None:
        self.pieces.append(opening)
        for index, term in enumerate(terms):
            self.pieces.append(separator * bool(index))
            self.term(term, depth + 1)
        self.pieces.append(closing)

    def atom(self, term: Term, depth: int) -> None:
        match term:
            case core.Use() | core.Read() | core.Tuple() | core.AdditiveTuple() | core.Project() | core.InputRoot():
                self.term(term, depth)
            case core.Call(_, ()) | core.Lookup(_, ()) | core.Construct(_, ()) | core.Amb(()) | core.Literal():
                self.term(term, depth)
            case core.Primitive(_, ()):
                self.term(term, depth)
            case _:
                self.listing("(", [term], "", ")", depth)

    def literal(self, term: core.Literal) -> str:
        cases, pieces = iter(term.cases), []
        waiting: list[Type | str] = [term.type]
        while waiting:
            item = waiting.pop()
            if isinstance(item, str):
                pieces.append(item)
                continue
            case = next(cases)
            if isinstance(item, Integer):
                pieces.append(str(case))
                continue
            name, fields = ("", item.fields) if isinstance(item, core.Tensor) else self.constructors(item)[case]
            pieces.append(name if name and not fields else f"({name}")
            waiting += [] if name and not fields else [")"]
            for index in reversed(range(len(fields))):
                waiting += [fields[index], " " if name else ", " * bool(index)]
        return "".join(pieces)
