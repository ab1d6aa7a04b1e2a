"""Make a failing case smaller, keeping the kind of its fault.

A candidate drops a declaration, an alternative or a step, or puts a part or `fail` in a term's place. Most are ill
typed, and then they fail in another way and are passed over.
"""

import re
import time
from dataclasses import replace

from perplc import syntax
from perplc_ir import ast


def shrink(case, fault_of, seconds=60):
    """`fault_of(case)` is the kind of its fault, or None."""
    kind, deadline = fault_of(case), time.process_time() + seconds
    case = next((one for one in map(case.only, range(len(case.calls))) if fault_of(one) == kind), case)
    program, skipped, changed = syntax.parse(case.source, "case"), 0, False
    while time.process_time() < deadline:
        for number, candidate in enumerate(_programs(program)):
            if time.process_time() > deadline:
                break
            if number >= skipped and fault_of(smaller := _with_program(case, candidate)) == kind:
                case, program, skipped, changed = smaller, syntax.parse(smaller.source, "case"), number, True
                break
        else:
            if not changed:
                break
            skipped, changed = 0, False
    return case


def _with_program(case, program):
    """The case for another program, without the declarations and data that it does not reach."""
    texts = [ast.show_node(declaration) for declaration in program.declarations]
    reached, words = set(), set(re.findall(r"\w+", ast.show_node(program.main)))
    for _ in texts:
        for number, declaration in enumerate(program.declarations):
            if words & {each.name.text for each in (declaration, *getattr(declaration, "constructors", ()))}:
                reached.add(number)
                words |= set(re.findall(r"\w+", texts[number]))

    def used(mapping):
        return {name: value for name, value in mapping.items() if name in words}

    source = ast.show(replace(program, declarations=tuple(program.declarations[k] for k in sorted(reached))))
    return replace(
        case, source=source, names=used(case.names), tables=used(case.tables), calls=tuple(map(used, case.calls))
    )


def _programs(program):
    for main in _smaller(program.main):
        yield replace(program, main=main)
    for declarations in _smaller(program.declarations):
        yield replace(program, declarations=declarations)


def _smaller(node):
    if type(node) is tuple:
        for k, part in enumerate(node):
            yield from ((*node[:k], smaller, *node[k + 1 :]) for smaller in _smaller(part))
        return
    if not isinstance(node, ast.Term | ast.Step | ast.Branch | ast.Define) or isinstance(node, ast.Name | ast.Number):
        return
    if isinstance(node, ast.Term) and getattr(node, "alternatives", True):
        yield ast.Amb((), node.span)
        yield from _parts(node)
    if isinstance(node, ast.Amb | ast.Block | ast.Case):
        field = {ast.Amb: "alternatives", ast.Block: "steps", ast.Case: "branches"}[type(node)]
        if len(parts := getattr(node, field)) > 1:
            yield from (replace(node, **{field: parts[:k] + parts[k + 1 :]}) for k in range(len(parts)))
    for field in node.__match_args__[:-1]:
        if field not in ("weight", "pattern", "parameters"):
            yield from (replace(node, **{field: smaller}) for smaller in _smaller(getattr(node, field)))


def _parts(node):
    for field in (getattr(node, name) for name in node.__match_args__):
        for part in field if type(field) is tuple else (field,):
            if isinstance(part, ast.Branch | ast.Let):
                yield part.body if isinstance(part, ast.Branch) else part.value
            elif isinstance(part, ast.Term):
                yield part
