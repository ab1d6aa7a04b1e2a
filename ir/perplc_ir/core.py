"""The core language: typed, monomorphic and tagged, with explicit fold and unfold.

    type = Open(name) | Position(input) | Integer | Data(name) | Recursive(name)
         | Tensor(type...) | Additive(type...) | Function(type, type)

    term = Use(local) | Call(definition, term...) | Lookup(parameter, term...) | Read(input)
         | Lambda(local, term) | Apply(term, term) | Tuple(term...) | AdditiveTuple(term...) | Project(term, index)
         | Construct(case, term...) | Case(term, branch...) | Fold(term) | Unfold(local, term, term)
         | Let(binding..., term) | Amb(term...) | Factor(weight, term) | Equal(term...) | Literal(case...)
         | InputRoot(input) | InputNode(input, kind, term) | Primitive(operator, term...)

`Recursive(n)` is the paper's μ type and `Data(n)` is its unfolding, so one entry of `Program.datatypes` serves both and
no `Data` contains itself except through a `Recursive`. A user's datatype is written `Recursive(n)` wherever it occurs
if it contains itself, and `Data(n)` otherwise. `Cons x xs` is `Fold(Construct(1, x, xs))`, and a `case` on a list is
`Unfold(u, e, Case(Use(u), ...))`. `if` is a `Case` on Bool, and `fail` is an `Amb` of nothing.

Always true: every term has its type and span. `Call`, `Lookup` and `Construct` have all their arguments (a partial
application binds the arguments it has with `Let`, then is a `Lambda`). A `Local` is compared by identity, and is never
bound again inside its own scope; `_` is a local that is not used. Only definitions that `main` reaches are present.

One set of nodes serves three stages, each with its verifier in `core_verify`:

    affine    a local that is not copyable is used at most once; no `Position`, `InputRoot`, `InputNode` or `Seek`
    linear    exactly once, on every path that does not fail; no `Read`, `Literal` or `Element`; `Equal` only of two
              Ints, or of two copyables that hold none
    μ-free    linear, and no `Recursive`, `Fold` or `Unfold`
"""

from __future__ import annotations

import typing
from collections.abc import Mapping
from dataclasses import field
from typing import NamedTuple

from perplc_ir.domains import Compound, Data, Domain, Integer, Open, Position
from perplc_ir.fgg import Weight
from perplc_ir.formulas import Formula
from perplc_ir.interface import Extent, Interface
from perplc_ir.nodes import dataclass
from perplc_ir.source import NOWHERE, Span


@dataclass(frozen=True, slots=True)
class Recursive:
    name: str


@dataclass(frozen=True, slots=True)
class Tensor(Compound):
    """The type of a multiplicative tuple."""

    fields: tuple[Type, ...]
    __hash__ = Compound.__hash__


@dataclass(frozen=True, slots=True)
class Additive(Compound):
    components: tuple[Type, ...]
    __hash__ = Compound.__hash__


@dataclass(frozen=True, slots=True)
class Function(Compound):
    argument: Type
    result: Type
    __hash__ = Compound.__hash__


Type = Open | Position | Integer | Data | Recursive | Tensor | Additive | Function
UNIT = Tensor(())


class Constructor(NamedTuple):
    name: str
    fields: tuple[Type, ...] = ()


@dataclass(frozen=True, slots=True)
class Datatype:
    """One instance of a datatype. Its key in `Program.datatypes` is the instance's name: `List/inst0`, or just `Bool`.

    `untagged` is the type as the user would write it (`List Word`). Two instances have the same `untagged` exactly when
    they differ only in their tags. A type that nothing determines is a datatype with no constructors.

    Linearizing may find that a recursive type is `rereadable`: it is then copyable, and must be defunctionalized.
    """

    untagged: str
    constructors: tuple[Constructor, ...]
    span: Span = NOWHERE
    rereadable: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class Local:
    name: str
    type: Type
    span: Span = NOWHERE


@dataclass(frozen=True, slots=True, eq=False)
class Use:
    local: Local
    span: Span

    @property
    def type(self) -> Type:
        return self.local.type


@dataclass(frozen=True, slots=True, eq=False)
class Call:
    """A global, run afresh, with one argument for each of its parameters."""

    definition: str
    arguments: tuple[Term, ...]
    type: Type
    span: Span


@dataclass(frozen=True, slots=True, eq=False)
class Lookup:
    """A draw from a parameter's table, with all its curried arguments."""

    parameter: str
    arguments: tuple[Term, ...]
    type: Type
    span: Span


@dataclass(frozen=True, slots=True, eq=False)
class Read:
    """A mention of an input. Each mention may have tags of its own."""

    input: str
    type: Type
    span: Span


@dataclass(frozen=True, slots=True, eq=False)
class Lambda:
    parameter: Local
    body: Term
    type: Type
    span: Span


@dataclass(frozen=True, slots=True, eq=False)
class Apply:
    function: Term
    argument: Term
    type: Type
    span: Span


@dataclass(frozen=True, slots=True, eq=False)
class Tuple:
    fields: tuple[Term, ...]
    type: Type
    span: Span


@dataclass(frozen=True, slots=True, eq=False)
class AdditiveTuple:
    """Only the component that is projected runs."""

    components: tuple[Term, ...]
    type: Type
    span: Span


@dataclass(frozen=True, slots=True, eq=False)
class Project:
    """Component `index`, counting from 0."""

    operand: Term
    index: int
    type: Type
    span: Span


@dataclass(frozen=True, slots=True, eq=False)
class Construct:
    """Constructor number `case` of a `Data` type."""

    case: int
    fields: tuple[Term, ...]
    type: Type
    span: Span


class Branch(NamedTuple):
    fields: tuple[Local, ...]
    body: Term


@dataclass(frozen=True, slots=True, eq=False)
class Case:
    """The scrutinee has a `Data` type, and there is one branch for each constructor, in the order declared."""

    scrutinee: Term
    branches: tuple[Branch, ...]
    type: Type
    span: Span


@dataclass(frozen=True, slots=True, eq=False)
class Fold:
    """From `Data(n)` to `Recursive(n)`."""

    body: Term
    type: Type
    span: Span


@dataclass(frozen=True, slots=True, eq=False)
class Unfold:
    """`unfold local = value in body`, where the value is a `Recursive(n)` and the local a `Data(n)`."""

    local: Local
    value: Term
    body: Term
    type: Type
    span: Span


class Binding(NamedTuple):
    """A tuple of locals takes a `Tensor` apart."""

    target: Local | tuple[Local, ...]
    value: Term


@dataclass(frozen=True, slots=True, eq=False)
class Let:
    """Bindings run in order, each in the scope of those before it."""

    bindings: tuple[Binding, ...]
    body: Term
    type: Type
    span: Span


@dataclass(frozen=True, slots=True, eq=False)
class Amb:
    alternatives: tuple[Term, ...]
    type: Type
    span: Span


@dataclass(frozen=True, slots=True, eq=False)
class Factor:
    weight: Weight
    body: Term
    type: Type
    span: Span


@dataclass(frozen=True, slots=True, eq=False)
class Equal:
    """Whether two or more operands are all equal. Their types may differ in their tags, and in nothing else."""

    operands: tuple[Term, ...]
    type: Type
    span: Span


@dataclass(frozen=True, slots=True, eq=False)
class Literal:
    """A closed value made of constructors and tuples, flat however long it is.

    `cases` has the number of each constructor in preorder, 0 for each tuple, and each Int itself; folds are implied by
    the type. The `Nat` 2 is `(1, 1, 0)`, and `Cons (True, ()) Nil` is `(1, 0, 1, 0, 0)`.
    """

    cases: tuple[int, ...]
    type: Type
    span: Span


@dataclass(frozen=True, slots=True, eq=False)
class InputRoot:
    """The position of an input's root."""

    input: str
    type: Type
    span: Span


@dataclass(frozen=True, slots=True, eq=False)
class InputNode:
    """The input's node at a position. Its type is shaped like `kind`, with a position for each recursive part."""

    input: str
    kind: Domain
    position: Term
    type: Type
    span: Span


@dataclass(frozen=True, slots=True)
class Numeral:
    value: int


@dataclass(frozen=True, slots=True)
class Length:
    """The length of a list input, or the value of an `Int` input."""

    input: str


@dataclass(frozen=True, slots=True)
class Element:
    """From an Int to that element of a list input. It fails outside the list."""

    input: str


@dataclass(frozen=True, slots=True)
class Seek:
    """From an Int to the input's position of that number. It fails if there is none."""

    input: str


@dataclass(frozen=True, slots=True)
class Weigh:
    """From the formula's arguments to `()`, with the formula's value as its weight."""

    formula: Formula


Word = typing.Literal["+", "-", "*", "div", "mod", "<", "<=", ">", ">=", "range", "index"]
"""Each takes two Ints, except `index`, which converts an Int to a value of a `Fin` type or back."""
Operator = Word | Numeral | Length | Element | Seek | Weigh


@dataclass(frozen=True, slots=True, eq=False)
class Primitive:
    """An operation that takes or gives Ints. Its arguments run from left to right."""

    operator: Operator
    arguments: tuple[Term, ...]
    type: Type
    span: Span


Term = (
    Use
    | Call
    | Lookup
    | Read
    | Lambda
    | Apply
    | Tuple
    | AdditiveTuple
    | Project
    | Construct
    | Case
    | Fold
    | Unfold
    | Let
    | Amb
    | Factor
    | Equal
    | Literal
    | InputRoot
    | InputNode
    | Primitive
)


ADDITION = "the `+`"
"""The purpose of a definition that gives the sum of its parameters, which are `Nat`s."""


@dataclass(frozen=True, slots=True, eq=False)
class Definition:
    """One instance of a global. Its key in `Program.definitions` is the instance's name: `gen/inst0`, or just `gen`.

    `parameters` are all its leading lambdas. `source` is the name that the user gave it, and is empty for generated
    code (a lifted `fix`, a discard). A `hidden` definition (one of the prelude's) is left out of derivations.
    `purpose` tells the user what generated code is for, as in "the `==`", and its span is then that of what it serves.
    """

    source: str
    parameters: tuple[Local, ...]
    body: Term
    span: Span = NOWHERE
    hidden: bool = False
    purpose: str = ""


@dataclass(frozen=True, slots=True)
class Extern:
    """A parameter, with a type for each curried argument and one for the result; or an input, with its one type.

    An input's type may have any tags.
    """

    name: str
    types: tuple[Type, ...]
    span: Span = NOWHERE


class Folded(NamedTuple):
    """What became of `Recursive(unfolded)`: a datatype, and a definition that holds the code that was moved.

    Defunctionalized, the datatype has a constructor for each fold, and the definition unfolds it. Refunctionalized, it
    has one constructor around an additive tuple with a function for each unfold, and the definition folds it.
    """

    unfolded: str
    definition: str
    defunctionalized: bool


@dataclass(frozen=True, slots=True, eq=False)
class Program:
    """`datatypes` always has `Bool`. Externs and open types are in the order declared.

    `interface` is absent from an affine program: linearizing derives it from the externs and the type of `main`.
    `folded` has each datatype of a μ-free program that stands for a recursive type. `extents` is as in `Interface`.
    """

    datatypes: Mapping[str, Datatype]
    definitions: Mapping[str, Definition]
    main: Term
    open_types: tuple[str, ...] = ()
    parameters: tuple[Extern, ...] = ()
    inputs: tuple[Extern, ...] = ()
    interface: Interface | None = None
    folded: Mapping[str, Folded] = field(default_factory=dict)
    extents: Mapping[str, Extent] = field(default_factory=dict)


def fails(term: Term) -> bool:
    """Whether the term is `fail` itself."""
    return isinstance(term, Amb) and not term.alternatives
