"""Check what a user asks about a global's calls: its name, and the axes of `posterior` and `Derivation.array`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from perplc.queries.calls.signatures import Signature
from perplc.support.wording import alternatives, suggestion
from perplc_ir.domains import INT, UNIT, Domain, domain_size, reached_domains, show_domain
from perplc_runtime.support.errors import QueryError
from perplc_runtime.support.text import compose
from perplc_runtime.values.names import is_integer, quote
from perplc_runtime.values.types import Types, is_sequence

RESULT = "result"
LARGEST_INDEX = 2**63 - 1


class Value(NamedTuple):
    """A parameter, or the result, by its place in a signature."""

    place: int
    domain: Domain


class Boundary(NamedTuple):
    """Where a call's span of an input starts (side 0) or ends (side 1)."""

    input: str
    side: Literal[0, 1]


Axis = Value | Boundary


def instances_of(name: Any, signatures: Mapping[str, Signature], tables: Iterable[str]) -> dict[str, Signature]:
    """The instances of the global `name`. There is at least one."""
    if not isinstance(name, str):
        raise QueryError(f'expected the name of a global, such as "gen", but found {quote(name)}')
    name = compose(name)
    if found := {instance: each for instance, each in signatures.items() if each.name == name}:
        return found
    if name in tables:
        raise QueryError(f"`{name}` is a table and has no calls; `counts` gives the expected uses of its entries")
    known = list(dict.fromkeys(each.name for each in signatures.values()))
    advice = suggestion(name, known) or (f"it calls {', '.join(known)}" if known else "it calls none")
    raise QueryError(f"the program never calls a global named `{name}`; {advice}")


def read_axes(axes: Any, instances: Sequence[Signature], types: Types) -> tuple[Axis, ...]:
    """`axes` is a sequence of names and places, or just one."""
    first = instances[0]
    names = [*first.parameters, RESULT]
    good: dict[str | int, Axis] = {}
    faults: dict[str | int, str] = {}
    listed = []
    for place, name in enumerate(names):
        is_result = place == len(first.parameters)
        is_named = is_result or (name not in ("", "_", RESULT) and names.count(name) == 1)
        keys: list[str | int] = [*[name] * is_named, *[place] * (not is_result)]
        domain = first.domains[place]
        if fault := _fault({each.domains[place] for each in instances}, types):
            faults |= dict.fromkeys(keys, fault)
        elif domain is not None:
            good |= dict.fromkeys(keys, Value(place, domain))
            listed += [f"`{keys[0]}`" + f" (or {place})" * (len(keys) > 1)] * (domain != UNIT)
    for input in dict.fromkeys(input for each in instances for input in each.inputs):
        good |= {f"{input}.start": Boundary(input, 0), f"{input}.end": Boundary(input, 1)}
        listed += [f"`{input}.start`", f"`{input}.end`"]

    def find(axis: Any) -> Axis:
        key = compose(axis) if isinstance(axis, str) else int(axis) if is_integer(axis) else None
        if key is not None and key in good:
            return good[key]
        reason = f", since {faults[key]}" if key is not None and key in faults else ""
        others = f"its axes are {alternatives(listed, 'and')}" if listed else "it has none"
        raise QueryError(f"{quote(axis)} is not an axis of `{first.name}`{reason}; {others}")

    return tuple(map(find, axes if is_sequence(axes) and not isinstance(axes, bytes) else [axes]))


def _fault(domains: set[Domain | None], types: Types) -> str:
    """Why a value with these domains, one for each instance of a global, cannot be an axis."""
    domain = next(iter(domains))
    if domain is None or None in domains:
        return "it is recursive or a function"
    if len(domains) > 1:
        return "its type differs from call to call"
    if domain == INT:
        return ""
    if INT in reached_domains(domain, types.datatypes):
        return f"the values of {show_domain(domain)} hold an Int and cannot be numbered"
    # An open type that comes with each call has no size yet.
    is_large = domain_size(domain, types.datatypes, defaultdict(int, types.sizes)) > LARGEST_INDEX
    return f"{show_domain(domain)} has too many values to number" * is_large
