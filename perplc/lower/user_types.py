"""Erase the tags of an affine program's types, to give the interface that its user sees."""

from __future__ import annotations

from collections.abc import Callable, MutableMapping
from dataclasses import replace
from typing import assert_never

from perplc_ir import core
from perplc_ir.core import Program, Type
from perplc_ir.core_walk import all_terms, bodies, type_parts
from perplc_ir.domains import (
    INT,
    Constructor,
    Data,
    Domain,
    Integer,
    Open,
    Position,
    Product,
    reached_domains,
    show_domain,
)
from perplc_ir.interface import Input, Interface, Parameter

DomainTable = MutableMapping[str, tuple[Constructor, ...]]


def user_interface(program: Program) -> Interface:
    """Its `result` is still the user's type: the domain that stands for that is known only after elimination."""
    table: DomainTable = {}

    def erased(*types: Type) -> tuple[Domain, ...]:
        return tuple([untagged(type, program, table) for type in types])

    for datatype in program.datatypes.values():
        if datatype.untagged not in table:
            table[datatype.untagged] = tuple(
                [Constructor(name, erased(*fields)) for name, fields in datatype.constructors]
            )
    used = used_externs(program)
    parameters = tuple(
        Parameter(each.name, erased(*each.types), each.span, each.name in used) for each in program.parameters
    )
    inputs = tuple(
        Input(each.name, erased(*each.types)[0], None, each.span, each.name in used) for each in program.inputs
    )
    (result,) = erased(program.main.type)
    return Interface(
        table, program.open_types, parameters, inputs, result, result, span=program.main.span, extents=program.extents
    )


def used_externs(affine: Program) -> set[str]:
    terms = all_terms(bodies(affine)) if affine.parameters or affine.inputs else ()
    used = set()
    for term in terms:
        match term:
            case core.Read(name) | core.Lookup(name) | core.Primitive(core.Length(name) | core.Element(name)):
                used.add(name)
    types = [type for each in affine.parameters if affine.extents and each.name in used for type in each.types]
    for type in types:
        types += [part for part in dict.fromkeys(type_parts(type, affine.datatypes)) if part not in types]
    extents = [affine.extents.get(type.name) for type in types if isinstance(type, Open)]
    return used | {extent.of for extent in extents if extent and extent.of}


def with_extremes(interface: Interface) -> Interface:
    """Add the inputs that give the least and the greatest Int in each input that holds some."""
    holders = [
        each
        for each in interface.inputs
        if each.known is None and INT in reached_domains(each.type, interface.datatypes)
    ]
    extremes = [
        Input(f"{each.name}#{end}", INT, None, each.span, each.is_used, (end, each.name))
        for each in holders
        for end in ("least", "greatest")
    ]
    return replace(interface, inputs=(*interface.inputs, *extremes))


def untagged(type: Type, program: Program, table: DomainTable) -> Domain:
    if isinstance(type, Data | core.Recursive):
        return Data(program.datatypes[type.name].untagged)
    return structural_domain(type, lambda part: untagged(part, program, table), table)


def component_name(index: int) -> str:
    """The constructor for one component, in the datatype that stands for an additive tuple."""
    return f"Component{index + 1}"


def structural_domain(
    type: Open | Position | Integer | core.Tensor | core.Function | core.Additive,
    domain: Callable[[Type], Domain],
    table: DomainTable,
) -> Domain:
    """The domain of a type that is not a datatype, from those of its parts. An additive tuple's joins the table."""
    match type:
        case Open() | Position() | Integer():
            return type
        case core.Tensor(fields):
            return Product(tuple([domain(field) for field in fields]))
        case core.Function(argument, result):
            return Product((domain(argument), domain(result)))
        case core.Additive(components):
            parts = [domain(component) for component in components]
            name = f"<{', '.join(map(show_domain, parts))}>"
            table[name] = tuple(Constructor(component_name(index), (part,)) for index, part in enumerate(parts))
            return Data(name)
        case _:
            assert_never(type)
