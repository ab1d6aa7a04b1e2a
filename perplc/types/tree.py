"""The program between the syntax tree and the core: names are resolved and sugar is gone, but patterns still nest.

    term    = Use(local) | Global(definition) | External(extern) | Construct(constructor) | Constant(item...)
            | Apply(term, term...) | Lambda(local, term) | Fix(term) | Recur(fix) | Let(binding..., term)
            | If(term, term, term) | Case(term, branch...) | Amb(term...) | Factor(weight, term)
            | Tuple(term...) | AdditiveTuple(term...) | Project(term, index) | Equal(term...) | Plus(term, term)
            | Typed(term, type) | Chain(term...) | Hole | Primitive(operator)

Resolution builds it. Inference fills in each `type` and `instance`, and matching each `decision`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import field
from typing import NamedTuple, assert_never

from perplc.types.model import Cell, Constructor, Type, Variable
from perplc_ir import ast, core
from perplc_ir.fgg import Weight
from perplc_ir.nodes import dataclass
from perplc_ir.source import Span


class Local:
    """Locals are numbered as they are bound, so those from outside a term have lower numbers than those inside."""

    __slots__ = ("is_used", "name", "number", "span", "type")

    def __init__(self, name: str, number: int, span: Span) -> None:
        self.name, self.number, self.span = name, number, span
        self.type: Type = Variable()
        self.is_used = False


class Definition:
    """A global, or the final term. It has no `body` if it is a weight or has an error.

    Once its `group` of mutually recursive definitions is inferred, it is polymorphic in the `cells` of its type.
    """

    def __init__(self, syntax: ast.Define, first_use: Span | None = None) -> None:
        self.syntax, self.name, self.span = syntax, syntax.name.text, syntax.name.span
        self.first_use = first_use
        """For one of the prelude's: the place in the program that needs it."""
        self.body: Term | None = None
        self.type: Type = Variable()
        self.mentions: dict[Definition, None] = {}
        self.cases: list[Case] = []
        self.group: Definition | None = None
        self.cells: Sequence[Cell] = ()

    def is_prelude(self, *names: str) -> bool:
        return self.first_use is not None and self.name in names

    @property
    def is_overloaded(self) -> bool:
        """Whether it takes two `Int`s as well as two `Nat`s. Its cells are the tags of its operands and its result."""
        return self.is_prelude("min", "max")


class Extern:
    """Its types have no tags. `stored` is the type as declared, and `type` has `Int` in place of each `Fin e`."""

    def __init__(self, syntax: ast.Extern) -> None:
        self.syntax, self.name, self.span = syntax, syntax.name.text, syntax.name.span
        self.type: Type = Variable()
        self.stored: Type = self.type
        self.is_input = False


class Pattern:
    """With no `head` it matches anything. The head of a tuple is its number of fields.

    Matching turns a `Numeral` of type `Nat` into constructors, for which inference leaves it its `type`.
    """

    __slots__ = ("annotations", "fields", "head", "local", "span", "type")

    def __init__(
        self, span: Span, head: Head | None, fields: Sequence[Pattern] = (), local: Local | None = None
    ) -> None:
        self.span, self.head, self.fields, self.local = span, head, fields, local
        self.annotations: tuple[Type, ...] = ()
        self.type: Type | None = None


class Binding(NamedTuple):
    """The pattern is a variable, or a tuple of variables."""

    pattern: Pattern
    value: Term


class Branch(NamedTuple):
    """`first_inner` is the number of the first local that the body binds."""

    pattern: Pattern
    body: Term
    first_inner: int


class Numeral(NamedTuple):
    value: int


Head = Constructor | int | Numeral
"""A constructor, the number of fields of a tuple, or a whole numeral."""
Item = tuple[Head, Span]


class Place:
    """A part of a scrutinee. Some branch binds `variable` to it, or to a part that contains it."""

    __slots__ = ("is_tested", "variable")

    def __init__(self, variable: Local | None = None) -> None:
        self.variable, self.is_tested = variable, False

    @property
    def name(self) -> str:
        return self.variable.name if self.variable else "matched" if self.is_tested else "_"


class Leaf(NamedTuple):
    branch: int
    bindings: Sequence[tuple[Local, Place]]


class Outcome(NamedTuple):
    fields: Sequence[Place]
    decision: Decision


@dataclass(frozen=True, slots=True, eq=False)
class Test:
    """`outcomes` is keyed by a constructor's number or by an Int, and a tuple's by 0. `default` takes the others."""

    place: Place
    outcomes: dict[int, Outcome]
    default: Decision | None


Decision = Leaf | Test


@dataclass(eq=False, repr=False)
class Node:
    span: Span
    type: Type = field(init=False)


@dataclass(eq=False, repr=False)
class Use(Node):
    local: Local


@dataclass(eq=False, repr=False)
class Global(Node):
    """`instance` has a type or tag for each of the definition's cells. Inside its group there is none.

    For an overloaded definition it has the variables whose types will hold those tags.
    """

    definition: Definition
    instance: Sequence[Cell] | None = None


@dataclass(eq=False, repr=False)
class External(Node):
    extern: Extern


@dataclass(eq=False, repr=False)
class Construct(Node):
    constructor: Constructor


@dataclass(eq=False, repr=False)
class Primitive(Node):
    """An operation on Ints, as a curried function of `arity` Ints. Its `result` has no variables."""

    operator: core.Operator
    arity: int
    result: Type


@dataclass(eq=False, repr=False)
class Constant(Node):
    """A value made only of constructors, tuples and numerals, flat in preorder."""

    items: Sequence[Item]


@dataclass(eq=False, repr=False)
class Apply(Node):
    function: Term
    arguments: Sequence[Term]


@dataclass(eq=False, repr=False)
class Lambda(Node):
    parameter: Local
    body: Term


@dataclass(eq=False, repr=False)
class Fix(Node):
    """One with no name is the loop that stands for a long list."""

    name: str
    first_inner: int
    body: Term = field(init=False)


@dataclass(eq=False, repr=False)
class Recur(Node):
    fix: Fix


@dataclass(eq=False, repr=False)
class Let(Node):
    bindings: Sequence[Binding]
    body: Term


@dataclass(eq=False, repr=False)
class If(Node):
    condition: Term
    then: Term
    otherwise: Term


@dataclass(eq=False, repr=False)
class Case(Node):
    """A `case`; or, if `is_binder`, a `let` or a parameter with a nested pattern."""

    scrutinee: Term
    branches: Sequence[Branch]
    is_binder: bool = False
    root: Place = field(init=False)
    decision: Decision = field(init=False)
    repeated: set[int] = field(init=False)


@dataclass(eq=False, repr=False)
class Amb(Node):
    alternatives: Sequence[Term]


@dataclass(eq=False, repr=False)
class Factor(Node):
    weight: Weight
    body: Term


@dataclass(eq=False, repr=False)
class Tuple(Node):
    fields: Sequence[Term]


@dataclass(eq=False, repr=False)
class AdditiveTuple(Node):
    components: Sequence[Term]


@dataclass(eq=False, repr=False)
class Project(Node):
    """`index` counts from 0. A `<...>` binder also says how many components there are."""

    value: Term
    index: int
    width: int | None = None


@dataclass(eq=False, repr=False)
class Equal(Node):
    operands: Sequence[Term]


@dataclass(eq=False, repr=False)
class Plus(Node):
    left: Term
    right: Term


@dataclass(eq=False, repr=False)
class Typed(Node):
    """`help` is for when the term has another type, if the user did not write the annotation."""

    term: Term
    annotation: Type
    help: str = ""


@dataclass(eq=False, repr=False)
class Hole(Node):
    """The rest of a list, which is the next piece of its `Chain`."""


@dataclass(eq=False, repr=False)
class Chain(Node):
    """A long list, cut up so that no pass recurses along it. Each piece but the last ends in one of the `holes`."""

    pieces: Sequence[Term]
    holes: Sequence[Hole]
    first_inner: int


Term = (
    Use
    | Global
    | External
    | Construct
    | Primitive
    | Constant
    | Apply
    | Lambda
    | Fix
    | Recur
    | Let
    | If
    | Case
    | Amb
    | Factor
    | Tuple
    | AdditiveTuple
    | Project
    | Equal
    | Plus
    | Typed
    | Hole
    | Chain
)


def children(term: Term) -> Sequence[Term]:
    match term:
        case Use() | Constant() | Global() | Construct() | External() | Primitive() | Recur() | Hole():
            return ()
        case Apply():
            return (term.function, *term.arguments)
        case Factor() | Lambda() | Fix():
            return (term.body,)
        case Let():
            return [*[binding.value for binding in term.bindings], term.body]
        case If():
            return (term.condition, term.then, term.otherwise)
        case Case():
            return [term.scrutinee, *[branch.body for branch in term.branches]]
        case Amb():
            return term.alternatives
        case Tuple():
            return term.fields
        case AdditiveTuple():
            return term.components
        case Project():
            return (term.value,)
        case Equal():
            return term.operands
        case Plus():
            return (term.left, term.right)
        case Typed():
            return (term.term,)
        case Chain():
            return term.pieces
        case _:
            assert_never(term)


def descendants(term: Term) -> Iterator[Term]:
    waiting = [term]
    while waiting:
        yield (term := waiting.pop())
        waiting += children(term)[::-1]


def leading_lambdas(term: Term) -> tuple[list[Local], Term]:
    parameters = []
    while isinstance(term, Lambda | Typed):
        if isinstance(term, Lambda):
            parameters.append(term.parameter)
        (term,) = children(term)
    return parameters, term
