"""Run a model in rationals, with a plan whose constants have not been rounded."""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from perplc.engine.depth import on_deep_stack
from perplc.engine.encoding import make_encoder
from perplc.engine.program import CompiledProgram
from perplc.engine.runner import given_tables, sizes_for
from perplc.support import diagnostics
from perplc_ir import fgg, plan_check
from perplc_ir.interface import WEIGHTS
from perplc_ir.plan import Plan, Tensor
from perplc_runtime import static
from perplc_runtime.binding.bindings import Resolved
from perplc_runtime.binding.bound import BoundPlan, Encoded
from perplc_runtime.binding.choose import live_steps, numbered_sizes
from perplc_runtime.exact.linear import Nonlinear
from perplc_runtime.exact.rationals import Rationals, TooLarge, exact_table, rounded_table
from perplc_runtime.exact.results import ExactResult
from perplc_runtime.numpy_executor import NumpyExecutor
from perplc_runtime.results.outputs import Outputs
from perplc_runtime.support.errors import DataError, LimitError
from perplc_runtime.support.limits import EXACT_DIGITS
from perplc_runtime.weights.table import Table


class ExactRunner:
    """`encode` takes a call's inputs by name, and `run` answers it."""

    def __init__(self, program: CompiledProgram, resolved: Resolved) -> None:
        resolved.require_all()
        for name in sorted(resolved.bindings.logs.intersection(resolved.blocks)):
            if any(np.isfinite(logs := block.logs()).any(where=logs != 0) for block in resolved.blocks[name]):
                subject = f"lattice for `{name.removesuffix(WEIGHTS)}`" if WEIGHTS in name else f"table for `{name}`"
                raise DataError(f"the {subject} holds logarithms, so its weights are not fractions")
        self.program = program
        self.plan = plan = program.plan("exact", _unfolded_plan)
        self.encode = make_encoder(program, plan, resolved, self._rounded, exact=True)
        sizes, rationals = sizes_for(plan, resolved), Rationals(math.ceil(EXACT_DIGITS.value * math.log2(10)))
        with self._explaining():
            given = {number: exact_table(table, rationals) for number, table in given_tables(plan, resolved).items()}
            tables = static.evaluate_in(rationals, plan, sizes, given)
            sizes |= numbered_sizes(plan, tables)
            self._executor = NumpyExecutor(BoundPlan(plan, sizes, tables, live_steps(plan, sizes, tables)), rationals)
        self._static = {output.tensor: tables[output.tensor] for output in plan.outputs if output.tensor in tables}
        self._outputs = Outputs(plan, {}, resolved.types, on_deep_stack)

    def run(self, call: Encoded) -> ExactResult:
        with self._explaining():
            (tables,) = self._executor.run([call])
        return ExactResult(self._outputs, self._static | tables, call.lengths)

    def _rounded(self, call: Encoded) -> dict[int, Table]:
        with self._explaining():
            return {number: rounded_table(table) for number, table in self._executor.run([call])[0].items()}

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except TooLarge:
            limit = EXACT_DIGITS
            raise LimitError(f"an exact weight has more than {limit.show(limit.value)}; {limit.advice}") from None
        except Nonlinear as found:
            tensor = self.plan.tensors[found.args[0]]
            raise diagnostics.error(
                f"the weights cannot be given as fractions, because {self._describe(tensor)} is not linear",
                tensor.span,
                "its weight is a product of two or more weights that depend on it",
                notes=["such a weight is a root of a polynomial, which in general is irrational"],
                help="leave out --exact to solve it in floating point",
            ).with_sources(self.program.origin.texts) from None

    def _describe(self, tensor: Tensor) -> str:
        """Code that drops or compares values is in no definition, so we name the nearest one that it runs."""
        if tensor.definition:
            return f"`{tensor.definition}`"
        grammar = self.program.compilation.fgg
        callees: dict[str, list[str]] = defaultdict(list)
        for rule in grammar.rules:
            callees[rule.lhs] += [edge.label.nonterminal for edge in rule.edges if isinstance(edge.label, fgg.Call)]
        reached = [tensor.name] * (tensor.name in grammar.nonterminals)
        for name in reached:
            if definition := grammar.nonterminals[name].definition:
                return f"the recursion over the values that `{definition}` builds"
            reached += callees.pop(name, ())
        return "a recursion here"


def _unfolded_plan(program: CompiledProgram) -> Plan:
    from perplc.planner import make_plan

    compilation = program.compilation
    optimize = compilation.options.optimize
    return compilation.run("plan", plan_check.verify, lambda: make_plan(compilation.fgg, fold=False, optimize=optimize))
