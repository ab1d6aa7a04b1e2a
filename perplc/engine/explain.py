"""Say how a program's recursive types are eliminated, what is computed when, and what a call costs."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

from perplc.engine.origins import describe_block
from perplc.lower.packing import is_enumeration
from perplc.planner import make_plan
from perplc.planner.costs import storage_cost
from perplc.planner.static_costs import static_work
from perplc_ir import cost
from perplc_ir.affine import INTEGER, Affine, axis, length
from perplc_ir.domains import INT
from perplc_ir.interface import Input
from perplc_ir.plan import Closure, Plan, Solve, Tensor
from perplc_ir.plan_text import length_name, show_monomial, show_polynomial, show_size

if TYPE_CHECKING:
    from perplc.pipeline import Compilation

MOST_BLOCKS_SHOWN = 12
NEGLIGIBLE_WORK = 1000
STATIC_STAGES: tuple[tuple[Literal["constant", "bind"], str, str], ...] = (
    ("constant", "compiling", "the compiler"),
    ("bind", "binding", "bind"),
)


def explain(program: Compilation) -> str:
    """The plan's constants are left as they are, since computing them may be the very thing that takes long."""
    optimize = program.options.optimize
    plan = program.run("plan", None, lambda: make_plan(program.fgg, fold=False, optimize=optimize))
    sections = []
    if program.is_source:
        count = sum(map(is_enumeration, program.linear.datatypes))
        few = [f"{count} of them take few values, so those values are numbered"] * bool(count)
        sections.append(("recursive types", [*program.order.describe(), *few] or ["none"]))
    inputs = [
        f"{length_name(plan, number)} is {_length(given)}"
        for number, given in enumerate(plan.interface.inputs)
        if given.is_used and given.type != INT
    ]
    recursion = _recursion(plan, program)
    sections += [
        ("inputs", inputs),
        ("recursion over the inputs" if plan.interface.inputs else "recursion", list(recursion)),
    ]
    lines = [line for title, rows in sections if rows for line in (f"{title}:", *(f"  {row}" for row in rows))]
    return "\n".join([*lines, *_costs(plan), *_static_costs(plan)]) + "\n"


def growth(plan: Plan, polynomial: cost.Polynomial) -> str:
    """The terms that no other outgrows, in the inputs' lengths alone: "n³", "n·m" or "n + m"."""
    shapes = [Counter(q for q in monomial.factors if q.kind == "length") for monomial in polynomial] or [Counter()]
    leading = [shape for shape in shapes if not any(shape < other for other in shapes)]
    return " + ".join(dict.fromkeys(show_monomial(plan, cost.Monomial(1, tuple(s.elements()))) for s in leading))


def _length(input: Input) -> str:
    if input.known is not None:
        return f"the length of the literal on line {input.span.line}, {len(input.known) - 1}"
    return (
        f"the length of `{input.name}`" if input.is_given else "the total size of the values that the result can take"
    )


def _costs(plan: Plan) -> Iterator[str]:
    for name, polynomial, unit in (("time", plan.time, "multiplications"), ("memory", plan.memory, "weights")):
        yield f"{name}: {growth(plan, polynomial)}"
        yield from [f"  about {show_polynomial(plan, polynomial)} {unit}"] * bool(polynomial)
    if not plan.sweeps:
        yield "  nothing depends on an input: all the work is done when the program is compiled or bound"
    if plan.choices:
        yield "a sparse table costs its number of entries in place of its symbols' sizes; bind picks the cheaper"


def _static_costs(plan: Plan) -> Iterator[str]:
    for stage, title, solver in STATIC_STAGES:
        work, recursions = static_work(plan, stage), list(_unknowns(plan, stage, solver))
        if recursions or any(part.factors or part.coefficient > NEGLIGIBLE_WORK for part in work):
            yield f"{title}: up to {show_polynomial(plan, work)} multiplications, fewer where tables are sparse"
            yield from itertools.islice(recursions, MOST_BLOCKS_SHOWN)
    if plan.interface.unfolded:
        outputs = {output.tensor for output in plan.outputs if output.unfolds}
        cells = cost.total(part for number in outputs for part in storage_cost(plan.tensors[number]))
        yield f"listing the result: from tables of up to {show_polynomial(plan, cells)} entries"


def _unknowns(plan: Plan, stage: str, solver: str) -> Iterator[str]:
    """The size of the recursions in a stage, for each definition."""
    found: dict[str, list[list[Tensor]]] = {}
    for group in plan.groups:
        if isinstance(group, Solve) and any(o.tensor in group.tensors for term in group.terms for o in term.operands):
            tensors = [plan.tensors[number] for number in group.tensors]
            if tensors[0].stage == stage:
                name = next((f" for `{tensor.definition}`" for tensor in tensors if tensor.definition), "")
                found.setdefault(name, []).append(tensors)
    for name, recursions in found.items():
        parts = (part for tensors in recursions for tensor in tensors for part in storage_cost(tensor))
        what, in_all = (f"{len(recursions):,} recursions", " in all") if recursions[1:] else ("a recursion", "")
        yield f"  {solver} solves {what}{name}, with up to {show_polynomial(plan, cost.total(parts))} unknowns{in_all}"


def _recursion(plan: Plan, compilation: Compilation) -> Iterator[str]:
    blocks = {plan.tensors[term.head.tensor].name for term in plan.equations}
    ranked = [
        number
        for number, tensor in enumerate(plan.tensors)
        if tensor.name in blocks and tensor.layout and (tensor.layout.level.terms or INTEGER in tensor.positions)
    ]
    for number in ranked[:MOST_BLOCKS_SHOWN]:
        yield f"{describe_block(plan, number, compilation)} {_chart(plan, plan.tensors[number])}"
    yield from [f"and {len(ranked) - MOST_BLOCKS_SHOWN} more blocks"] * (len(ranked) > MOST_BLOCKS_SHOWN)
    if any(isinstance(group, Closure) for group in plan.groups):
        yield "cycles within a cell are solved once, at bind"
    for stage in (stage for sweep in plan.sweeps for stage in sweep.stages if stage.knot):
        need = "is a scan: each cell waits for its neighbour" if stage.scan else "needs the solver at every level"
        yield f"{describe_block(plan, stage.tensors[0], compilation)} {need}"


def _chart(plan: Plan, tensor: Tensor) -> str:
    assert tensor.layout is not None
    lengths = {length(k): length_name(plan, k) for k in range(len(plan.interface.inputs))}
    labels = [label if tensor.labels.count(label) == 1 else "" for label in tensor.labels] or [""] * len(
        tensor.positions
    )
    letters = (x for x in itertools.chain("ijkl", map("i{}".format, itertools.count(5))) if x not in labels)
    axes = [label if label and label not in lengths.values() else next(letters) for label in labels]
    names = {old: Affine.of(new) for old, new in [*lengths.items(), *((axis(k), name) for k, name in enumerate(axes))]}
    order = f", in order of {tensor.layout.level.substitute(names)}" * bool(tensor.layout.level.terms)
    window = f", keeping {levels} level{'s' * (levels > 1)}" if (levels := tensor.layout.window) else ""
    return f"over [{', '.join([*axes, *map(show_size, tensor.sizes)])}]{order}{window}"
