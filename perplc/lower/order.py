"""List the legal ways to eliminate a linear program's recursive types, the most promising first.

The first is the greedy one, which prefers to defunctionalize. The others follow breadth first: each is the greedy
order again, with one more type's method changed and the methods of the types before it held. So none comes twice.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from perplc.lower.listing import holds_candidates
from perplc.lower.obstacles import Method, Obstacles, eliminate_greedily, find_obstacles
from perplc.lower.rejection import rejection
from perplc.lower.sites import Site, Sites, whereabouts
from perplc.support.diagnostics import CompileError, error
from perplc.support.wording import alternatives
from perplc_ir.core import Program
from perplc_ir.domains import Position
from perplc_ir.source import NOWHERE


class Step(NamedTuple):
    """`instance` is the type's name in the program (`List/inst0`), and `untagged` is the user's (`List Word`).

    `inputs` are the inputs that are read as this type, and `built` says where else it is folded, if anywhere.
    """

    instance: str
    untagged: str
    method: Method
    inputs: tuple[str, ...]
    built: str

    def describe(self) -> str:
        origins = [f"input `{name}`" for name in self.inputs]
        origins += [f"built {self.built}"] * bool(self.built)
        if self.method == "R":
            how = "refunctionalized: a value becomes what each `case` on it will do"
        elif self.inputs and not self.built:
            how = "defunctionalized: a value becomes a position in the input"
        else:
            how = "defunctionalized: a value becomes the place that builds it"
        return f"{self.untagged} ({'; '.join([self.instance, *origins])}) is {how}"


@dataclass(frozen=True, slots=True)
class Order:
    """Each step's type holds only those of earlier steps. `sites` are those of the program that the order is for."""

    steps: tuple[Step, ...]
    sites: Sites

    @property
    def refunctionalizes_inputs(self) -> bool:
        """Whether it does so to a type that could be just a position in an input."""
        return any(step.method == "R" and step.inputs and not step.built for step in self.steps)

    def describe(self) -> list[str]:
        """A line for each recursive type, in the user's words."""
        lines = [step.describe() for step in self.steps if not holds_candidates(step.instance)]
        searched = "the result is compared with each value that a search finds it can take"
        return lines + [searched] * (len(lines) < len(self.steps))


def orders(linear: Program, forced: Mapping[str, str] | None = None) -> Iterator[Order]:
    """There is at least one, or the program is rejected.

    `forced` maps names to "D" or "R". A name is an instance's, or a datatype's, which stands for all its instances.
    """
    obstacles = find_obstacles(linear)
    demanded = _demanded(linear, obstacles, forced or {})
    rereadable = [name for name in obstacles.types if linear.datatypes[name].rereadable]
    fixed: dict[str, Method] = {**demanded, **dict.fromkeys([*obstacles.listed, *rereadable], "D")}
    if len(eliminate_greedily(obstacles, fixed)) < len(obstacles.types):
        raise rejection(linear, obstacles, demanded)

    steps = {name: _step(name, linear, obstacles.sites) for name in obstacles.types}
    # Positions are as small as a type can get, so another method for an input is the last thing worth trying.
    built_first = sorted(obstacles.types, key=lambda name: not steps[name].built)
    waiting: deque[Iterator[dict[str, Method]]] = deque([iter([fixed])])
    while waiting:
        for constraints in waiting.popleft():
            chosen = eliminate_greedily(obstacles, constraints)
            if len(chosen) == len(obstacles.types):
                yield Order(
                    tuple(steps[name]._replace(method=method) for name, method in chosen.items()), obstacles.sites
                )
                waiting.append(_other_choices(chosen, constraints, built_first))


def require_order(linear: Program, soft_inputs: Collection[str]) -> None:
    """Reject a program that has an order only as long as these inputs can be read again."""
    try:
        next(orders(linear))
    except CompileError as rejected:
        (cause,) = rejected.diagnostics
        names = alternatives([f"`{name}`" for name in sorted(soft_inputs)], "and")
        message = f"this program puts back what it has read, so it cannot take scores or a lattice for {names}"
        advice = "give the elements themselves, or pass the element that was read as a separate argument"
        raise CompileError(replace(cause, message=message, notes=(), help=advice)) from None


def _other_choices(
    chosen: Mapping[str, Method], fixed: Mapping[str, Method], types: list[str]
) -> Iterator[dict[str, Method]]:
    """Constraints that split the other orders allowed by `fixed` into disjoint sets."""
    held = dict(fixed)
    for name in types:
        if name not in held:
            yield {**held, name: "R" if chosen[name] == "D" else "D"}
            held[name] = chosen[name]


def _step(name: str, program: Program, sites: Sites) -> Step:
    assert program.interface is not None
    given = {input.name for input in program.interface.inputs if input.is_given}

    def input_of(site: Site) -> str | None:
        types = [local.type for local in site.captured]
        return next((type.input for type in types if isinstance(type, Position) and type.input in given), None)

    folds = sites.folds.get(name, ())
    inputs = tuple(filter(None, map(input_of, folds)))
    built = whereabouts([site.term.span for site in folds if not input_of(site)], program.main.span.file)
    return Step(name, program.datatypes[name].untagged, "D", inputs, built)


def instances_named(name: str, instances: Collection[str], program: Program) -> list[str]:
    """The instance of this name, or else all those of the datatype of this name."""
    if name in instances:
        return [name]
    return [each for each in instances if name in (each.partition("/")[0], program.datatypes[each].untagged)]


def _demanded(program: Program, obstacles: Obstacles, forced: Mapping[str, str]) -> dict[str, Method]:
    demanded: dict[str, Method] = {}
    for name, method in forced.items():
        assert method in ("D", "R")
        instances = instances_named(name, obstacles.types, program)
        if not instances:
            known = f"its recursive types are {', '.join(obstacles.types)}" if obstacles.types else "it has none"
            raise error(f"the program has no recursive type `{name}` to eliminate", NOWHERE, notes=[known])
        for instance in instances:
            if method == "R" and instance in obstacles.listed:
                message = f"`{name}` cannot be refunctionalized, because it is part of the result"
                raise error(message, program.main.span, "its values must be listed")
            if instance == name or instance not in demanded:
                demanded[instance] = "D" if method == "D" else "R"
    return demanded
