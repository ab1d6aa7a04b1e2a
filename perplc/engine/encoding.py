"""Choose how the inputs of a call are encoded for a plan."""

from __future__ import annotations

from typing import TYPE_CHECKING

from perplc_ir.affine import INTEGER
from perplc_ir.domains import INT
from perplc_ir.plan import Plan, row_tables
from perplc_runtime.inputs.encoder import Encoder

if TYPE_CHECKING:
    from perplc.engine.ints import Run
    from perplc.engine.program import CompiledProgram
    from perplc_runtime.binding.bindings import Resolved


def make_encoder(
    program: CompiledProgram, plan: Plan, resolved: Resolved, run: Run | None = None, exact: bool = False
) -> Encoder:
    """`run` runs the plan on one call, for the checks that a plan with Ints needs.

    Without it the encoder only checks the inputs, and its calls are not to be run.
    """
    encoder = _encoder(program, plan, resolved)
    if run and _may_have_ints(plan):
        from perplc.engine.ints import located_completion

        encoder.completion = located_completion(program, plan, run, exact)
    return encoder


def _may_have_ints(plan: Plan) -> bool:
    """A quick test, which spares most programs the import of the code for Ints."""
    return (
        bool(plan.interface.extents or row_tables(plan))
        or any(each.type == INT for each in plan.interface.inputs)
        or any(output.positions for output in plan.outputs)
        or any(INTEGER in tensor.positions for tensor in plan.tensors)
        or any(number == INTEGER for term in plan.equations for _, number in term.positions)
    )


def _encoder(program: CompiledProgram, plan: Plan, resolved: Resolved) -> Encoder:
    if program.soft or program.lattices or not program.interface.unfolded:
        return Encoder(plan, resolved.types, resolved)
    from perplc.engine.candidates.encoders import ListingEncoder, SearchingEncoder

    return (ListingEncoder if plan is program.plan() else SearchingEncoder)(program, plan, resolved)
