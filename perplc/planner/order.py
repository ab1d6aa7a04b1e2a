"""Choose the order in which a term's operands are contracted. A position axis costs more than any symbol axis.

The search is exhaustive over subsets of the operands, which `elimination` has kept few. A dense order contracts two
things at a time. In a sparse order each large table drives a step of its own, which may take two more operands.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from perplc.planner.arcs import arc_ends
from perplc.planner.costs import bands, position_degree
from perplc.planner.scopes import Scope, Variables
from perplc.planner.zones import Region, at_access
from perplc_ir.affine import Affine
from perplc_ir.plan import Tensor, is_fin

LENGTH = 10**15
DENSE_SIZE, SPARSE_SIZE, ENTRIES_PER_SYMBOL = 30, 1000, 4
SMALL_TABLE = 1024
SKIP, ARCS_PER_STATE = 10, 8
"""How far the empty arcs of a lattice are taken to lead, and how many arcs it is taken to have for each state."""

Form = Literal["dense", "sparse", "sampled"]


class Tree(NamedTuple):
    """The product of the operands in the bit set `members`: an operand itself, or a step over `children`."""

    members: int
    children: tuple[Tree, ...] = ()
    form: Form = "dense"

    @property
    def operand(self) -> int:
        return self.members.bit_length() - 1


def is_large_table(tensor: Tensor) -> bool:
    """Whether it may be too sparse to lay out. A step visits every index of a `Fin` axis, so those do not count."""
    sizes = [SMALL_TABLE if isinstance(size, str) else size for size in tensor.sizes if not is_fin(size)]
    return tensor.stage != "input" and len(sizes) > 1 and math.prod(sizes) > SMALL_TABLE


class Orders:
    """`level` is the level at which the term runs, and `ranks` has the tensors of its sweep."""

    def __init__(
        self, scope: Scope, zone: Region, tensors: Sequence[Tensor], ranks: Mapping[int, Affine], level: Affine
    ) -> None:
        self.scope, self.zone, self.level = scope, zone, level
        operands = scope.term.operands
        self.everything = (1 << len(operands)) - 1
        self.ends = [(read.at.names[0], read.name) for read in arc_ends(scope.term.reads)]
        self.needs = [self._with_states(scope.variables(operand)) for operand in operands]
        self.levels = {k: at_access(ranks[o.tensor], o) for k, o in enumerate(operands) if o.tensor in ranks}
        self.static = sum(1 << k for k, operand in enumerate(operands) if tensors[operand.tensor].stage != "input")
        self.tables = sum(1 << k for k, operand in enumerate(operands) if is_large_table(tensors[operand.tensor]))
        self.mentioned = functools.cache(self._mentioned)
        self.own_level = functools.cache(self._own_level)
        self.kept = functools.cache(self._kept)
        self._volume: Callable[[Variables, bool], int] = functools.cache(self._count)
        self._storage = functools.cache(self._stored)
        self.degree = functools.cache(self._degree)
        self._best = functools.cache(self._search)

    def best(self, is_sparse: bool) -> Tree:
        return self._fuse(self._best(self.everything, is_sparse)[1])

    def best_sampled(self) -> Tree:
        """The order for a head that is kept only at its mask's entries."""
        driven = self.scope.variables(self.scope.term.head)
        if self.everything < 2:
            return Tree(self.everything, (Tree(1),) * self.everything, "sampled")
        is_closed = all(self.scope.variables(guard) <= self.mentioned(self.everything) for guard in self.scope.guards)
        is_closed &= driven <= self.mentioned(self.everything)
        options = [parts for parts in _partitions(self.everything, 3) if is_closed or len(parts) > 1]
        found = [self._step(self.everything, parts, True, "sampled", driven) for parts in options]
        return min(found, key=lambda option: option[0])[1]

    def is_table(self, members: int) -> bool:
        return members & (members - 1) == 0 and members & self.tables != 0

    def _mentioned(self, members: int) -> Variables:
        return frozenset().union(*(need for k, need in enumerate(self.needs) if members >> k & 1))

    def variables(self, tree: Tree) -> Variables:
        """What a child brings to its parent's step."""
        return self._with_states(self.kept(tree.members)) if tree.children else self.needs[tree.operand]

    def step_variables(self, tree: Tree) -> Variables:
        return self.kept(tree.members).union(*map(self.variables, tree.children))

    def is_scalar(self, tree: Tree) -> bool:
        return self.variables(tree).isdisjoint(self.scope.sizes)

    def _own_level(self, members: int, kept: Variables) -> Affine | None:
        """A level for a product that the kept variables determine: the sum of those of its operands from this sweep.

        Two spans that meet have the sum of their widths. Such a level must lie between the operands' and the head's,
        and not tie them into a knot.
        """
        levels = [level for k, level in self.levels.items() if members >> k & 1]
        if not levels or not self.scope.variables(total := sum(levels, Affine())) <= kept:
            return None
        if len(levels) == 1:
            return total
        below, above = max(self.zone.maximum(level - total) for level in levels), self.zone.maximum(total - self.level)
        if not -math.inf < below + above < 0:
            return None
        halves = (parts for parts in _partitions(members, 2) if len(parts) == 2)
        return total + int(below) if any(self._are_ready(parts, total + int(below)) for parts in halves) else None

    def _are_ready(self, parts: Sequence[int], level: Affine) -> bool:
        """Whether these products can be made by a level, without the variables of the head's."""
        owns = (self.own_level(part, self.kept(part)) for part in parts if self._swept(part))
        return all(own is not None and self.zone.maximum(own - level) <= 0 for own in owns)

    def _swept(self, members: int) -> int:
        return sum(members >> k & 1 for k in self.levels)

    def _with_states(self, variables: Variables) -> Variables:
        """Whatever has an arc of a lattice has its states too."""
        return variables.union(state for arc, state in self.ends if arc in variables) if self.ends else variables

    def _kept(self, members: int) -> Variables:
        scope, inside = self.scope, self.mentioned(members)
        if members == self.everything:
            return scope.variables(scope.term.head)
        outside = scope.variables(scope.term.head) | self.mentioned(self.everything & ~members)
        kept = inside & outside.union(*(need for need in map(scope.variables, scope.guards) if not need <= inside))
        if self.ends and not any(members >> k & 1 for k in self.levels):
            # There are far fewer arcs than pairs of states.
            arcs = [arc for arc, state in self.ends if arc in inside and state in kept]
            kept = kept.union(arc for arc in arcs if arcs.count(arc) > 1)
            return kept.difference(state for arc, state in self.ends if arc in kept)
        if any(members >> k & 1 for k in self.levels) and self.own_level(members, kept) is None:
            return kept | scope.variables(self.level)
        return kept

    def _degree(self, variables: Variables) -> int:
        return position_degree(self.scope.term, self.zone, variables)

    def _count(self, variables: Variables, is_sparse: bool) -> int:
        sizes = [self.scope.sizes[name] for name in variables if name in self.scope.sizes]
        open_size = SPARSE_SIZE if is_sparse else DENSE_SIZE
        narrow = bands(self.scope.term, self.zone, variables) if self.ends else 0
        count: int = LENGTH ** (self.degree(variables) - narrow) * SKIP**narrow
        count *= ARCS_PER_STATE ** len({arc for arc, _ in self.ends if arc in variables})
        return int(count * math.prod(open_size if isinstance(size, str) else size for size in sizes))

    def _search(self, members: int, is_sparse: bool) -> tuple[int, Tree]:
        if members & (members - 1) == 0:
            leaf = Tree(members)
            if members != self.everything and self.needs[leaf.operand] <= self._with_states(self.kept(members)):
                return 0, leaf
            form: Form = "sparse" if is_sparse and members & self.tables else "dense"
            return self._volume(self.mentioned(members), is_sparse), Tree(members, (leaf,) * (members != 0), form)
        options = [
            self._step(members, parts, is_sparse, "dense", frozenset())
            for parts in _partitions(members, 2)
            if len(parts) == 2 and not (is_sparse and any(map(self._is_bare_table, parts)))
        ]
        for table in (1 << k for k in range(members.bit_length()) if is_sparse and members >> k & 1):
            if self._is_bare_table(table):
                options += [
                    self._step(members, (table, *parts), is_sparse, "sparse", self.mentioned(table))
                    for parts in _partitions(members & ~table, 2)
                ]
        if self.ends:
            options += self._with_all_scalars(members, is_sparse)
        if self._swept(members) > 1 and not self.scope.variables(self.level) <= self.kept(members):
            level = self.own_level(members, self.kept(members))
            assert level is not None
            options = [each for each in options if self._are_ready([c.members for c in each[1].children], level)]
        return min(options, key=lambda option: option[0])

    def _with_all_scalars(self, members: int, is_sparse: bool) -> Iterator[tuple[int, Tree]]:
        """Steps that take every scalar at once. Two at a time, a product would be kept for each arc and position."""
        scalars = [1 << k for k in range(members.bit_length()) if members >> k & 1 and self.is_scalar(Tree(1 << k))]
        rest = members - sum(scalars)
        for parts in _partitions(rest, 2) if scalars else ():
            if not (is_sparse and any(map(self._is_bare_table, parts))):
                yield self._step(members, (*parts, *scalars), is_sparse, "dense", frozenset())
        for table in (1 << k for k in range(rest.bit_length()) if scalars and is_sparse and rest >> k & 1):
            for parts in _partitions(rest - table, 2) if self._is_bare_table(table) else ():
                yield self._step(members, (table, *parts, *scalars), is_sparse, "sparse", self.mentioned(table))

    def _is_bare_table(self, members: int) -> bool:
        return self.is_table(members) and not self._best(members, True)[1].children

    def _step(
        self, members: int, parts: Sequence[int], is_sparse: bool, form: Form, driven: Variables
    ) -> tuple[int, Tree]:
        costs, children = zip(*(self._best(part, is_sparse) for part in parts)) if parts else ((), ())
        if form != "dense":
            # Only the driving table is read in its sparse form, so any other is first spread into cells.
            children = tuple(
                Tree(child.members, (child,), "sparse") if self._is_bare_table(child.members) and place else child
                for place, child in enumerate(children, form == "sampled")
            )
        tree = Tree(members, children, form)
        variables = self.step_variables(tree)
        symbols = driven.intersection(self.scope.sizes)
        work = self._volume(variables - symbols, is_sparse)
        work *= min(self._volume(symbols, is_sparse), ENTRIES_PER_SYMBOL * SPARSE_SIZE)
        stored = sum(self._storage(child.members, is_sparse) for child in children if child.children)
        return sum(costs) + 8 * work + stored, tree

    def _stored(self, members: int, is_sparse: bool) -> int:
        kept = self.kept(members)
        volume = self._volume(kept, is_sparse)
        if members & ~self.static == 0 and members.bit_count() > 1 and not self.degree(kept):
            # Hoisting left these tables apart because their product is larger than they are.
            return volume * LENGTH**3
        if any(arc in kept for arc, _ in self.ends) and len(kept & self.scope.inputs.keys()) > 1:
            # Every arc would have a cell for every position, and no support could say which comes first.
            return volume * LENGTH * LENGTH
        needed = self.scope.variables(self.level)
        if needed and needed <= kept:
            return volume // LENGTH
        # A temporary that is scattered from is made of one operand and a table, so other terms are likely to share it.
        is_scattered = len(self.levels) == 1 and self.own_level(members, kept) is not None
        return volume // LENGTH // 2 if is_scattered else volume

    def _fuse(self, tree: Tree) -> Tree:
        """Merge a step into its parent where that adds no work: a scalar needs no step of its own."""
        tree = tree._replace(children=tuple(map(self._fuse, tree.children)))
        for place, child in enumerate(tree.children):
            if not child.children or child.members == tree.members or "dense" not in (child.form, tree.form):
                continue
            others = tree.children[:place] + tree.children[place + 1 :]
            ours, theirs = self.step_variables(tree), self.step_variables(child)
            is_simple = (
                child.form == "dense" and theirs <= ours and sum(not self.is_scalar(c) for c in child.children) < 2
            )
            wraps = tree.form == "dense" and all(map(self.is_scalar, others))
            if (is_simple or wraps) and self.degree(ours) == self.degree(theirs) == self.degree(ours | theirs):
                children = others + child.children if child.form == "dense" else child.children + others
                return self._fuse(Tree(tree.members, children, tree.form if child.form == "dense" else child.form))
        return tree


def _partitions(members: int, most: int) -> Iterator[tuple[int, ...]]:
    """Every way to divide a bit set into at most `most` parts."""
    yield (members,) * (members != 0)
    if most > 1:
        lowest = members & -members
        rest = others = members & ~lowest
        while rest:
            yield from ((members & ~rest, *parts) for parts in _partitions(rest, most - 1))
            rest = (rest - 1) & others
