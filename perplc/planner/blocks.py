"""Split relations into blocks, and clauses into terms over them.

This is bottom-up evaluation with variables left in: each way to match a clause's goals gives a term, and the shape of
its head, up to renaming, names the block that the term adds to. Domains are finite, so the shapes run out. Blocks may
overlap, since a relation is their sum. No tensor is indexed by a structured domain, and sharing a value between two
places costs no identity tensor.

Where sharing would make too many shapes, a relation is *flat*: each symbol is an axis of its own.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from perplc.planner.clauses import Clause, Goal, Relation, Relations, Signature
from perplc.planner.elimination import OPEN_SIZE
from perplc.planner.joins import Block, Match, matches, may_match, narrowed_goals
from perplc.planner.primitives import input_number, primitives
from perplc.planner.splitting import split_clause
from perplc.planner.terms import tidy
from perplc_ir import fgg
from perplc_ir.affine import Affine, axis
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
from perplc_ir.graphs import components
from perplc_ir.plan import Access, Entries, Given, Output, Plan, Tensor, Term
from perplc_runtime import limits
from perplc_runtime.errors import LimitError

SHAPES_BEFORE_FLAT = 24
MOST_SHAPES = 400
LARGEST_FLAT_BLOCK = 1 << 20
SMALL_ENOUGH_FOR_FLAT = 4096
TERMS_BEFORE_SPLIT = 128
LOOKS_PER_MATCH = 16
RECURSIVE_GOALS_BEFORE_SPLIT = 16


def to_blocks(relations: Relations, grammar: fgg.FGG, most_matches: float = math.inf) -> Plan:
    """Gives up with a `LimitError` once clauses have been matched in more than `most_matches` ways."""
    splitter = _Splitter(relations, most_matches)
    roots = {None: fgg.Call(grammar.start)} | {name: fgg.Call(symbol) for name, symbol in grammar.unfolds.items()}
    splitter.solve(list(roots.values()))
    outputs = [output for unfolds, root in roots.items() for output in splitter.outputs(root, unfolds)]
    return Plan(grammar.interface, tuple(splitter.tensors), tuple(splitter.terms), tuple(outputs))


class _StartAgain(Exception):
    """A relation was made flat or a clause was split, so its group's blocks are out of date."""


class _Splitter:
    def __init__(self, relations: Relations, most_matches: float) -> None:
        self.relations, self.matches_left = relations, most_matches
        self.datatypes = relations.interface.datatypes
        self.tensors: list[Tensor] = []
        self.terms: list[Term] = []
        self.blocks: dict[Relation, dict[object, Block]] = defaultdict(dict)
        self.fitting: dict[tuple[Relation, tuple[Pattern, ...]], list[Block]] = {}
        self.flat: set[Relation] = set()
        self.done: set[Relation] = set()

    def solve(self, roots: list[Relation]) -> None:
        def callees(relation: Relation) -> Iterator[Relation]:
            goals = (goal for clause in self.relations.clauses[relation] for goal in clause.goals)
            return (goal.relation for goal in goals if goal.relation not in self.done)

        waiting = components(roots, callees)[::-1]
        while waiting:
            group = waiting.pop()
            tensors, terms = len(self.tensors), len(self.terms)
            try:
                self._solve_group(group)
                self.done.update(group)
            except _StartAgain:
                del self.tensors[tensors:], self.terms[terms:]
                for relation in group:
                    self.blocks[relation].clear()
                waiting += components(group, callees)[::-1]

    def _solve_group(self, group: list[Relation]) -> None:
        members = set(group)
        clauses = [(relation, k) for relation in group for k in range(len(self.relations.clauses[relation]))]
        if sum(self._split_if_long(relation, k, members) for relation, k in clauses):
            raise _StartAgain
        for relation in group:
            self._add_primitives(relation)
            if len(self.relations.clauses[relation]) > 1 and self._is_small(relation):
                self.flat.add(relation)
        readers: dict[Relation, list[tuple[Relation, int, int]]] = defaultdict(list)
        made: Counter[tuple[Relation, int]] = Counter()
        fresh: list[tuple[Relation, Block]] = []

        def apply(relation: Relation, k: int, choices: list[list[Block]]) -> None:
            clause = self.relations.clauses[relation][k]
            for found in matches(clause, choices):
                made[relation, k] += 1
                self._spend(1)
                if made[relation, k] > TERMS_BEFORE_SPLIT and len(clause.goals) > 2:
                    self._split(relation, k, [(len(clause.goals) + 1) // 2])
                    raise _StartAgain
                fresh.extend((relation, block) for block in self._add_terms(relation, clause, found))

        for relation, k in clauses:
            goals = self.relations.clauses[relation][k].goals
            places = [place for place, goal in enumerate(goals) if goal.relation in members]
            for place in places:
                readers[goals[place].relation].append((relation, k, place))
            if not places:
                apply(relation, k, [self._candidates(goal) for goal in goals])
        # Each choice of blocks is tried once: when the newest of them comes up, at its first place.
        for source, newest in fresh:
            for relation, k, place in readers[source]:
                if narrowed := narrowed_goals(self.relations.clauses[relation][k], place, newest):
                    choices = [
                        [newest]
                        if other == place
                        else [
                            block for block in self._candidates(goal) if block.tensor < newest.tensor + (other > place)
                        ]
                        for other, goal in enumerate(narrowed)
                    ]
                    apply(relation, k, choices)

    def _spend(self, matches: float) -> None:
        self.matches_left -= matches
        if self.matches_left < 0:
            raise LimitError("the program has too many terms")

    def _candidates(self, goal: Goal) -> list[Block]:
        if (found := self.fitting.get(key := (goal.relation, goal.arguments))) is None:
            blocks = self.blocks[goal.relation].values()
            self._spend(len(blocks) / LOOKS_PER_MATCH)
            found = [block for block in blocks if all(map(may_match, goal.arguments, block.arguments))]
            if goal.relation in self.done:
                self.fitting[key] = found
        return found

    def _split_if_long(self, relation: Relation, k: int, members: set[Relation]) -> bool:
        goals = self.relations.clauses[relation][k].goals
        if len(goals) <= 4:
            return False
        counts = [1 if goal.relation in members else len(self._candidates(goal)) for goal in goals]
        cuts, ways, recursive = [0], 1, 0
        for place, (goal, count) in enumerate(zip(goals, counts)):
            ways, recursive = ways * count, recursive + (goal.relation in members)
            if (ways > TERMS_BEFORE_SPLIT or recursive > RECURSIVE_GOALS_BEFORE_SPLIT) and place > cuts[-1] + 1:
                cuts.append(place)
                ways, recursive = count, 1
        if len(cuts) > 1:
            self._split(relation, k, cuts[1:])
        return len(cuts) > 1

    def _split(self, relation: Relation, k: int, cuts: Sequence[int]) -> None:
        clauses = self.relations.clauses[relation]
        clauses[k] = split_clause(self.relations, relation, clauses[k], cuts)

    def _is_small(self, relation: Relation) -> bool:
        size = 1
        for domain in self.relations.signatures[relation].domains:
            if not self.relations.is_leaf(domain):
                if self.relations.cases(domain) != [()]:
                    return False
            elif isinstance(domain, Position) or isinstance(count := leaf_size(domain, self.datatypes), str):
                return False
            else:
                size *= count
        return size <= SMALL_ENOUGH_FOR_FLAT

    def _add_primitives(self, relation: Relation) -> None:
        for arguments, domains, meaning in primitives(self.relations, relation):
            source = None if isinstance(meaning, Term) else meaning
            block = self._new_block(self.relations.signatures[relation], arguments, domains, set(), source)
            self.blocks[relation][arguments] = block
            if isinstance(meaning, Term):
                self.terms.append(replace(meaning, head=meaning.head._replace(tensor=block.tensor)))

    def _new_block(
        self,
        signature: Signature,
        arguments: tuple[Pattern, ...],
        domains: tuple[Domain, ...],
        free: set[int],
        source: Given | Entries | None = None,
    ) -> Block:
        axes = [(variable, domain) for variable, domain in enumerate(domains) if variable not in free]
        inputs = {v: input_number(self.relations, domain.input) for v, domain in axes if isinstance(domain, Position)}
        sizes = {v: leaf_size(domain, self.datatypes) for v, domain in axes if v not in inputs}
        name = source.parameter if isinstance(source, Given) else signature.name
        tensor = Tensor(name, tuple(inputs.values()), tuple(sizes.values()), source=source)
        self.tensors.append(replace(tensor, definition=signature.definition, span=signature.span))
        return Block(len(self.tensors) - 1, arguments, domains, (*inputs, *sizes))

    def _add_terms(self, relation: Relation, clause: Clause, found: Match, is_output: bool = False) -> list[Block]:
        """Add the terms for one match, and give the blocks that are new."""
        indexed = {index for _, indices in found.operands for index in indices if isinstance(index, int)}
        in_head = {variable for pattern in found.arguments for variable in pattern_variables(pattern)}
        summed = [variable for variable in found.loose if variable not in indexed and variable not in in_head]
        spread = summed + (sorted(in_head - indexed) if relation in self.flat else [])
        new = []
        for shapes in itertools.product(*(variants(found.variables[v], self.datatypes) for v in spread)):
            domains = list(found.variables)
            values: list[Pattern] = list(range(len(domains)))
            for variable, (pattern, leaves) in zip(spread, shapes):
                values[variable] = substitute(pattern, range(len(domains), len(domains) + len(leaves)))
                domains += leaves
            ranging = indexed | {v for variable in summed for v in pattern_variables(values[variable])}
            arguments = tuple(substitute(pattern, values) for pattern in found.arguments)
            block, indices, is_new = self._block_for(relation, arguments, ranging, is_output)
            head = (block.tensor, tuple(indices[variable] for variable in block.axes))
            ranging |= {index for index in head[1] if isinstance(index, int)}
            if term := self._term(clause, head, found, {v: domains[v] for v in sorted(ranging)}):
                self.terms.append(term)
            new += [block] * is_new
        return new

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
                if not is_flat or (isinstance(domain, Position) and not is_output):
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
            raise _StartAgain
        limits.BLOCKS.check(len(blocks), f"the values of `{signature.definition or signature.name}` need")
        blocks[key] = self._new_block(signature, shape, tuple(domains), free)
        return blocks[key], indices, True

    def _should_flatten(self, domains: Sequence[Domain], shapes: int) -> bool:
        """Sharing is worth many more shapes where it spares positions, or an axis for each of many values."""
        if shapes >= MOST_SHAPES:
            return True
        if any(isinstance(domain, Position) for domain in domains):
            return False
        sizes = [leaf_size(domain, self.datatypes) for domain in domains if self.relations.is_leaf(domain)]
        return math.prod(OPEN_SIZE if isinstance(size, str) else size for size in sizes) <= LARGEST_FLAT_BLOCK

    def _term(
        self, clause: Clause, head: tuple[int, tuple[Pattern, ...]], found: Match, ranging: dict[int, Domain]
    ) -> Term | None:
        def access(tensor: int, indices: tuple[Pattern, ...]) -> Access:
            count = len(self.tensors[tensor].positions)
            symbols = tuple(f"v{index}" if isinstance(index, int) else index.case for index in indices[count:])
            return Access(tensor, tuple(Affine.of(f"v{index}") for index in indices[:count]), symbols)

        inputs = {v: input_number(self.relations, d.input) for v, d in ranging.items() if isinstance(d, Position)}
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

    def outputs(self, root: Relation, unfolds: str | None) -> Iterator[Output]:
        """Copy the root's blocks into ones that do not overlap and have no free variable."""
        signature = self.relations.signatures[root]
        copy = self.relations.helper(signature, "result", signature.domains)
        self.flat.add(copy)
        everything = tuple(range(len(signature.domains)))
        is_traced = any(clause.rule is not None for clauses in self.relations.clauses.values() for clause in clauses)
        is_traced |= any(table.rules for table in self.relations.tables.values())
        goal = Goal(root, everything, () if is_traced else None)
        clause = Clause(everything, signature.domains, (goal,), span=signature.span)
        for found in matches(clause, [self._candidates(goal)]):
            self._add_terms(copy, clause, found, is_output=True)
        for block in self.blocks[copy].values():
            numbers = {variable: number for number, variable in enumerate(block.axes)}
            pattern = substitute(block.arguments[0] if unfolds is None else Node(0, block.arguments), numbers)
            positions = tuple(Affine.of(axis(k)) for k in range(len(self.tensors[block.tensor].positions)))
            yield Output(block.tensor, pattern, positions, unfolds)
