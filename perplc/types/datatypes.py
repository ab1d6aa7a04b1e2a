"""Work out what datatype declarations mean: their fields, their tags, and what their values can contain.

A group of datatypes that mention each other shares one list of tags: one for the group itself, then one for each tag
of each other datatype that its fields mention. So every mention of a recursive type in a field is told apart.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

from perplc.support.diagnostics import error
from perplc.types.annotations import Reader, named
from perplc.types.model import (
    ADDITIVE,
    FUNCTION,
    Applied,
    Constructor,
    Datatype,
    Tag,
    Type,
    Variable,
    check_size,
    contents,
    measured,
    parts,
    substitute,
    unknown,
)
from perplc.types.report import Report
from perplc.types.unify import Clash, unify
from perplc_ir import ast
from perplc_ir.graphs import components, is_cycle

Walk = Callable[[Type], Iterator[Type]]


def outline(syntax: ast.Data) -> Datatype:
    """The datatype with its constructors, whose fields are not known yet."""
    datatype = Datatype(syntax.name.text, len(syntax.parameters), syntax.name.span)
    for written in syntax.constructors:
        Constructor(written.name.text, datatype, written.name.span).fields = tuple([unknown() for _ in written.fields])
    return datatype


def complete(declared: Mapping[Datatype, ast.Data], reader: Reader, report: Report) -> None:
    for datatype, syntax in declared.items():
        variables = named(syntax.parameters, datatype.parameters)
        for constructor, written in zip(datatype.constructors, syntax.constructors):
            if written.fields:
                with report.isolated(written.span):
                    constructor.fields = tuple([measured(reader.read(field, variables)) for field in written.fields])

    def reached(walk: Walk) -> Callable[[Datatype], list[Datatype]]:
        return lambda datatype: [
            part.head
            for part in _in_fields(datatype, walk)
            if isinstance(part.head, Datatype) and part.head in declared
        ]

    for group in components(declared, reached(parts)):
        with report.isolated(group[0].span):
            _check_regular(group)
        with report.isolated(group[0].span):
            _find_used_parameters(group)
            _add_tags(group, is_cycle(group, reached(parts)))
    for group in components(declared, reached(contents)):
        _summarize(group, is_cycle(group, reached(contents)))


def _in_fields(datatype: Datatype, walk: Walk) -> Iterator[Applied]:
    for constructor in datatype.constructors:
        for field in constructor.fields:
            yield from (part for part in walk(field) if isinstance(part, Applied))


def _check_regular(group: Sequence[Datatype]) -> None:
    """If one substitution makes every use of a member equal to its declaration, each instance reaches finitely many."""
    copies: dict[Variable, Type] = {parameter: Variable() for member in group for parameter in member.parameters}
    members = set(group)
    for use in [part for member in group for part in _in_fields(member, parts)] if copies else ():
        if isinstance(use.head, Datatype) and use.head in members:
            try:
                for parameter, argument in zip(use.head.parameters, use.arguments):
                    unify(copies[parameter], substitute(argument, copies, {}))
            except Clash:
                raise error(
                    f"`{use.head.name}` is used inside its own declaration with arguments that keep changing",
                    use.origin,
                    notes=["each level would be a new type, and a program can have only finitely many"],
                    help=f"give `{use.head.name}` its own parameters here",
                ) from None


def _find_used_parameters(group: Sequence[Datatype]) -> None:
    grew = True
    while grew:
        grew = False
        for member in group:
            if len(member.used) < len(member.parameters):
                held = {part for each in member.constructors for field in each.fields for part in contents(field)}
                used = {i for i, parameter in enumerate(member.parameters) if parameter in held}
                grew, member.used = grew or used != member.used, used


def _add_tags(group: Sequence[Datatype], is_recursive: bool) -> None:
    members, tags = set(group), [Tag()] * is_recursive
    own_uses: list[Applied] = []

    def tagged(type: Type) -> Type:
        if isinstance(type, Variable):
            return type
        result = Applied(type.head, tuple([tagged(argument) for argument in type.arguments]), (), type.origin)
        if type.head in members:
            own_uses.append(result)
        elif isinstance(type.head, Datatype):
            result.tags = tuple([Tag() for _ in type.head.tags])
            for tag in result.tags:
                tags.append(tag)
                check_size(len(tags))
        return result

    for member in group:
        for constructor in member.constructors:
            constructor.fields = tuple([tagged(field) for field in constructor.fields])
    shared = tuple(tags)
    for member in group:
        member.tags = shared
    for use in own_uses:
        use.tags = shared


def _summarize(group: Sequence[Datatype], is_recursive: bool) -> None:
    opaque, recursive, has_ints = None, None, False
    for part in [part for member in group for part in _in_fields(member, contents)]:
        if isinstance(part.head, Datatype):
            opaque, recursive = opaque or part.head.opaque, recursive or part.head.recursive
            has_ints = has_ints or part.head.has_ints
        elif part.head in (FUNCTION, ADDITIVE):
            opaque = opaque or part
    for member in group:
        member.opaque, member.recursive = opaque, member if is_recursive else recursive
        member.has_ints = has_ints
