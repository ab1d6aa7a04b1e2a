"""Add each match of a clause, as terms, to the blocks that the shapes of its head name.

A shape is a head up to renaming. Blocks may overlap, since a relation is their sum. No tensor is indexed by a
structured domain, and sharing a value between two places costs no identity tensor. Where sharing would make too many
shapes, a relation is *flat*: each symbol is an axis of its own.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from perplc.planner.clauses import Clause, Relation, Relations, Signature
from perplc.planner.elimination import OPEN_SIZE
from perplc.planner.joins import Block, Match
from perplc.planner.primitives import input_number, primitives
from perplc.planner.terms import tidy
from perplc_ir.affine import INTEGER, Affine
from perplc_ir.domains import (
    Domain,
    Node,
    Pattern,
    Position,
    field_domains,
    leaf_size,
    pattern_variables,
    substitute,
    variants,
)
from perplc_ir.plan import Access, Computed, Entries, Given, Tensor, Term
from perplc_ir.source import Span
from perplc_runtime.support import limits

SHAPES_BEFORE_FLAT = 24
MOST_SHAPES = 400
LARGEST_FLAT_BLOCK = 1 << 20
SMALL_ENOUGH_FOR_FLAT = 4096


class StartAgain(Exception):
    """A relation was made flat or a clause was split, so its group's blocks are out of date."""


class Shapes:
    """The blocks of each relation so far, with their tensors and terms.

    A term is made only at the end, since that is half the work, and is wasted if a group starts again or is given up.
    """

    def __init__(self, relations: Relations) -> None:
        self.relations, self.datatypes = relations, relations.interface.datatypes
        self.tensors: list[Tensor] = []
        self.terms: list[Callable[[], Term | None]] = []
        self.blocks: dict[Relation, dict[object, Block]] = defaultdict(dict)
        self.flat: set[Relation] = set()
        self.moved: dict[int, Span] = {}

    def is_small(self, relation: Relation) -> bool:
        size = 1
        for domain in self.relations.signatures[relation].domains:
            if not self.relations.is_leaf(domain):
                if self.relations.cases(domain) != [()]:
                    return False
            elif not self.relations.is_integer(domain):
                if isinstance(domain, Position) or isinstance(count := leaf_size(domain, self.datatypes), str):
                    return False
                size *= count
        return size <= SMALL_ENOUGH_FOR_FLAT

    def add_primitives(self, relation: Relation) -> None:
        for arguments, domains, meaning, table in primitives(self.relations, relation):
            if table is not None:
                assert isinstance(meaning, Term)
                meaning = replace(meaning, operands=(meaning.operands[0]._replace(tensor=len(self.tensors)),))
                self.tensors.append(self._staged(table))
            source = None if isinstance(meaning, Term) else meaning
            block = self._new_block(self.relations.signatures[relation], arguments, domains, set(), source)
            self.blocks[relation][arguments] = block
            if isinstance(meaning, Term):
                self.terms.append(partial(replace, meaning, head=meaning.head._replace(tensor=block.tensor)))

    def _new_block(
        self,
        signature: Signature,
        arguments: tuple[Pattern, ...],
        domains: tuple[Domain, ...],
        free: set[int],
        source: Given | Entries | Computed | None = None,
    ) -> Block:
        axes = [(variable, domain) for variable, domain in enumerate(domains) if variable not in free]
        inputs = self._inputs(axes)
        sizes = {v: leaf_size(domain, self.datatypes) for v, domain in axes if v not in inputs}
        name = source.parameter if isinstance(source, Given) else signature.name
        tensor = Tensor(name, tuple(inputs.values()), tuple(sizes.values()), source=source)
        if INTEGER in inputs.values():
            labels = {
                v: label for label, each in zip(signature.names, arguments) for v in pattern_variables(each) if label
            }
            tensor = replace(tensor, labels=tuple(labels.get(variable, "") for variable in inputs))
        self.tensors.append(self._staged(replace(tensor, definition=signature.definition, span=signature.span)))
        return Block(len(self.tensors) - 1, arguments, domains, (*inputs, *sizes))

    def _staged(self, tensor: Tensor) -> Tensor:
        is_bound = isinstance(tensor.source, Given) and tensor.source.parameter not in self.relations.per_row
        return replace(tensor, stage="bind") if is_bound and not tensor.positions else tensor

    def _inputs(self, variables: Iterable[tuple[int, Domain]]) -> dict[int, int]:
        """The input of each variable that is a position or an Int."""
        return {
            variable: input_number(self.relations, domain.input) if isinstance(domain, Position) else INTEGER
            for variable, domain in variables
            if self.relations.is_position(domain)
        }

    def add_terms(
        self, relation: Relation, clause: Clause, found: Match, is_output: bool = False
    ) -> Iterator[Block | None]:
        """Add the terms for one match. After each, gives its block if that is new."""
        indexed = {index for _, indices in found.operands for index in indices if isinstance(index, int)}
        in_head = {variable for pattern in found.arguments for variable in pattern_variables(pattern)}
        summed = [variable for variable in found.loose if variable not in indexed and variable not in in_head]
        spread = summed + (sorted(in_head - indexed) if relation in self.flat else [])
        for shapes in itertools.product(*(variants(found.variables[v], self.datatypes) for v in spread)):
            domains = list(found.variables)
            values: list[Pattern] = list(range(len(domains)))
            for variable, (pattern, leaves) in zip(spread, shapes):
                values[variable] = substitute(pattern, range(len(domains), len(domains) + len(leaves)))
                domains += leaves
            ranging = indexed | {v for variable in summed for v in pattern_variables(values[variable])}
            arguments = tuple(substitute(pattern, values) for pattern in found.arguments)
            block, indices, is_new = self._block_for(relation, arguments, ranging, is_output)
            if is_new:
                self._place(block, clause, found)
            head = (block.tensor, tuple(indices[variable] for variable in block.axes))
            ranging |= {index for index in head[1] if isinstance(index, int)}
            self.terms.append(partial(self._term, clause, head, found, {v: domains[v] for v in sorted(ranging)}))
            yield block if is_new else None

    def _place(self, block: Block, clause: Clause, found: Match) -> None:
        """A generated block that reads an input is placed at the user's `case` that was moved into its operand."""
        number, tensor = block.tensor, self.tensors[block.tensor]
        self.moved.pop(number, None)
        if not tensor.definition:
            inherited = [self.moved[operand] for operand, _ in found.operands if operand in self.moved]
            if clause.span.line and not tensor.span.holds(clause.span):
                self.moved[number] = clause.span
            elif inherited and block.arguments[:1] == (0,) and isinstance(block.variables[0], Position):
                self.tensors[number] = replace(tensor, span=inherited[-1])

    def _block_for(
        self, relation: Relation, arguments: tuple[Pattern, ...], indexed: set[int], is_output: bool
    ) -> tuple[Block, list[Pattern], bool]:
        """The block with this head's shape, the head's index for each of its variables, and whether it is new."""
        signature, is_flat = self.relations.signatures[relation], relation in self.flat
        indices: list[Pattern] = []
        domains: list[Domain] = []
        shared: dict[int, int] = {}
        free: set[int] = set()

        def generalize(pattern: Pattern, domain: Domain) -> Pattern:
            if isinstance(pattern, int):
                if pattern in shared:
                    return shared[pattern]
                if not is_flat or (self.relations.is_position(domain) and not is_output):
                    shared[pattern] = len(indices)
                    free.update([len(indices)] * (pattern not in indexed))
            elif not self.relations.is_leaf(domain):
                parts = field_domains(domain, pattern.case, self.datatypes)
                return Node(pattern.case, tuple(map(generalize, pattern.fields, parts)))
            indices.append(pattern)
            domains.append(domain)
            return len(indices) - 1

        shape = tuple(map(generalize, arguments, signature.domains))
        blocks, key = self.blocks[relation], (shape, frozenset(free))
        if key in blocks:
            return blocks[key], indices, False
        if not is_flat and len(blocks) >= SHAPES_BEFORE_FLAT and self._should_flatten(domains, len(blocks)):
            self.flat.add(relation)
            raise StartAgain
        limits.BLOCKS.check(len(blocks), f"the values of `{signature.definition or signature.name}` need")
        blocks[key] = self._new_block(signature, shape, tuple(domains), free)
        return blocks[key], indices, True

    def _should_flatten(self, domains: Sequence[Domain], shapes: int) -> bool:
        """Sharing is worth many more shapes where it spares positions, or an axis for each of many values."""
        if shapes >= MOST_SHAPES:
            return True
        if any(map(self.relations.is_position, domains)):
            return False
        sizes = [leaf_size(domain, self.datatypes) for domain in domains if self.relations.is_leaf(domain)]
        return math.prod(OPEN_SIZE if isinstance(size, str) else size for size in sizes) <= LARGEST_FLAT_BLOCK

    def _term(
        self, clause: Clause, head: tuple[int, tuple[Pattern, ...]], found: Match, ranging: dict[int, Domain]
    ) -> Term | None:
        def access(tensor: int, indices: tuple[Pattern, ...]) -> Access:
            count = len(self.tensors[tensor].positions)
            symbols = tuple(f"v{index}" if isinstance(index, int) else index.case for index in indices[count:])
            places = (Affine.of(f"v{i}") if isinstance(i, int) else Affine((), i.case) for i in indices[:count])
            return Access(tensor, tuple(places), symbols)

        inputs = self._inputs(ranging.items())
        term = Term(
            access(*head),
            tuple(access(*operand)._replace(path=goal.path) for operand, goal in zip(found.operands, clause.goals)),
            clause.weight,
            symbols=tuple((f"v{v}", leaf_size(d, self.datatypes)) for v, d in ranging.items() if v not in inputs),
            positions=tuple((f"v{v}", number) for v, number in inputs.items()),
            span=clause.span,
            uses=() if clause.rule is None else (((), clause.rule),),
        )
        return tidy(term)
