"""Say why a program's recursive types cannot be eliminated, by showing types that stand in each other's way.

When the greedy search stops, each method of each type that is left holds another type that is left. Following one such
obstacle for each method closes a cycle, and the smallest set of types that is closed this way is the one shown.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

from perplc.lower.obstacles import METHODS, Method, Obstacle, Obstacles, eliminate_greedily
from perplc.lower.sites import whereabouts
from perplc.support.diagnostics import CompileError, Label, error
from perplc.support.wording import alternatives
from perplc_ir import core
from perplc_ir.core import Program
from perplc_ir.domains import Data
from perplc_runtime.support.limits import LISTING_STEPS

VERBS = {"D": "defunctionalized", "R": "refunctionalized"}
Cycle = dict[tuple[str, Method], str]
"""For each method that each of some types may use, one of those types that it would hold."""


def rejection(program: Program, obstacles: Obstacles, demanded: Mapping[str, Method]) -> CompileError:
    """The program itself is blamed if it can be; then its result; and only then the methods that were demanded."""
    listed: dict[str, Method] = dict.fromkeys(obstacles.listed, "D")
    attempts: list[Mapping[str, Method]] = [{}, listed, {**demanded, **listed}]
    blame, cycle = next((index, found) for index, fixed in enumerate(attempts) if (found := _cycle(obstacles, fixed)))
    types = list(dict.fromkeys(name for name, _ in cycle))
    names = _user_names(program, types)

    labels, notes = [], []
    for (name, method), held in cycle.items():
        obstacle = obstacles.holds[name, method][held]
        labels.append(Label(obstacle.site.term.span, _label(program, obstacle, names[name], names[held])))
        culprit = "a construction" if method == "D" else "a `case`"
        what = "itself" if held == name else names[held]
        where = whereabouts([obstacle.site.term.span], program.main.span.file)
        notes.append(f"{names[name]} cannot be {VERBS[method]}: {culprit} {where} would make it hold {what}")

    if blame == 0:
        shown = alternatives([names[name] for name in types], "and")
        message = f"the recursive type{'s' * (len(types) > 1)} {shown} cannot be eliminated"
        help = (
            "a recursive type can be eliminated if its constructions capture no recursive value,\n"
            "or if its `case`s neither capture nor return one, apart from types that are already eliminated"
        )
    elif blame == 1:
        shown = alternatives([names[name] for name in types if name in listed], "and")
        message = f"the values of the result cannot be listed: there may be infinitely many of {shown}"
        labels.insert(0, Label(program.main.span, "this is the result"))
        notes.append(
            "such a result is listed only if a search, which runs the program without its weights, ends\n"
            f"within {LISTING_STEPS.show(LISTING_STEPS.value)} (the limit `{LISTING_STEPS.name}`)"
        )
        help = "return something finite about the value, such as whether it is `==` to another"
    else:
        asked = [f"{names[name]} cannot be {VERBS[demanded[name]]}" for name in types if name in demanded]
        message, help = f"{alternatives(asked, 'and')} as asked", "leave the choice of method to the compiler"
    return error(message, labels[0].span, labels[0].text, labels[1:], notes, help)


def _cycle(obstacles: Obstacles, fixed: Mapping[str, Method]) -> Cycle:
    eliminated = eliminate_greedily(obstacles, fixed)

    def closure(start: str) -> Cycle:
        cycle: Cycle = {}
        types = [start]
        for name in types:
            for method in [fixed[name]] if name in fixed else METHODS:
                left = [other for other in obstacles.holds[name, method] if other not in eliminated]
                held = cycle[name, method] = min(left, key=lambda other: (other != name, other not in types))
                types += [held] * (held not in types)
        return cycle

    return min((closure(name) for name in obstacles.types if name not in eliminated), key=len, default={})


def _user_names(program: Program, types: list[str]) -> dict[str, str]:
    """Instances of one type are told apart by a number."""
    spellings = [program.datatypes[name].untagged for name in types]
    seen: Counter[str] = Counter()
    names = {}
    for name, spelling in zip(types, spellings):
        seen[spelling] += 1
        names[name] = f"`{spelling}`" + f" (no. {seen[spelling]})" * (spellings.count(spelling) > 1)
    return names


def _label(program: Program, obstacle: Obstacle, name: str, held: str) -> str:
    term, local = obstacle.site.term, obstacle.local
    match term:
        case core.Fold(core.Construct(case, _, Data(instance))):
            subject = f"this `{program.datatypes[instance].constructors[case].name}` builds {name} and"
        case core.Fold():
            subject = f"this builds {name} and"
        case _:
            subject = f"this takes apart {name} and"
    if local is None:
        return f"{subject} returns {held}"
    # All of the prelude's code has the span of the user's call, and its names would mean nothing there.
    is_named = local.name.isidentifier() and local.name != "_" and local.span != term.span
    variable = f"`{local.name}`" if is_named else "a value"
    return f"{subject} captures {variable}, which {'is' if isinstance(local.type, core.Recursive) else 'holds'} {held}"
