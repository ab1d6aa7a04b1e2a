"""The blocks of the relations that have no clauses: tables, inputs, arithmetic and inequality."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, assert_never

from perplc.planner.arcs import arc_terms, near_term
from perplc.planner.clauses import Differ, Relation, Relations
from perplc_ir import fgg
from perplc_ir.affine import INTEGER, Affine, Compute, Read, Test, length
from perplc_ir.domains import INT, Domain, Node, Open, Pattern, Position, Product, leaf_size, substitute, variants
from perplc_ir.interface import FIRST_LEAF, VARIANT, node_variants
from perplc_ir.plan import Access, Computed, Entries, Given, Tensor, Term


class Primitive(NamedTuple):
    """A block whose variables are all axes, and its table or its one term (whose head's tensor is still to be set).

    If the term has an operand, that is `table`.
    """

    arguments: tuple[Pattern, ...]
    variables: tuple[Domain, ...]
    meaning: Given | Entries | Computed | Term
    table: Tensor | None = None


def input_number(relations: Relations, name: str) -> int:
    return next(number for number, given in enumerate(relations.interface.inputs) if given.name == name)


def primitives(relations: Relations, relation: Relation) -> Iterator[Primitive]:
    domains, datatypes = relations.signatures[relation].domains, relations.interface.datatypes
    if relation in relations.tables:
        yield Primitive(tuple(range(len(domains))), domains, relations.tables[relation])
    elif isinstance(relation, fgg.Factor):
        for number, (pattern, leaves) in enumerate(variants(Product(domains), datatypes)):
            assert isinstance(pattern, Node)
            source = Given(relation.parameter, number)
            if any(isinstance(leaf, Open) and relations.is_integer(leaf) for leaf in leaves):
                yield Primitive(pattern.fields, leaves, *_indexed(relations, source, leaves))
            else:
                yield Primitive(pattern.fields, leaves, source)
    elif isinstance(relation, fgg.Weigh):
        yield Primitive(tuple(range(relation.arity)), domains, Computed(relation.formula))
    elif isinstance(relation, fgg.Linear | fgg.Arithmetic | fgg.Length | fgg.Number | fgg.Index):
        yield Primitive(tuple(range(len(domains))), domains, _on_integers(relations, relation, domains))
    elif isinstance(relation, Differ) and relations.is_integer(relation.domain):
        yield Primitive((0, 1), domains, _on_integers(relations, fgg.Linear((1, -1), 0, "!="), domains, is_edge=False))
    elif isinstance(relation, fgg.Root):
        yield Primitive((0,), domains, Term(Access(0, (Affine(),)), ()))
    elif isinstance(relation, fgg.Unfold):
        yield from _nodes(relations, relation)
    elif isinstance(relation, fgg.Arc):
        for term in arc_terms(relations.interface, relation):
            notes, axes = (((), 1, term.head.positions[1]),) * relations.is_traced, len(term.head.positions)
            yield Primitive((0, 1, 2 if axes == 3 else 0), domains[:axes], replace(term, notes=notes))
    elif isinstance(relation, fgg.Near):
        yield Primitive((0, 1), domains, near_term(relations.interface, relation))
    elif isinstance(relation, Differ) and relations.is_leaf(relation.domain):
        size = leaf_size(relation.domain, datatypes)
        differ = Test(Affine.of("s0") - Affine.of("s1"), "!=")
        term = Term(Access(0, (), ("s0", "s1")), (), symbols=(("s0", size), ("s1", size)), tests=(differ,))
        yield Primitive((0, 1), domains, term)


def _within_extent(relations: Relations, fin: str, index: Affine) -> list[Test]:
    of, offset = relations.interface.extents[fin]
    extent = Affine((), offset) if of is None else Affine.of(length(input_number(relations, of)), offset)
    return [Test(index), Test(extent - index - 1)]


def _indexed(relations: Relations, source: Given, leaves: tuple[Domain, ...]) -> tuple[Term, Tensor]:
    """A table has a symbol axis for each `Fin` type. Its block has an Int there, and looks the entry up."""
    sizes = tuple(leaf_size(leaf, relations.interface.datatypes) for leaf in leaves)
    fins = {k: str(sizes[k]) for k, leaf in enumerate(leaves) if relations.is_integer(leaf)}
    symbols = tuple((f"s{k}", size) for k, size in enumerate(sizes) if k not in fins)
    columns = list(relations.interface.extents)
    term = Term(
        Access(0, tuple(Affine.of(f"i{k}") for k in fins), tuple(name for name, _ in symbols)),
        (Access(0, (), tuple(f"s{k}" for k in range(len(sizes))), () if relations.is_traced else None),),
        symbols=symbols,
        positions=tuple((f"i{k}", INTEGER) for k in fins),
        reads=tuple(Read(f"s{k}", INTEGER, columns.index(fin), Affine.of(f"i{k}")) for k, fin in fins.items()),
        tests=tuple(test for k, fin in fins.items() for test in _within_extent(relations, fin, Affine.of(f"i{k}"))),
    )
    return term, Tensor(source.parameter, (), sizes, source=source)


def _on_integers(
    relations: Relations,
    label: fgg.Linear | fgg.Arithmetic | fgg.Length | fgg.Number | fgg.Index,
    domains: tuple[Domain, ...],
    is_edge: bool = True,
) -> Term:
    names = [f"i{k}" for k in range(len(domains))]
    values = tuple(map(Affine.of, names))
    inputs = [input_number(relations, each.input) if isinstance(each, Position) else INTEGER for each in domains]
    notes = tuple(((), k, value) for k, value in enumerate(values) if relations.is_traced and is_edge)
    term = Term(Access(0, values), (), positions=tuple(zip(names, inputs)), notes=notes)
    match label:
        case fgg.Linear(coefficients, constant, relation):
            return replace(term, tests=(Test(Affine.sum(zip(names, coefficients), constant), relation),))
        case fgg.Arithmetic(operator, span):
            return replace(term, computes=(Compute(names[2], operator, values[0], values[1]),), span=span)
        case fgg.Length(name):
            return replace(term, tests=(Test(values[0] - Affine.of(length(input_number(relations, name))), "=="),))
        case fgg.Number():
            return replace(term, tests=(Test(values[0] - values[1], "=="),))
        case fgg.Index(fin):
            return replace(term, tests=(Test(values[0] - values[1], "=="), *_within_extent(relations, fin, values[0])))
        case _:
            assert_never(label)


def _extremes(relations: Relations, number: int, variant: int, leaf: int) -> tuple[Affine, Affine]:
    """Bounds on an Int in an input."""
    inputs = relations.interface.inputs
    if (rows := inputs[number].known) is not None:
        values = [row[1 + leaf] for row in rows if row[0] == variant] or [0]
        return Affine((), min(values)), Affine((), max(values))
    ends = {given.extreme: Affine.of(length(k)) for k, given in enumerate(inputs)}
    return ends["least", inputs[number].name], ends["greatest", inputs[number].name]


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
        symbols = [k for k, leaf in enumerate(leaves) if k not in children and leaf != INT]
        integers = {k: f"i{k + 1}" for k, leaf in enumerate(leaves) if leaf == INT}
        for k, name in integers.items():
            least, greatest = _extremes(relations, number, variant, k)
            reads.append(Read(name, number, FIRST_LEAF + k, here))
            tests += [Test(Affine.of(name) - least), Test(greatest - Affine.of(name))]
        reads += [Read(name, number, FIRST_LEAF + k, here) for name, k in zip(later, children[1:])]
        reads += [Read(f"a{k}", number, FIRST_LEAF + k, here) for k in symbols]
        tests += [Test(Affine.of(name) - here - 2) for name in later]
        axes = sorted([*children, *integers])
        places = (here, *(here + 1 if k in children[:1] else Affine.of(f"i{k + 1}") for k in axes))
        term = Term(
            Access(0, places, tuple(f"a{k}" for k in symbols)),
            (),
            positions=(*((name, number) for name in ("i0", *later)), *((name, INTEGER) for name in integers.values())),
            reads=tuple(reads),
            tests=tuple(tests),
            notes=(((), 0, here),) * relations.is_traced,
        )
        position = Position(unfold.input)
        domains = tuple(position if k in children else leaf for k, leaf in enumerate(leaves))
        yield Primitive((0, substitute(pattern, range(1, len(leaves) + 1))), (position, *domains), term)
