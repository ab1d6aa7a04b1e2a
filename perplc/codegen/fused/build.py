"""Specialised object code for one variant of a bound plan."""

from __future__ import annotations

from perplc.codegen.fused import llvm
from perplc.codegen.fused.batches import batch_routines
from perplc.codegen.fused.driver import generate
from perplc.codegen.fused.terms import Unsupported
from perplc_ir.plan import Plan
from perplc_runtime.fused.protocol import Sizes, Variant
from perplc_runtime.native.code import NativeCode, Target


def compile_fused(plan: Plan, sizes: Sizes, variant: Variant, target: Target, checked: bool) -> NativeCode:
    """If there can be none, the image is empty and the metadata has the `reason`.

    Checked code is not optimized, since that would take far longer than the small calls that it is for.
    """
    try:
        functions, metadata = generate(plan, sizes, variant, target, checked)
    except Unsupported as reason:
        return NativeCode(b"", target, {"reason": str(reason)})
    module, machine = llvm.compile_module(llvm.show(functions, target), target, optimize=not checked)
    return NativeCode(machine.emit_object(module), target, metadata)


def compile_batch_routines(target: Target) -> bytes:
    module, machine = llvm.compile_module(llvm.show(batch_routines(target.lanes), target), target)
    return bytes(machine.emit_object(module))


def emit_fused(plan: Plan, sizes: Sizes, variant: Variant, target: Target, as_assembly: bool) -> str:
    """Raises `Unsupported`."""
    module, machine = llvm.compile_module(llvm.show(generate(plan, sizes, variant, target, False)[0], target), target)
    return str(machine.emit_assembly(module) if as_assembly else module)
