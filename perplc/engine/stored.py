"""Check what a kernel file holds before it is used.

The seal has shown that the file is as it was written, but not who wrote it. Its tables are always checked, as any that
`bind` is given are. Its plan is checked when its object code is not to be trusted, since new code is generated from it.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from perplc.engine.program import PLAN_FAULTS, WEIGHT, CompiledProgram, invalid_kernel, restore
from perplc_ir.domains import Open, Product, Variant, domain_size, variants
from perplc_ir.interface import Interface
from perplc_ir.source import require
from perplc_runtime.binding.bindings import Bindings
from perplc_runtime.binding.tables import RowBlock, Rows, check_weights, dense_table, open_types_of
from perplc_runtime.kernel_file import Contents
from perplc_runtime.values.names import checked_names


def checked_program(contents: Contents, plan_only: bool) -> CompiledProgram:
    try:
        if plan_only:
            from perplc_ir.plan_vetting import check_plan

            program = CompiledProgram(
                dataclasses.replace(contents, plans={WEIGHT: contents.plans[WEIGHT]}, libraries=())
            )
            program.is_suspect = True
            check_plan(program.plan())
        else:
            program = restore(contents)
        _check_bindings(program.interface, contents.bindings)
    except PLAN_FAULTS as error:
        raise invalid_kernel(contents.origin, error) from None
    return program


def _check_bindings(interface: Interface, bindings: Bindings) -> None:
    datatypes = interface.datatypes
    parameters = {parameter.name: parameter for parameter in interface.parameters}
    for name, given in (*bindings.open_types.items(), *bindings.inferred.items()):
        checked_names(name, given)
    declared = {each.name for each in interface.inputs if each.is_given}
    require(declared.issuperset(bindings.inputs), "an input that the program lacks is bound")
    for name, table in bindings.tables.items():
        is_log = name in bindings.logs
        if not isinstance(table, Rows):
            check_weights(parameters[name], dense_table(parameters[name], table, is_log), is_log)
            continue
        require(list(table.mentions) == open_types_of(parameters[name], datatypes), "a table has the wrong open types")
        require({type(value) for names in table.mentions.values() for value in names} <= {str, int}, "a bad name")
        parts = dict(enumerate(variants(Product(parameters[name].domains), datatypes)))
        for variant, block in table.blocks.items():
            _check_block(block, parts[variant], table, interface)
            require(
                (block.weights >= (-math.inf if is_log else 0)).all(), "a table has a weight that is negative or NaN"
            )


def _check_block(block: RowBlock, part: Variant, table: Rows, interface: Interface) -> None:
    lines, coordinates, weights, exponents = block
    sizes = [
        len(table.mentions[leaf.name]) if isinstance(leaf, Open) else domain_size(leaf, interface.datatypes, {})
        for leaf in part.leaves
    ]
    require(lines.shape == weights.shape == (len(lines),), "a table's columns differ in length")
    require(coordinates.shape == (len(lines), len(sizes)), "a table has the wrong number of columns")
    require(((coordinates >= 0) & (coordinates < sizes)).all(), "a table has an index out of range")
    require(np.shape(exponents) in ((), weights.shape), "a table's columns differ in length")
