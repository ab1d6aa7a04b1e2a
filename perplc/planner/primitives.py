"""The blocks of the relations that have no clauses: tables, inputs, and the inequality of two symbols."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from perplc.planner.clauses import Differ, Relation, Relations
from perplc_ir import fgg
from perplc_ir.affine import Affine, Read, Test, length
from perplc_ir.domains import Domain, Node, Pattern, Position, Product, leaf_size, substitute, variants
from perplc_ir.interface import FIRST_LEAF, VARIANT, node_variants
from perplc_ir.plan import Access, Entries, Given, Term


class Primitive(NamedTuple):
    """A block whose variables are all axes, and its table or its one term (whose head's tensor is still to be set)."""

    arguments: tuple[Pattern, ...]
    variables: tuple[Domain, ...]
    meaning: Given | Entries | Term


def input_number(relations: Relations, name: str) -> int:
    return next(number for number, given in enumerate(relations.interface.inputs) if given.name == name)


def primitives(relations: Relations, relation: Relation) -> Iterator[Primitive]:
    domains, datatypes = relations.signatures[relation].domains, relations.interface.datatypes
    if relation in relations.tables:
        yield Primitive(tuple(range(len(domains))), domains, relations.tables[relation])
    elif isinstance(relation, fgg.Factor):
        for number, (pattern, leaves) in enumerate(variants(Product(domains), datatypes)):
            assert isinstance(pattern, Node)
            yield Primitive(pattern.fields, leaves, Given(relation.parameter, number))
    elif isinstance(relation, fgg.Root):
        yield Primitive((0,), domains, Term(Access(0, (Affine(),)), ()))
    elif isinstance(relation, fgg.Unfold):
        yield from _nodes(relations, relation)
    elif isinstance(relation, Differ) and relations.is_leaf(relation.domain):
        size = leaf_size(relation.domain, datatypes)
        differ = Test(Affine.of("s0") - Affine.of("s1"), "!=")
        term = Term(Access(0, (), ("s0", "s1")), (), symbols=(("s0", size), ("s1", size)), tests=(differ,))
        yield Primitive((0, 1), domains, term)


def _nodes(relations: Relations, unfold: fgg.Unfold) -> Iterator[Primitive]:
    number = input_number(relations, unfold.input)
    shapes = node_variants(relations.interface.inputs[number].type, relations.interface.datatypes)
    is_chain = all(len(shape.children) <= 1 for shape in shapes)
    here, end = Affine.of("i0"), Affine.of(length(number))
    for variant, (kind, pattern, leaves, children) in enumerate(shapes):
        if kind != unfold.kind:
            continue
        reads, tests = [], []
        if children:
            tests.append(Test(end - here - 1))
        elif is_chain:
            tests.append(Test(end - here, "=="))
        # In a chain the position alone tells the last node from the others.
        if not is_chain or sum(len(other.children) == len(children) for other in shapes) > 1:
            reads.append(Read("variant", number, VARIANT, here))
            tests.append(Test(Affine.of("variant", -variant), "=="))
        later = [f"i{k + 1}" for k in children[1:]]
        symbols = [k for k in range(len(leaves)) if k not in children]
        reads += [Read(name, number, FIRST_LEAF + k, here) for name, k in zip(later, children[1:])]
        reads += [Read(f"a{k}", number, FIRST_LEAF + k, here) for k in symbols]
        tests += [Test(Affine.of(name) - here - 2) for name in later]
        places = (here, *[here + 1 for _ in children[:1]], *map(Affine.of, later))
        term = Term(
            Access(0, places, tuple(f"a{k}" for k in symbols)),
            (),
            positions=tuple((name, number) for name in ("i0", *later)),
            reads=tuple(reads),
            tests=tuple(tests),
            notes=(((), 0, here),) * relations.is_traced,
        )
        position = Position(unfold.input)
        domains = tuple(position if k in children else leaf for k, leaf in enumerate(leaves))
        yield Primitive((0, substitute(pattern, range(1, len(leaves) + 1))), (position, *domains), term)
