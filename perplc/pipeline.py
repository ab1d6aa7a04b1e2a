"""The passes, in order: source, AST, affine core, linear core, μ-free core, FGG, plan.

Each stage is made when it is first asked for, and is verified before the next pass sees it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from perplc import lower, planner, syntax, types
from perplc.codegen import large_systems
from perplc.planner.static_costs import fills_in
from perplc.support.deep import run_deep
from perplc.support.diagnostics import CompileError, Diagnostic
from perplc.syntax import prelude
from perplc_ir import ast, core, core_show, core_verify, cost, fgg, plan_check, plan_text
from perplc_ir.core_walk import all_terms, bodies
from perplc_ir.domains import INT
from perplc_ir.plan import Plan
from perplc_ir.source import InvalidIR
from perplc_runtime import solver
from perplc_runtime.support.errors import DataError, LimitError

ORDERS_COSTED = 5
LONG_SOURCE = 50_000
TYPICAL_SIZE = 50
FILL_COST = 8.0
FIRST_EFFORT, LATER_EFFORT = 30, 8
"""Terms for each rule, past which an order is not worth costing. A bad order can make thousands."""

IR = TypeVar("IR")


class Sources(NamedTuple):
    """Every file that a program was read from, by the name that its spans use."""

    main: str
    texts: Mapping[str, str]


@dataclass(frozen=True)
class Options:
    """`forced` maps a recursive type's name to "D" or "R". `read_once` is as for `Compilation.reading_once`."""

    optimize: bool = True
    forced: Mapping[str, str] = field(default_factory=dict)
    read_once: frozenset[str] = frozenset()


class _Trial(NamedTuple):
    """The degree of an order's plan, and its work at a typical size. An order that was given up on has no plan."""

    order: lower.Order
    degree: float = math.inf
    work: float = math.inf
    grammar: fgg.FGG | None = None
    plan: Plan | None = None
    fill: int = 0

    def beats(self, other: _Trial) -> bool:
        """`work` takes tables to be dense. A recursion at bind over pairs of symbols would make sparse ones so."""
        margin = 0.75 * FILL_COST ** (other.fill - self.fill)
        return (self.degree, self.work) < (other.degree, other.work * margin)


class Compilation:
    """`imports` has the texts of imported files; without it they are read from the disk."""

    def __init__(
        self,
        text: str,
        file: str = "<source>",
        options: Options | None = None,
        imports: Mapping[str, str] | None = None,
    ) -> None:
        self.text, self.file, self.options, self.imports = text, file, options or Options(), imports
        self.is_source = True
        self._texts = {file: text}
        self._warnings: list[Diagnostic] = []
        self._chosen: _Trial | None = None
        self._reading_once: dict[frozenset[str], Compilation] = {}

    @classmethod
    def from_fgg(cls, grammar: fgg.FGG, options: Options | None = None) -> Compilation:
        compilation = cls("", "<fgg>", options)
        compilation.is_source = False
        compilation.fgg = compilation.run("import", fgg.verify, lambda: grammar)
        return compilation

    def _with_brackets(self, program: ast.ParsedProgram) -> ast.ParsedProgram | None:
        """Text like `f < a, b > c` has two readings. If it is well typed with brackets throughout, that one counts."""
        nodes = (
            ast.walk(*program.declarations, program.main) if any("<" in text for text in self._texts.values()) else ()
        )
        if not any(isinstance(node, ast.Operation) and node.operator.startswith(">") for node in nodes):
            return None
        try:
            other = self.run(
                "parse", ast.verify, lambda: syntax.parse(self.text, self.file, self._texts, comparisons=False)
            )
            types.elaborate(other)
        except CompileError:
            return None
        return other

    @cached_property
    def ast(self) -> ast.ParsedProgram:
        program = self.run("parse", ast.verify, lambda: syntax.parse(self.text, self.file, self.imports))
        self._texts |= program.sources
        return self._with_brackets(program) or program

    @cached_property
    def affine(self) -> core.Program:
        return self.run(
            "elaborate", core_verify.verify_affine, lambda: types.elaborate(self.ast, self._warnings.append)
        )

    @cached_property
    def linear(self) -> core.Program:
        forced, read_once = self.options.forced, self.options.read_once
        return self.run("linearize", core_verify.verify_linear, lambda: lower.linearize(self.affine, forced, read_once))

    @cached_property
    def order(self) -> lower.Order:
        """The first legal order, unless one of the next few is much cheaper on inputs, or alone bounds the Ints."""
        candidates = lower.orders(self.linear, self.options.forced)
        first = self.run("order", None, lambda: next(candidates))
        assert self.linear.interface is not None
        has_inputs = bool(self.linear.interface.inputs)
        has_ints = bool(first.steps) and any(term.type == INT for term in all_terms(bodies(self.linear)))
        if not ((has_inputs and self.options.optimize) or has_ints):
            return first
        best = None
        for order in itertools.islice(candidates, ORDERS_COSTED if len(self.text) < LONG_SOURCE else 1):
            best = best or self._try(first, FIRST_EFFORT)
            # Ranges are slow to infer, so an unpromising order is tried only if there is no plan yet.
            is_promising = has_inputs and self.options.optimize and not order.refunctionalizes_inputs
            if has_ints and best.plan and not is_promising:
                continue
            trial = self._try(order, LATER_EFFORT)
            if trial.beats(best):
                best = trial
        self._chosen = best
        return best.order if best else first

    @cached_property
    def mufree(self) -> core.Program:
        return self.run("eliminate", core_verify.verify_mufree, lambda: lower.eliminate(self.linear, self.order))

    @cached_property
    def fgg(self) -> fgg.FGG:
        return self.run("translate", fgg.verify, lambda: lower.to_fgg(self.mufree))

    @cached_property
    def plan(self) -> Plan:
        def make() -> Plan:
            grammar, chosen = self.fgg, self._chosen
            if chosen and chosen.plan and chosen.grammar == grammar and self.options.optimize:
                return planner.fold_constants(chosen.plan)
            return planner.make_plan(grammar, optimize=self.options.optimize)

        return self.run("plan", plan_check.verify, make)

    def reading_once(self, inputs: Iterable[str]) -> Compilation:
        """The program, compiled so that a mention of one of these inputs reads each node once, as soft inputs need."""
        names = frozenset(inputs)
        if not self.is_source or not (rereadable := lower.rereadable_types(self.linear)):
            return self
        if names not in self._reading_once:
            other = Compilation(self.text, self.file, replace(self.options, read_once=names), self._texts)
            other.run("order", None, lambda: lower.require_order(other.linear, names))
            self._reading_once[names] = self if lower.rereadable_types(other.linear) == rereadable else other
        return self._reading_once[names]

    def comparing_result(self) -> Compilation:
        """The program that takes a value of this one's result as one more input, and gives its weight."""
        other = Compilation(self.text, self.file, self.options, self._texts)
        other.affine = self.run("compare", core_verify.verify_affine, lambda: lower.compare_with_input(self.affine))
        return other

    @property
    def sources(self) -> Sources:
        return Sources(self.file, self._texts)

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return tuple(self._warnings)

    def show(self, stage: str) -> str:
        """The text of "ast", "affine", "linear", "mufree", "fgg" or "plan"."""
        printers: dict[str, Callable[[Any], str]] = {"ast": ast.show, "fgg": fgg.show, "plan": plan_text.show}
        if not self.is_source and stage not in ("fgg", "plan"):
            raise DataError(f"this program is a factor graph grammar, so it has no stage `{stage}`")
        show = printers.get(stage, core_show.show)
        return self.run("print", None, lambda: show(getattr(self, stage)))

    def run(self, name: str, verify: Callable[[IR], None] | None, make: Callable[[], IR]) -> IR:
        """Run a pass and verify what it gives. An error in the program comes out with its source lines."""

        def checked() -> IR:
            with solver.using(large_systems.solve):
                result = make()
            try:
                if verify is not None:
                    verify(result)
            except InvalidIR as fault:
                raise InvalidIR(f"after the pass `{name}`: {fault}") from fault
            return result

        try:
            return run_deep(checked)
        except CompileError as error:
            error.with_sources({prelude.FILE: prelude.TEXT, **self._texts})
            raise

    def _try(self, order: lower.Order, effort: float) -> _Trial:
        try:
            grammar = self.run("cost", None, lambda: lower.to_fgg(lower.eliminate(self.linear, order)))
            plan = self.run("cost", None, lambda: planner.make_plan(grammar, fold=False, effort=effort))
        except (LimitError, CompileError):
            return _Trial(order)
        work = cost.evaluate(plan.time, lambda _: TYPICAL_SIZE)
        return _Trial(order, cost.degree(plan.time), work, grammar, plan, int(fills_in(plan)))
