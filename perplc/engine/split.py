"""A program for calls that bring some of its tables with them, or that give `Scores` or lattices for its inputs.

Which tables come with each call decides what can be computed at `bind`, so each such split has plans of its own. They
are compiled on first use, and stored with those of the original program.
"""

from __future__ import annotations

import copy
import functools
from typing import TYPE_CHECKING

from perplc.engine.program import WEIGHT, CompiledProgram, PlanMaker
from perplc_ir.interface import Interface, Topology
from perplc_ir.plan import Plan, Semiring
from perplc_runtime.kernel_file import Contents

if TYPE_CHECKING:
    from perplc.pipeline import Compilation
    from perplc_ir.fgg import FGG
    from perplc_runtime.native import NativeCode


Lattices = tuple[tuple[str, Topology], ...]


class SplitProgram(CompiledProgram):
    """A view of `original`."""

    def __init__(
        self, original: CompiledProgram, per_row: frozenset[str], soft: tuple[str, ...], lattices: Lattices
    ) -> None:
        super().__init__(Contents(original.origin, original.compiler, {}, warnings=original.warnings))
        self._original, self.per_row, self.soft, self.lattices = original, per_row, soft, dict(lattices)
        shapes = [f"{name} ({shape}{' with empty arcs' * may_skip})" for name, (shape, may_skip) in lattices]
        parts = [("tables", sorted(per_row)), ("scores", soft), ("lattices", shapes)]
        self._suffix = "".join(f", with {kind} for {' '.join(names)}" for kind, names in parts if names)

    @property
    def original(self) -> CompiledProgram:
        return self._original

    @property
    def is_eager(self) -> bool:  # type: ignore[override]
        return self._original.is_eager

    @functools.cached_property
    def interface(self) -> Interface:
        interface = self.original.interface
        if self.soft:
            from perplc.rewrites.soft_inputs import soft_interface

            interface = soft_interface(interface, self.soft)
        if self.lattices:
            from perplc.rewrites.lattice_inputs import lattice_interface

            interface = lattice_interface(interface, self.lattices)
        return interface

    def rewritten(self, grammar: FGG) -> FGG:
        from perplc.rewrites.lattice_inputs import with_lattices
        from perplc.rewrites.soft_inputs import soften

        grammar = soften(grammar, self.soft) if self.soft else grammar
        return with_lattices(grammar, self.lattices) if self.lattices else grammar

    @property
    def compilation(self) -> Compilation:
        if not (self.soft or self.lattices):
            return self.original.compilation
        if self._compilation is None:
            from perplc_ir import fgg

            compilation = copy.copy(self.original.compilation.reading_once([*self.soft, *self.lattices]))
            compilation.fgg = compilation.run("soften", fgg.verify, lambda: self.rewritten(compilation.fgg))
            vars(compilation).pop("plan", None)
            self._compilation = compilation
        return self._compilation

    def plan(self, name: str = WEIGHT, make: PlanMaker | None = None) -> Plan:
        return self.original.plan(
            name + self._suffix, lambda _: make(self) if make else weight_plan(self.compilation, self.per_row)
        )

    def stored_code(self, name: str = WEIGHT, semiring: Semiring = "sum") -> NativeCode | None:
        return self.original.stored_code(name + self._suffix, semiring)

    def code(self, name: str = WEIGHT, semiring: Semiring = "sum") -> NativeCode:
        return self.original.code(name + self._suffix, semiring)

    def contents(self) -> Contents:
        return self.original.contents()


def split_program(
    program: CompiledProgram, per_row: frozenset[str], soft: tuple[str, ...], lattices: Lattices = ()
) -> CompiledProgram:
    original = program.original
    if not (per_row or soft or lattices):
        return original
    return original.cached(("split", per_row, soft, lattices), lambda: SplitProgram(original, per_row, soft, lattices))


def weight_plan(compilation: Compilation, per_row: frozenset[str]) -> Plan:
    from perplc.planner import make_plan
    from perplc_ir.plan_check import verify

    if not per_row:
        return compilation.plan
    optimize = compilation.options.optimize
    return compilation.run("plan", verify, lambda: make_plan(compilation.fgg, optimize=optimize, per_row=per_row))
