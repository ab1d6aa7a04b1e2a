"""Routines -> LLVM -> object code.

numba types and lowers each routine, but does not compile it: left to itself it would optimize and assemble every
function once more for each of its callers, which takes several times as long. All go into one module, in which each
has a wrapper with the C calling convention. That is optimized once, for the target.
"""

from __future__ import annotations

import contextlib
import ctypes
import re
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import callconv, compiler, config, funcdesc, lowering, targetconfig, typed_passes
from numba.core import ir as numba_ir
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from perplc.codegen.dialect import Routine
from perplc_ir.source import require
from perplc_runtime.native.code import Target, initialize_llvm

SETTINGS = {
    "DISABLE_JIT": 0,
    "BOUNDSCHECK": None,
    "DEBUGINFO_DEFAULT": 0,
    "EXTEND_VARIABLE_LIFETIMES": 0,
    "DEBUG_JIT": 0,
    "OPT": type(config.OPT)(3),
}
"""numba's defaults for the settings that would stop it compiling, slow the code, or add paths or printing to it."""


@contextlib.contextmanager
def default_settings() -> Iterator[None]:
    """A user's settings are for their own functions. Ours are cached and saved in kernel files, which outlive them."""
    with global_compiler_lock:
        # Each compilation reads the environment again if it has changed, which would undo what follows.
        config.reload_config()
        # The contexts are shared with the user, and keep the settings that they find when they are first used.
        cpu_target.typing_context.refresh()
        cpu_target.target_context.refresh()
        theirs = {name: getattr(config, name) for name in SETTINGS}
        vars(config).update(SETTINGS)
        try:
            yield
        finally:
            vars(config).update(theirs)


class _OneModule:
    """Stands in for numba's code library."""

    def __init__(self) -> None:
        self.module = ir.Module("perplc")

    def create_ir_module(self, name: str) -> Any:
        return self.module

    def add_ir_module(self, module: Any) -> None:
        pass

    def add_linking_library(self, library: Any) -> None:
        pass


def lower_routines(roots: Iterable[Any]) -> str:
    """LLVM for these routines and all that they call. It suits any target."""
    library = _OneModule()
    flags = compiler.Flags()
    with default_settings(), targetconfig.ConfigStack().enter(flags):
        context = cpu_target.target_context.subtarget(enable_nrt=False)
        context.error_model = callconv.create_error_model("numpy", context)
        with context.push_code_library(library):
            bodies = {routine: _lower(routine, context, library) for routine in _reachable(roots)}
        for routine, body in bodies.items():
            wrapper = _wrap(context, body, routine._numba_type_.sig, routine.name)
            wrapper.attributes.add("alwaysinline" if routine.inline else "noinline")
    return str(library.module)


def _reachable(roots: Iterable[Routine]) -> list[Routine]:
    found = list(dict.fromkeys(roots))
    for routine in found:
        function = routine.function
        for name in function.__code__.co_names:
            callee = function.__globals__.get(name)
            if isinstance(callee, Routine) and not callee.foreign and callee not in found:
                found.append(callee)
    return found


def _lower(routine: Routine, context: Any, library: _OneModule) -> Any:
    typed = routine._numba_type_.sig
    body = compiler.run_frontend(routine.function)
    _forget_literals(body)
    inferred = typed_passes.type_inference_stage(context.typing_context, context, body, typed.args, typed.return_type)
    described = funcdesc.PythonFunctionDescriptor.from_specialized_function(
        body, inferred.typemap, typed.return_type, inferred.calltypes, context.mangler, True, False, abi_tags=()
    )
    lower = lowering.Lower(context, library, described, body, metadata={})
    lower.lower()
    lower.function.linkage = "internal"
    return lower.function


def _wrap(context: Any, body: Any, typed: Any, name: str) -> Any:
    """Give a function that never raises the C calling convention, in place of numba's."""
    external = funcdesc.ExternalFunctionDescriptor(name, typed.return_type, typed.args)
    wrapper = context.declare_external_function(body.module, external)
    builder = ir.IRBuilder(wrapper.append_basic_block())
    builder.ret(context.call_conv.call_function(builder, body, typed.return_type, typed.args, wrapper.args)[1])
    return wrapper


def _forget_literals(body: Any) -> None:
    """numba gives each constant a type of its own, which a variable that is assigned again cannot keep."""
    for block in body.blocks.values():
        for statement in block.find_insts(numba_ir.Assign):
            value = statement.value
            if isinstance(value, numba_ir.Const | numba_ir.Global) and isinstance(value.value, int):
                statement.value = numba_ir.Const(value.value, value.loc, use_literal_type=False)


def target_machine(target: Target, effort: int = 2) -> Any:
    initialize_llvm()
    return llvm.Target.from_triple(target.triple).create_target_machine(
        target.cpu, target.features, opt=effort, reloc="pic", codemodel="small"
    )


def parse(text: str, target: Target) -> Any:
    module = llvm.parse_assembly(text)
    module.triple = target.triple
    module.data_layout = str(target_machine(target).target_data)
    return module


def use_widest_vectors(text: str, target: Target) -> str:
    """Some CPUs that have 512-bit vectors are by default given loops over 256 bits."""
    width = 64 * target.lanes
    attributes = f'"prefer-vector-width"="{width}" "min-legal-vector-width"="{width}" nounwind'
    return re.sub(r"(?m)^(define .*?)\s*\n\{", rf"\1 {attributes}\n{{", text)


def optimize(texts: Iterable[str], exports: Collection[str], target: Target, *, vectorize: bool) -> Any:
    """Link modules, and keep only what `exports` need."""
    module, *others = [parse(use_widest_vectors(text, target), target) for text in texts]
    for other in others:
        module.link_in(other)
    for value in [*module.functions, *module.global_variables]:
        if not value.is_declaration and value.name not in exports and not value.name.startswith("llvm."):
            value.linkage = "internal"
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization, options.slp_vectorization = vectorize, False
    options.loop_unrolling = options.loop_interleaving = False
    passes = llvm.create_pass_builder(target_machine(target), options)
    passes.getModulePassManager().run(module, passes)
    return module


def check_imports(module: Any) -> None:
    """A call of one of numba's helpers would not link, and code that does not link must not reach the cache."""
    needed = {value.name for value in [*module.functions, *module.global_variables] if value.is_declaration}
    # This handle finds what the linker will: every global symbol of the process. numba's are not among them.
    unknown = sorted(name for name in needed if not name.startswith("llvm.") and not hasattr(ctypes.pythonapi, name))
    require(not unknown, f"the generated code needs {', '.join(unknown)}")


def lower_with_arrays(function: Any, typed: Any, name: str) -> str:
    """LLVM for a function in numba's own language that never raises, behind a wrapper called `name`.

    It, and the functions that it calls, must be given to numba under `default_settings`.
    """
    jitted = numba.njit(typed, error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)(
        function
    )
    result = jitted.overloads[typed.args]
    context, module = result.target_context, ir.Module("wrapper")
    _wrap(context, context.declare_function(module, result.fndesc), typed, name)
    linked = llvm.parse_assembly(result.library.get_llvm_str())
    linked.link_in(llvm.parse_assembly(str(module)))
    return str(linked)
