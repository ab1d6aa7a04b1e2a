"""What a program takes and gives, in the user's types. It travels unchanged from the FGG to the kernel.

An input's value is a sequence of *nodes*: the root, then each part of recursive type, in preorder. So children come
after their parent, and the first child of node p is p + 1. The input's *length* is the number of its last node; a list
of n elements has length n. Each node is one of the input's `node_variants`, and compiled code reads it from integer
*columns* with an entry for every node:

    VARIANT          the node's variant, as an index into `node_variants`
    PARENT           its parent's position (0 for the root)
    FIRST_LEAF + k   its k-th leaf: a symbol's index, an Int or a child's position (0 if it has fewer leaves)

The positions of a lattice are its states. Unless it is one path, its arcs are a second input, whose name ends in
`ARCS`: a list of their elements, sorted by source, with more columns. A final weight is an arc back to its state.

    SOURCE, TARGET   the arc's states
    KIND             `ELEMENT_ARC`, `EMPTY_ARC` or `FINAL_ARC`; in a looping lattice, plus `LOOP` for a loop
    BY_TARGET        the arcs, sorted by target
    FIRST_OUT        at a state, its first arc; so at the next state, the arc after its last
    FIRST_IN         likewise, for the places in `BY_TARGET` of the arcs that lead to the state
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import field
from typing import Literal

from perplc_ir.affine import Affine
from perplc_ir.domains import Data, Datatypes, Domain, Pattern, reached_domains, variants
from perplc_ir.nodes import NamedTuple, dataclass
from perplc_ir.source import NOWHERE, Span

VARIANT, PARENT, FIRST_LEAF = 0, 1, 2
SOURCE, TARGET, KIND, BY_TARGET, FIRST_OUT, FIRST_IN = range(1 << 20, (1 << 20) + 6)
ELEMENT_ARC, EMPTY_ARC, FINAL_ARC, LOOP = 0, 1, 2, 3

ARCS, WEIGHTS, LONGEST_SKIP, EARLIEST_FINAL = "#arcs", "#weights", "#skip", "#final"
"""After a lattice's name, these name its arcs, the table of their weights, and the two Ints of a banded `Topology`."""

SKIPS = "#skips"
"""After a lattice's name, this names the nonterminal for its runs of empty arcs."""

CANDIDATES = "#candidates"
"""An input that lists the values which the result can take. It is worked out from the others at each call."""


class Extent(NamedTuple):
    """The `e` of `Fin e`: the length of the input `of` (or 0, with none), plus `offset`."""

    of: str | None
    offset: int = 0


class Topology(NamedTuple):
    """What a plan takes for granted about a lattice. Its start is position 0.

    In a sausage each arc leads to the next state, and in a path there is only one such arc. A looping lattice has no
    cycle but arcs from a state to itself. If it `may_skip`, arcs may be empty. Otherwise only the last state is final,
    unless it `has_cycles`.
    """

    shape: Literal["path", "sausage", "acyclic", "looping", "cyclic"]
    may_skip: bool = False

    @property
    def is_aligned(self) -> bool:
        """Whether a position is the number of elements before it, as in a list."""
        return self.shape in ("path", "sausage")

    @property
    def has_cycles(self) -> bool:
        return self.shape in ("looping", "cyclic")

    @property
    def is_banded(self) -> bool:
        """Whether two Ints bound how far empty arcs lead, and how far from the last state a final one is."""
        return self.may_skip and self.shape != "cyclic"


class Derived(NamedTuple):
    """`max(0, left * right // divisor)`, in terms of the lengths of earlier inputs."""

    left: Affine
    right: Affine = Affine((), 1)
    divisor: int = 1


@dataclass(frozen=True, slots=True)
class Parameter:
    """A table with one domain for each curried argument, then one for the result.

    The plan sees it as one block for each of `variants(Product(domains))`. One that the final term does not reach is
    not `is_used`, and need not be given; the same goes for an input.
    """

    name: str
    domains: tuple[Domain, ...]
    span: Span = NOWHERE
    is_used: bool = True


@dataclass(frozen=True, slots=True)
class Input:
    """A value of a type that is or holds a recursive type or `Int`. The *length* of an `Int` is its value.

    An input that holds Ints and is not `known` has two more beside it, of type `Int`, whose `extreme` names it. Their
    values are the least and the greatest Int in it, or 0 if it has none. A plan may add `Int` inputs that are `derived`
    from the others, for bounds that are not affine. Users give neither kind.

    A long literal is an input that is `known`: one row `(variant, leaf, ...)` for each node. Users never give it.

    A lattice and its arcs have a `topology`, and their values come already encoded.
    """

    name: str
    type: Domain
    known: tuple[tuple[int, ...], ...] | None = None
    span: Span = NOWHERE
    is_used: bool = True
    extreme: tuple[Literal["least", "greatest"], str] | None = None
    derived: Derived | None = None
    topology: Topology | None = None

    @property
    def is_given(self) -> bool:
        """Whether a call gives it."""
        return self.known is None and self.extreme is None and self.derived is None and self.name != CANDIDATES


@dataclass(frozen=True)
class Interface:
    """`datatypes` has the user's (possibly recursive) datatypes and the finite ones that the compiler made.

    `result_type` is the result's type as the user knows it. `result` is the finite domain that stands for it, and has
    the same shape down to each recursive type, where it has a *folded* datatype: a key of `unfolded`, whose value is a
    datatype with the recursive type's own constructors.

    Each `Fin e` in a parameter's type is an open type of its own, named like `Fin (n + 1)#3`, whose values are the
    integers from 0. It is a key of `extents` and is not among `open_types`. Its size is that of the table's axis, which
    may be longer than the extent.
    """

    datatypes: Datatypes
    open_types: tuple[str, ...]
    parameters: tuple[Parameter, ...]
    inputs: tuple[Input, ...]
    result_type: Domain
    result: Domain
    unfolded: Mapping[str, Data] = field(default_factory=dict)
    span: Span = NOWHERE
    extents: Mapping[str, Extent] = field(default_factory=dict)

    @functools.cached_property
    def parameters_by_name(self) -> Mapping[str, Parameter]:
        """A network may have thousands."""
        return {parameter.name: parameter for parameter in self.parameters}


class NodeVariant(NamedTuple):
    """One shape of a node of type `kind`. `children` says which leaves are positions; their domain is their kind."""

    kind: Domain
    pattern: Pattern
    leaves: tuple[Domain, ...]
    children: tuple[int, ...]


def is_recursive(domain: Domain, datatypes: Datatypes) -> bool:
    """Whether this is a datatype that contains itself."""
    return isinstance(domain, Data) and domain in reached_domains(domain, datatypes)


def node_variants(root: Domain, datatypes: Datatypes) -> tuple[NodeVariant, ...]:
    """Every shape of a node in a value of type `root`: the root's own first, then other kinds as they are reached."""
    recursive = functools.cache(lambda part: is_recursive(part, datatypes))
    kinds, found = [root], []
    for kind in kinds:
        for pattern, leaves in variants(kind, datatypes, recursive):
            children = tuple(index for index, leaf in enumerate(leaves) if recursive(leaf))
            kinds += dict.fromkeys(leaves[index] for index in children if leaves[index] not in kinds)
            found.append(NodeVariant(kind, pattern, leaves, children))
    return tuple(found)
