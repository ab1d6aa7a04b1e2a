"""Turn a term into steps, which are short products, joined by temporaries.

A temporary is computed at the level of its reader when its axes determine that level, so it needs one level of memory.
Failing that it follows the operands that it takes from the sweep, and if there is one its reader may scatter from
there. If it takes none, it is computed in an earlier sweep. Equal temporaries are computed once.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from perplc.planner.costs import layout_cost, search_cost, step_cost
from perplc.planner.numbering import is_wide, new_numbering, with_numbered_head, with_numbering
from perplc.planner.order import Form, Orders, Tree
from perplc.planner.scopes import Scope
from perplc.planner.terms import tidy
from perplc.planner.zones import at_access, position_constraints, shadow, tensor_zone, term_zone
from perplc_ir import cost
from perplc_ir.affine import Affine, Test, axis
from perplc_ir.plan import Access, Choice, Numbering, Tensor, Term
from perplc_ir.source import NOWHERE

MOST_NUMBERED_OPERANDS = 9
"""Each numbering adds an operand, and the search for an order is exponential in their number."""

When = tuple[int, Literal["dense", "sparse"]] | None


class UnscheduledStep(NamedTuple):
    """A step before it has loops. One that scatters runs at the level of its operand number `driver`."""

    term: Term
    form: Form
    when: When = None
    driver: int | None = None


@dataclass(eq=False)
class UnscheduledSweep:
    """A sweep before it has stages."""

    ranks: dict[int, Affine]
    steps: list[UnscheduledStep] = field(default_factory=list)


@dataclass
class PlanBuilder:
    """What all the terms of a plan add to. `sweeps` are in the order in which they will run.

    Each of `parts` is a tensor that holds some of a masked one, by a numbering of its mask.
    """

    tensors: list[Tensor]
    sweeps: list[UnscheduledSweep] = field(default_factory=list)
    choices: list[tuple[list[cost.Monomial], list[cost.Monomial]]] = field(default_factory=list)
    masked: dict[int, int] = field(default_factory=dict)
    made: dict[tuple[Term, Form, bool], list[tuple[int, UnscheduledSweep]]] = field(default_factory=dict)
    numberings: dict[tuple[int, tuple[int, ...]], Numbering] = field(default_factory=dict)
    parts: dict[int, tuple[int, Numbering]] = field(default_factory=dict)

    def part(self, whole: int, axes: tuple[int, ...]) -> int:
        like = self.tensors[whole]
        assert like.mask is not None
        key = whole, self.numbering(like.mask, axes)
        if key not in self.parts.values():
            self.parts[len(self.tensors)] = key
            self.tensors.append(replace(like, sizes=self.tensors[key[1].rest].sizes, mask=key[1].rest))
        return next(number for number, other in self.parts.items() if other == key)

    def numbering(self, table: int, axes: tuple[int, ...]) -> Numbering:
        if (table, axes) not in self.numberings:
            self.numberings[table, axes] = new_numbering(table, axes, self.tensors)
        return self.numberings[table, axes]

    def new_choice(self) -> int:
        self.choices.append(([], []))
        return len(self.choices) - 1

    def finished_choices(self) -> tuple[Choice, ...]:
        return tuple(Choice(cost.total(dense), cost.total(sparse)) for dense, sparse in self.choices)

    def rank(self, tensor: int) -> Affine:
        return next(pending.ranks[tensor] for pending in reversed(self.sweeps) if tensor in pending.ranks)


def contract(term: Term, pending: UnscheduledSweep, builder: PlanBuilder, may_scatter: bool) -> None:
    """Add the term's steps to its head's sweep, which is not yet among the builder's."""
    term = _without_implied_tests(replace(term, notes=()), builder.tensors, head_support=())
    job = _Contraction(term, pending, builder, may_scatter)
    orders, head = job.orders, term.head.tensor
    dense = orders.best(is_sparse=False)
    if builder.tensors[head].mask is not None:
        if head not in builder.masked:
            builder.masked[head] = builder.new_choice()
            builder.choices[-1][0].append(layout_cost(builder.tensors[head]))
        choice, sparse = builder.masked[head], orders.best_sampled()
    elif orders.tables and (
        job.needs_two_orders(dense, sparse := orders.best(is_sparse=True)) or job.nearly_empty(sparse)
    ):
        choice = builder.new_choice()
    else:
        job.emit(dense, None)
        return
    job.emit(dense, (choice, "dense"))
    while found := job.nearly_empty(sparse):
        table, axes = found
        if table is term.head:
            part = builder.part(table.tensor, axes)
            pending.ranks[part] = pending.ranks[head]
            term = with_numbered_head(term, builder.parts[part][1], part)
        else:
            term = with_numbering(term, term.operands.index(table), builder.numbering(table.tensor, axes))
        job = _Contraction(term, pending, builder, may_scatter)
        sparse = job.orders.best_sampled() if sparse.form == "sampled" else job.orders.best(is_sparse=True)
    job.emit(sparse, (choice, "sparse"))


def _steps(tree: Tree) -> Iterator[Tree]:
    yield tree
    for child in tree.children:
        yield from _steps(child) if child.children else ()


def _is_no_larger(tensor: Tensor, other: Tensor) -> bool:
    """Whether it is cheap to keep beside the other. Two position axes fewer make up for one symbol axis more."""
    return 2 * (len(tensor.sizes) - len(other.sizes)) <= max(0, len(other.positions) - len(tensor.positions))


def _without_implied_tests(term: Term, tensors: list[Tensor], head_support: tuple[Affine, ...] | None) -> Term:
    zone = term_zone(replace(term, tests=(), computes=()), tensors, head_support=head_support)

    def is_implied(test: Test) -> bool:
        constraints = position_constraints(replace(term, tests=(test,)))
        return bool(constraints) and all(map(zone.implies, constraints))

    return replace(term, tests=tuple(test for test in term.tests if not is_implied(test)))


class _Contraction:
    def __init__(self, term: Term, pending: UnscheduledSweep, builder: PlanBuilder, may_scatter: bool) -> None:
        self.scope, self.pending, self.builder, self.may_scatter = Scope(term), pending, builder, may_scatter
        self.zone = term_zone(term, builder.tensors)
        self.level = at_access(pending.ranks[term.head.tensor], term.head)
        self.orders = Orders(self.scope, self.zone, builder.tensors, pending.ranks, self.level)
        self.when: When = None

    def needs_two_orders(self, dense: Tree, sparse: Tree) -> bool:
        """Otherwise it is enough for each step of the dense order to have a sparse form."""
        return any(len(self._tables(step)) > 1 for step in _steps(dense)) or any(map(self._is_fused, _steps(sparse)))

    def nearly_empty(self, tree: Tree) -> tuple[Access, tuple[int, ...]] | None:
        """A table, or a masked head, and some of its axes, over which a temporary is wider than any chart."""
        term, orders, tensors = self.scope.term, self.orders, self.builder.tensors
        wide = {name for name, size in term.symbols if is_wide(size)}
        children = sum(bool(operand.positions) and not wide.isdisjoint(operand.symbols) for operand in term.operands)
        if children < 3 or len(term.operands) >= MOST_NUMBERED_OPERANDS:
            return None
        tables = [operand for place, operand in enumerate(term.operands) if orders.is_table(1 << place)]
        tables += [term.head] * (tree.form == "sampled")
        charts = [o for o in (term.head, *term.operands) if tensors[o.tensor].stage == "input" and o not in tables]
        widest = max([1, *(len(wide.intersection(chart.symbols)) for chart in charts)])
        for step in reversed([*_steps(tree)][1:]):
            kept = orders.kept(step.members) & wide
            for table in tables:
                if len(kept) > widest and kept < wide.intersection(table.symbols):
                    return table, tuple(axis for axis, index in enumerate(table.symbols) if index in kept)
        return None

    def _tables(self, tree: Tree) -> list[int]:
        """Which of a step's operands are large tables."""
        return [
            k for k, child in enumerate(tree.children) if not child.children and self.orders.is_table(child.members)
        ]

    def _is_fused(self, tree: Tree) -> bool:
        """Whether a sparse step spares the outer product of its other operands, which no dense order can."""
        symbols = [self.orders.variables(child).intersection(self.scope.sizes) for child in tree.children[1:]]
        return tree.form == "sparse" and bool(symbols) and frozenset().union(*symbols) not in symbols

    def emit(self, tree: Tree, when: When) -> None:
        self.when = when
        pending, level, driver = self.pending, self.level, None
        if (scattered := self._scattered_child(tree)) is not None:
            driver, level = scattered
            pending = pending if self.orders.levels else UnscheduledSweep({})
        operands = [self._operand(child, pending, level) for child in tree.children]
        home = pending
        if driver is not None and operands[driver].tensor not in pending.ranks:
            # An earlier sweep has made that temporary already.
            driver, home = None, self.pending
        absorbed = [self.orders.mentioned(child.members) for child in tree.children if child.children]
        present = self.orders.step_variables(tree)
        guards = [
            guard
            for guard in self.scope.guards
            if (need := self.scope.variables(guard)) <= present or not any(need <= inside for inside in absorbed)
        ]
        head = self.scope.term.head
        if tree.form == "sampled":
            mask = self.builder.tensors[head.tensor].mask
            assert mask is not None
            operands.insert(0, head._replace(tensor=mask))
            driver = None if driver is None else driver + 1
        self._add(home, UnscheduledStep(self._tidy(self.scope.rest(operands, guards)), tree.form, when, driver), tree)
        if pending is not self.pending and pending.ranks:
            self.builder.sweeps.append(pending)

    def _scattered_child(self, tree: Tree) -> tuple[int, Affine] | None:
        """A temporary too large to keep at every level, and the level at which it should be made and used."""
        orders, scope, tensors = self.orders, self.scope, self.builder.tensors
        ordinary = max(
            (len(tensors[o.tensor].sizes) for o in scope.term.operands if tensors[o.tensor].stage == "input"), default=0
        )
        for place, child in enumerate(tree.children):
            kept = orders.variables(child)
            if not self.may_scatter or not child.children or len(kept & scope.sizes.keys()) <= ordinary:
                continue
            if len(orders.levels) == 1 and not scope.variables(self.level) <= kept:
                level = orders.own_level(child.members, kept)
                if level is not None and self.zone.maximum(level - self.level) < 0:
                    return place, level
            if not orders.levels and not scope.term.head.positions:
                for operand in (o for o in scope.term.operands if o.positions):
                    level = at_access(self.builder.rank(operand.tensor), operand)
                    if frozenset() < scope.variables(level) <= kept:
                        return place, level
        return None

    def _operand(self, tree: Tree, pending: UnscheduledSweep, level: Affine) -> Access:
        scope, orders, tensors = self.scope, self.orders, self.builder.tensors
        if not tree.children:
            return scope.term.operands[tree.operand]._replace(path=None)
        kept, home = orders.kept(tree.members), pending
        if not scope.variables(level) <= kept:
            own = orders.own_level(tree.members, kept)
            home, level = (UnscheduledSweep({}), Affine()) if own is None else (pending, own)
        operands = [self._operand(child, home, level) for child in tree.children]
        symbols = dict.fromkeys(index for operand in operands for index in operand.symbols if index in kept)
        # Symbols that reach the head keep its order, so that the last of them can be the vector axis of both. But
        # what is made from a table keeps the table's order, so that other terms can share it.
        has_table = any(orders.is_table(child.members) for child in tree.children)
        places = {} if has_table else {index: place for place, index in enumerate(scope.term.head.symbols)}
        axes = self.zone.ascending(scope.in_order(kept & scope.inputs.keys()))
        axes += sorted(map(str, symbols), key=lambda name: places.get(name, -1))
        tensor, access = scope.temporary(tensors[scope.term.head.tensor], len(tensors), axes)
        zone = tensor_zone(tensor, shadow(self.zone, access.positions, tensor.positions, level))
        tensors.append(replace(tensor, name=f"{tensor.name}.t", support=zone.constraints))
        rank = level.substitute({position.names[0]: Affine.of(axis(k)) for k, position in enumerate(access.positions)})
        present = orders.step_variables(tree)
        guards = [guard for guard in scope.guards if scope.variables(guard) <= present]
        term = self._tidy(scope.part(access, operands, guards))

        shape = replace(term, head=term.head._replace(tensor=-1), span=NOWHERE)
        equal = self.builder.made.setdefault((shape, tree.form, self.when is None), [])
        parts = [tensors[operand.tensor] for operand in operands if tensors[operand.tensor].stage == "input"]
        is_small = not tensor.sizes or any(_is_no_larger(tensor, part) for part in parts)
        for number, where in equal:
            is_ready = where.ranks[number] == rank if where is home else where in self.builder.sweeps and is_small
            if is_ready and all(map(zone.implies, tensors[number].support)):
                tensors.pop()
                access = access._replace(tensor=number)
                break
        else:
            home.ranks[access.tensor] = rank
            equal.append((access.tensor, home))
            self._add(home, UnscheduledStep(term, tree.form), tree)
        if home is not pending and home.ranks:
            self.builder.sweeps.append(home)
        return access._replace(path=None)

    def _tidy(self, term: Term) -> Term:
        found = tidy(_without_implied_tests(term, self.builder.tensors, None))
        assert found is not None
        return found

    def _add(self, pending: UnscheduledSweep, product: UnscheduledStep, tree: Tree) -> None:
        """Add a step and its cost. Outside any choice, a step with one large table gets a choice of its own."""
        tables = self._tables(tree)
        when, products = self.when, [(product, self.when)]
        if when is None and len(tables) == 1:
            choice, operands = self.builder.new_choice(), list(product.term.operands)
            driver = None if product.driver is None else product.driver + (product.driver < tables[0])
            operands.insert(0, operands.pop(tables[0]))
            sparse = UnscheduledStep(
                replace(product.term, operands=tuple(operands)), "sparse", (choice, "sparse"), driver
            )
            products = [(product._replace(when=(choice, "dense")), (choice, "dense")), (sparse, sparse.when)]
        for each, side in products:
            pending.steps.append(each)
            if side is not None:
                costs = self.builder.choices[side[0]][side[1] == "sparse"]
                costs += step_cost(each.term, self.builder.tensors, each.form != "dense")
                if each.form != "dense":
                    costs += search_cost(each.term, self.builder.tensors)
                else:
                    costs += [layout_cost(self.builder.tensors[each.term.operands[k].tensor]) for k in tables]
