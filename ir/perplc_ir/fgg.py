"""The factor graph grammar: a finite system of polynomial equations, with domains of symbolic size.

    rule  = lhs(pattern...) += weight * edge * ... * edge
    edge  = label(pattern...)
    label = Call(nonterminal) | Factor(parameter) | Equal(domain) | Root(input) | Unfold(input, kind, domain)
          | Linear(...) | Arithmetic(operator) | Length(input) | Number(input) | Index(open type) | Weigh(formula)
          | Arc(input, kind) | Near(input, is_same)

A rule holds for every value of its variables (the paper's nodes), so a variable that is not on the left is summed
out. A nonterminal is the sum of its rules, and the grammar means its least solution in [0, inf], with 0 * inf = 0.
The paper's factors for constructors, tuples and copying are written in place, as patterns and repeated variables. A
function's domain is `Product((argument, result))`; an additive tuple's is a datatype with a case per component.

Invariants: no domain is recursive, and every pattern fits the domain of its place.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import field
from fractions import Fraction
from typing import Literal, NamedTuple, assert_never

from perplc_ir.affine import Affine, Operator
from perplc_ir.domains import (
    BOOL,
    INT,
    Data,
    Domain,
    Open,
    Pattern,
    Position,
    Product,
    field_domains,
    show_domain,
    show_pattern,
)
from perplc_ir.formulas import Formula, show_formula
from perplc_ir.interface import ARCS, Interface, is_recursive
from perplc_ir.nodes import dataclass
from perplc_ir.source import NOWHERE, Span, require

Weight = Fraction | float
"""A nonnegative rational; a float only for infinity."""


@dataclass(frozen=True, slots=True)
class Call:
    nonterminal: str


@dataclass(frozen=True, slots=True)
class Factor:
    """An entry of a parameter's table."""

    parameter: str


@dataclass(frozen=True, slots=True)
class Equal:
    """`(a, b, r)` has weight 1 where the Bool r says whether a and b are equal. The domain holds no Int."""

    domain: Domain


@dataclass(frozen=True, slots=True)
class Root:
    """`(p)` has weight 1 where p is the position of the input's root."""

    input: str


@dataclass(frozen=True, slots=True)
class Unfold:
    """`(p, v)` has weight 1 where the input's node p has the user's type `kind` and is v.

    `domain` is shaped like `kind`, with a position in place of each part of recursive type.
    """

    input: str
    kind: Domain
    domain: Domain


@dataclass(frozen=True, slots=True)
class Linear:
    """Over an Int for each coefficient. It has weight 1 where `sum(c * x) + constant relation 0`.

    Sums, comparisons and `range` are written with these. An Int in a pattern is always a variable: a numeral is a
    variable that such an edge pins.
    """

    coefficients: tuple[int, ...]
    constant: int
    relation: Literal[">=", "==", "!="]


@dataclass(frozen=True, slots=True)
class Arithmetic:
    """Three Ints `(a, b, r)` have weight 1 where `a operator b` is r. Division rounds down, and has no result for 0."""

    operator: Operator
    span: Span = NOWHERE


@dataclass(frozen=True, slots=True)
class Length:
    """The Int `(i)` has weight 1 where it is the input's length. For an input of type `Int` that is its value."""

    input: str


@dataclass(frozen=True, slots=True)
class Number:
    """`(p, i)` has weight 1 where the Int i is the number of the input's position p. `at` is this and an `Unfold`."""

    input: str


@dataclass(frozen=True, slots=True)
class Index:
    """`(i, s)` has weight 1 where the Int i is the value s of a `Fin` type, and so is within its extent."""

    open_type: str


@dataclass(frozen=True, slots=True)
class Weigh:
    """Over `arity` Ints. It weighs the formula's value. A run that meets a negative or undefined one is an error."""

    formula: Formula
    arity: int
    span: Span = NOWHERE


@dataclass(frozen=True, slots=True)
class Arc:
    """`(p, e, q)` has weight 1 where a lattice's arc e is of this kind, and leads from the state p to the state q."""

    input: str
    kind: int


@dataclass(frozen=True, slots=True)
class Near:
    """`(p, q)` has weight 1 where q is no further on from p than a lattice's empty arcs can lead.

    If it `is_same`, q must be p. Unlike a repeated variable, that leaves a nonterminal one block.
    """

    input: str
    is_same: bool = False


Label = Call | Factor | Equal | Root | Unfold | Linear | Arithmetic | Length | Number | Index | Weigh | Arc | Near


class Edge(NamedTuple):
    label: Label
    arguments: tuple[Pattern, ...]


class Binder(NamedTuple):
    """A variable as the user knows it. One with no name stands for the expression at `span`."""

    name: str
    span: Span


class Rule(NamedTuple):
    """`variables[k]` is the domain of variable k. A variable that occurs in no pattern is ignored.

    `binders` says, for messages, where variables that are or hold Ints come from.
    """

    lhs: str
    arguments: tuple[Pattern, ...]
    variables: tuple[Domain, ...]
    edges: tuple[Edge, ...]
    weight: Weight = Fraction(1)
    span: Span = NOWHERE
    binders: tuple[tuple[int, Binder], ...] = ()


@dataclass(frozen=True, slots=True)
class Nonterminal:
    """`definition` is the user's global in whose text this stands ("" for the final term and for generated code).

    If `is_global`, it is that global itself, with a domain for each leading lambda and then one for the result.
    `parameters` names each domain but the result. It is empty if the grammar did not come from a program.
    """

    domains: tuple[Domain, ...]
    definition: str = ""
    is_global: bool = False
    span: Span = NOWHERE
    parameters: tuple[Binder, ...] = ()


@dataclass(frozen=True, slots=True)
class FGG:
    """`start` has the one domain `interface.result`.

    `unfolds` has a nonterminal over (folded value, unfolded value) for each key of `interface.unfolded`.
    """

    interface: Interface
    nonterminals: Mapping[str, Nonterminal]
    rules: tuple[Rule, ...]
    start: str
    unfolds: Mapping[str, str] = field(default_factory=dict)


def label_domains(label: Label, fgg: FGG) -> tuple[Domain, ...]:
    match label:
        case Call(name):
            require(name in fgg.nonterminals, f"no nonterminal {name}")
            return fgg.nonterminals[name].domains
        case Factor(name):
            require(name in fgg.interface.parameters_by_name, f"no parameter {name}")
            return fgg.interface.parameters_by_name[name].domains
        case Equal(domain):
            return domain, domain, BOOL
        case Root(name):
            return (Position(name),)
        case Unfold(name, _, domain):
            return Position(name), domain
        case Linear(coefficients):
            return (INT,) * len(coefficients)
        case Arithmetic():
            return INT, INT, INT
        case Length():
            return (INT,)
        case Number(name):
            return Position(name), INT
        case Index(name):
            require(name in fgg.interface.extents, f"no extent for {name}")
            return INT, Open(name)
        case Weigh(_, arity):
            return (INT,) * arity
        case Arc(name):
            return Position(name), Position(name + ARCS), Position(name)
        case Near(name):
            return Position(name), Position(name)
        case _:
            assert_never(label)


def verify(fgg: FGG) -> None:
    datatypes = fgg.interface.datatypes
    finite: set[Domain] = set()
    signatures: dict[Label, tuple[Domain, ...]] = {}

    def check_finite(domain: Domain) -> None:
        if domain in finite:
            return
        finite.add(domain)
        if isinstance(domain, Data):
            require(domain.name in datatypes, f"no datatype {domain.name}")
            require(not is_recursive(domain, datatypes), f"the domain {domain.name} is recursive")
        cases = range(len(datatypes[domain.name]) if isinstance(domain, Data) else 1)
        for part in (part for case in cases for part in field_domains(domain, case, datatypes)):
            check_finite(part)

    def fits(pattern: Pattern, domain: Domain, rule: Rule) -> bool:
        if isinstance(pattern, int):
            return 0 <= pattern < len(rule.variables) and ((own := rule.variables[pattern]) is domain or own == domain)
        cases = len(datatypes[domain.name]) if isinstance(domain, Data) else isinstance(domain, Product)
        return 0 <= pattern.case < cases and all_fit(
            pattern.fields, field_domains(domain, pattern.case, datatypes), rule
        )

    def all_fit(patterns: tuple[Pattern, ...], domains: tuple[Domain, ...], rule: Rule) -> bool:
        return len(patterns) == len(domains) and False not in map(fits, patterns, domains, itertools.repeat(rule))

    require(label_domains(Call(fgg.start), fgg) == (fgg.interface.result,), "the start symbol is not over the result")
    require(fgg.unfolds.keys() == fgg.interface.unfolded.keys(), "a folded result type has no unfolding")
    for rule in fgg.rules:
        if not rule.weight >= 0:
            require(False, f"a rule of {rule.lhs} has a negative weight")
        for label, arguments in (Edge(Call(rule.lhs), rule.arguments), *rule.edges):
            if (domains := signatures.get(label)) is None:
                domains = signatures[label] = label_domains(label, fgg)
                check_finite(Product(domains))
            if not all_fit(arguments, domains, rule):
                require(False, f"in a rule of {rule.lhs}, the arguments of {show_label(label)} do not fit")


def show_label(label: Label) -> str:
    match label:
        case Call(name):
            return name
        case Factor(name):
            return f"@{name}"
        case Equal():
            return "@=="
        case Root(name):
            return f"@root {name}"
        case Unfold(name):
            return f"@unfold {name}"
        case Linear(coefficients, constant, relation):
            return f"@({Affine.sum(((f'x{k}', c) for k, c in enumerate(coefficients)), constant)} {relation} 0)"
        case Arithmetic(operator):
            return f"@{operator}"
        case Length(name):
            return f"@length {name}"
        case Number(name):
            return f"@number {name}"
        case Index(name):
            return f"@index {name}"
        case Weigh(formula):
            return f"@weigh {show_formula(formula)}"
        case Arc(name, kind):
            return f"@{('arc', 'empty', 'final')[kind]} {name}"
        case Near(name, is_same):
            return f"@{'same' if is_same else 'near'} {name}"
        case _:
            assert_never(label)


def show(fgg: FGG) -> str:
    def edge_text(edge: Edge) -> str:
        whole = Product(label_domains(edge.label, fgg))
        places = zip(edge.arguments, whole.fields)
        arguments = (show_pattern(*place, fgg.interface.datatypes, "v{}".format) for place in places)
        return f"{show_label(edge.label)}[{', '.join(arguments)}]"

    lines = {
        name: [f"{name} : {', '.join(map(show_domain, nonterminal.domains))}"]
        for name, nonterminal in fgg.nonterminals.items()
    }
    for rule in fgg.rules:
        factors = [str(rule.weight)] * (rule.weight != 1 or not rule.edges) + [edge_text(edge) for edge in rule.edges]
        lines[rule.lhs].append(f"  {edge_text(Edge(Call(rule.lhs), rule.arguments))} += {' * '.join(factors)}")
    return "\n".join([f"start {fgg.start}", *(line for group in lines.values() for line in group)]) + "\n"
