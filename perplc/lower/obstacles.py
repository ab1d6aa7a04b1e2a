"""What must be eliminated before a recursive type can be, by either method.

Defunctionalized, a type holds what its folds capture. Refunctionalized, it holds what its unfolds capture and return.
A choice of methods is legal exactly when no type ends up holding itself, and a greedy search finds one if there is any
(the PERPL paper, "Inferring the Sequence of Transformations").
"""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from perplc.lower.sites import Site, Sites, find_sites
from perplc_ir.core import Local, Program
from perplc_ir.core_walk import TypeFacts
from perplc_ir.domains import Data

Method = Literal["D", "R"]
METHODS: tuple[Method, ...] = ("D", "R")


class Obstacle(NamedTuple):
    """A site that holds another recursive type: in a captured local or, with no local, in an unfold's result."""

    site: Site
    local: Local | None


@dataclass(frozen=True, slots=True)
class Obstacles:
    """`holds[name, method]` has the first obstacle for each type that is held. `listed` types are in the result."""

    types: Sequence[str]
    holds: Mapping[tuple[str, Method], Mapping[str, Obstacle]]
    listed: Sequence[str]
    sites: Sites


def find_obstacles(program: Program) -> Obstacles:
    facts, sites = TypeFacts(program.datatypes), find_sites(program)
    listed = list(facts.recursives(program.main.type))
    for name in listed:
        listed += [inner for inner in facts.recursives(Data(name)) if inner not in listed]
    types = [name for name in program.datatypes if name in sites.folds or name in sites.unfolds]
    holds: dict[tuple[str, Method], dict[str, Obstacle]] = {}
    for name in types:
        for method, places in zip(METHODS, (sites.folds, sites.unfolds)):
            held = holds[name, method] = {}
            for site in places.get(name, ()):
                inside: list[Local | None] = [*site.captured, None] if method == "R" else [*site.captured]
                for local in inside:
                    for other in facts.recursives(local.type if local else site.term.type):
                        # A type that is neither folded nor unfolded anywhere is empty, so it blocks no other.
                        if other not in held and (other in sites.folds or other in sites.unfolds):
                            held[other] = Obstacle(site, local)
    return Obstacles(types, holds, listed, sites)


def eliminate_greedily(obstacles: Obstacles, fixed: Mapping[str, Method]) -> dict[str, Method]:
    """As many types as can be eliminated, in a legal order, by the `fixed` method where there is one.

    A type is refunctionalized only when nothing can be defunctionalized, and then one that has no other way goes first.
    """
    allowed = [(name, method) for name, method in obstacles.holds if fixed.get(name, method) == method]
    remaining = {move: len(obstacles.holds[move]) for move in allowed}
    holders: dict[str, list[tuple[str, Method]]] = {}
    for move in allowed:
        for other in obstacles.holds[move]:
            holders.setdefault(other, []).append(move)
    ready: list[deque[tuple[str, Method]]] = [deque(), deque(), deque()]

    def offer(name: str, method: Method) -> None:
        if not remaining[name, method]:
            inevitable = name in fixed or name in obstacles.holds[name, "D"]
            ready[0 if method == "D" else 1 if inevitable else 2].append((name, method))

    for move in allowed:
        offer(*move)
    chosen: dict[str, Method] = {}
    while any(ready):
        name, method = next(filter(None, ready)).popleft()
        if name not in chosen:
            chosen[name] = method
            for move in holders.get(name, ()):
                remaining[move] -= 1
                offer(*move)
    return chosen
