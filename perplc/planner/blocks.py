"""Split relations into blocks, and clauses into terms over them.

This is bottom-up evaluation with variables left in: each way to match a clause's goals gives a term, and the shape of
its head, up to renaming, names the block that the term adds to. Domains are finite, so the shapes run out.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from perplc.planner import budget
from perplc.planner.clauses import Clause, Goal, Relation, Relations
from perplc.planner.joins import Block, Match, matches, may_match, narrowed_goals
from perplc.planner.shapes import Shapes, StartAgain
from perplc.planner.splitting import split_clause
from perplc_ir import fgg
from perplc_ir.affine import Affine, axis
from perplc_ir.domains import (
    Node,
    Pattern,
    substitute,
)
from perplc_ir.graphs import components
from perplc_ir.plan import Output, Plan

TERMS_BEFORE_SPLIT = 128
LOOKS_PER_MATCH = 16
RECURSIVE_GOALS_BEFORE_SPLIT = 16


def to_blocks(relations: Relations, grammar: fgg.FGG, most_matches: float = math.inf) -> Plan:
    """Gives up with a `LimitError` once clauses have been matched in more than `most_matches` ways, or the limit's."""
    splitter = _Splitter(relations, most_matches, budget.allowance(grammar))
    roots = {None: fgg.Call(grammar.start)} | {name: fgg.Call(symbol) for name, symbol in grammar.unfolds.items()}
    splitter.solve(list(roots.values()))
    outputs = [output for unfolds, root in roots.items() for output in splitter.outputs(root, unfolds)]
    terms = tuple(filter(None, (make() for make in splitter.shapes.terms)))
    return Plan(grammar.interface, tuple(splitter.shapes.tensors), terms, tuple(outputs))


class _Splitter:
    def __init__(self, relations: Relations, most_matches: float, allowed: float) -> None:
        self.relations, self.matches_left, self.work_left = relations, most_matches, allowed
        self.shapes = Shapes(relations)
        self.fitting: dict[tuple[Relation, tuple[Pattern, ...]], list[Block]] = {}
        self.done: set[Relation] = set()
        self.spent: dict[Relation, float] = defaultdict(float)

    def solve(self, roots: list[Relation]) -> None:
        def callees(relation: Relation) -> Iterator[Relation]:
            goals = (goal for clause in self.relations.clauses[relation] for goal in clause.goals)
            return (goal.relation for goal in goals if goal.relation not in self.done)

        waiting = components(roots, callees)[::-1]
        while waiting:
            group = waiting.pop()
            tensors, terms = len(self.shapes.tensors), len(self.shapes.terms)
            try:
                self._solve_group(group)
                self.done.update(group)
            except StartAgain:
                del self.shapes.tensors[tensors:], self.shapes.terms[terms:]
                for relation in group:
                    self.shapes.blocks[relation].clear()
                waiting += components(group, callees)[::-1]

    def _solve_group(self, group: list[Relation]) -> None:
        members = set(group)
        clauses = [(relation, k) for relation in group for k in range(len(self.relations.clauses[relation]))]
        if sum(self._split_if_long(relation, k, members) for relation, k in clauses):
            raise StartAgain
        for relation in group:
            self.shapes.add_primitives(relation)
            if len(self.relations.clauses[relation]) > 1 and self.shapes.is_small(relation):
                self.shapes.flat.add(relation)
        readers: dict[Relation, list[tuple[Relation, int, int]]] = defaultdict(list)
        made: Counter[tuple[Relation, int]] = Counter()
        fresh: list[tuple[Relation, Block]] = []

        def apply(relation: Relation, k: int, choices: list[list[Block]]) -> None:
            clause = self.relations.clauses[relation][k]
            for found in matches(clause, choices):
                made[relation, k] += 1
                self._spend(relation, 1, 1 + len(found.variables) // budget.VARIABLES_PER_TERM)
                if made[relation, k] > TERMS_BEFORE_SPLIT and len(clause.goals) > 2:
                    self._split(relation, k, [(len(clause.goals) + 1) // 2])
                    raise StartAgain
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

    def _add_terms(self, relation: Relation, clause: Clause, found: Match, is_output: bool = False) -> list[Block]:
        """Gives the new blocks. A match makes several terms if it leaves a structured value open."""
        new = []
        for count, block in enumerate(self.shapes.add_terms(relation, clause, found, is_output)):
            if count:
                self._spend(relation, 0, 1)
            new += [block] if block else []
        return new

    def _spend(self, relation: Relation, matches: float, work: float) -> None:
        self.matches_left -= matches
        self.work_left -= work
        self.spent[relation] += work
        if min(self.matches_left, self.work_left) < 0:
            signatures = (self.relations.signatures[each] for each in sorted(self.spent, key=self.spent.__getitem__))
            suspects = [(each.definition, each.span) for each in signatures][::-1]
            raise budget.exhausted(suspects, self.relations.interface.span, budget.SHAPES_ADVICE)

    def _candidates(self, goal: Goal) -> list[Block]:
        if (found := self.fitting.get(key := (goal.relation, goal.arguments))) is None:
            blocks = self.shapes.blocks[goal.relation].values()
            self._spend(goal.relation, looks := len(blocks) / LOOKS_PER_MATCH, looks)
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

    def outputs(self, root: Relation, unfolds: str | None) -> Iterator[Output]:
        """Copy the root's blocks into ones that do not overlap and have no free variable."""
        signature = self.relations.signatures[root]
        copy = self.relations.helper(signature, "result", signature.domains)
        self.shapes.flat.add(copy)
        everything = tuple(range(len(signature.domains)))
        is_traced = any(clause.rule is not None for clauses in self.relations.clauses.values() for clause in clauses)
        is_traced |= any(table.rules for table in self.relations.tables.values())
        goal = Goal(root, everything, () if is_traced else None)
        clause = Clause(everything, signature.domains, (goal,), span=signature.span)
        for found in matches(clause, [self._candidates(goal)]):
            self._add_terms(copy, clause, found, is_output=True)
        for block in self.shapes.blocks[copy].values():
            numbers = {variable: number for number, variable in enumerate(block.axes)}
            pattern = substitute(block.arguments[0] if unfolds is None else Node(0, block.arguments), numbers)
            positions = tuple(Affine.of(axis(k)) for k in range(len(self.shapes.tensors[block.tensor].positions)))
            yield Output(block.tensor, pattern, positions, unfolds)
