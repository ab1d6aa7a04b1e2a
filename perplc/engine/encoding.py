"""Choose how the inputs of a call are encoded for a plan."""

from __future__ import annotations

from typing import TYPE_CHECKING

from perplc_runtime.inputs.encoder import Encoder

if TYPE_CHECKING:
    from perplc.engine.program import Program
    from perplc_ir.plan import Plan
    from perplc_runtime.binding.bindings import Resolved


def make_encoder(program: Program, plan: Plan, resolved: Resolved) -> Encoder:
    if program.soft or not program.interface.unfolded:
        return Encoder(plan, resolved.types, resolved)
    from perplc.engine.candidates.encoders import ListingEncoder, SearchingEncoder

    return (ListingEncoder if plan is program.plan() else SearchingEncoder)(program, plan, resolved)
