"""The kinds of optimized LLVM module that a kernel is made of."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numba

from perplc.codegen import addressing, microkernels, objects
from perplc.codegen.dialect import as_array
from perplc.codegen.library import (
    arena,
    calls,
    dense,
    knots,
    scalars,
    small,
    sparse,
    submission,
    sums,
    threads,
    walk,
    wide,
)
from perplc_ir.plan import Semiring
from perplc_runtime.native.code import Target
from perplc_runtime.solver import compiled, scalar

ENTRY_POINTS: tuple[Any, ...] = (
    calls.run_batch,
    arena.measure,
    submission.submit,
    submission.checked_submit,
    submission.submit_slices,
    threads.serve,
    sums.add_call,
    dense.dense,
    dense.submit_product,
    scalars.scalars,
    small.small,
    sparse.sparse,
    wide.wide,
    knots.list_monomials,
)


class Module(NamedTuple):
    module: Any
    symbols: list[str]


def library(target: Target, semiring: Semiring) -> Module:
    symbols = [routine.name for routine in ENTRY_POINTS]
    texts = [_library_text(), microkernels.inner_module(target, semiring)]
    module = objects.optimize(texts, symbols, target, vectorize=True)
    tiles, tile_symbols = microkernels.tile_module(target, semiring)
    module.link_in(objects.parse(objects.use_widest_vectors(tiles, target), target))
    return Module(module, symbols + tile_symbols)


@functools.cache
def _library_text() -> str:
    return objects.lower_routines(ENTRY_POINTS)


def nests(source: str, target: Target, checked: bool) -> Module:
    scope: dict[str, Any] = addressing.scope(checked) | {"__name__": __name__}
    given = set(scope)
    exec(compile(source, "<nests>", "exec"), scope)
    routines = [value for name, value in scope.items() if name not in given and not name.startswith("__")]
    symbols = [routine.name for routine in routines]
    text = objects.lower_routines(routines + addressing.called_by_primitives(checked))
    return Module(objects.optimize([text], symbols, target, vectorize=False), symbols)


def walker(target: Target) -> Module:
    routines: list[Any] = [walk.walk_call, walk.walk_down, walk.list_heaviest]
    symbols = [routine.name for routine in routines]
    text = objects.lower_routines(routines)
    return Module(objects.optimize([text], symbols, target, vectorize=False), symbols)


def solver(target: Target) -> Module:
    module = objects.optimize([_solver_text()], ["perplc_solve"], target, vectorize=False)
    return Module(module, ["perplc_solve"])


def _jit_once(function: Any) -> Any:
    """numba would compile another copy for each constant that the function is called with."""
    jitted = numba.njit(function, error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
    resolve = jitted.get_call_template
    jitted.get_call_template = lambda kinds, named: resolve([*map(numba.types.unliteral, kinds)], named)
    return jitted


@functools.cache
@objects.default_settings()
def _solver_text() -> str:
    """The solver works on arrays, so it takes numba's usual road. Its parameters are those of `Knot.solve`."""
    solve = compiled(scalar.solve, _jit_once)

    def entry(
        unknowns: int,
        monomials: int,
        heads: Any,
        starts: Any,
        variables: Any,
        mantissas: Any,
        exponents: Any,
        maximize: int,
        values: Any,
        powers: Any,
        integers: Any,
        floats: Any,
        scratch: int,
    ) -> Any:
        return solve(
            unknowns,
            monomials,
            as_array(heads, monomials),
            as_array(starts, monomials + 1),
            as_array(variables, starts[monomials]),
            as_array(mantissas, monomials),
            as_array(exponents, monomials),
            maximize != 0,
            as_array(values, unknowns),
            as_array(powers, unknowns),
            as_array(integers, scratch),
            as_array(floats, scratch),
        )

    word, ints, reals = numba.int64, numba.types.CPointer(numba.int64), numba.types.CPointer(numba.float64)
    typed = word(word, word, ints, ints, ints, reals, ints, word, reals, ints, ints, reals, word)
    return objects.lower_with_arrays(entry, typed, "perplc_solve")
