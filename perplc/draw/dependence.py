"""A plan's dependence graph: an arrow from each tensor to those whose equations read it.

Grey tensors are constant, yellow ones are computed at `bind`, and blue ones for each input. A result has a double
border, and the arrows within a knot are red.
"""

from __future__ import annotations

from perplc.api.kernel import Kernel, model_of
from perplc.support.dot import BLUE, GREY, YELLOW, graph, text
from perplc.support.picture import Picture
from perplc_ir.affine import INTEGER
from perplc_ir.plan import Plan, Solve, Tensor
from perplc_ir.plan_text import show_size

FILLS = {"constant": GREY, "bind": YELLOW, "input": BLUE}


def draw_dependence(plan: Kernel | Plan) -> Picture:
    plan = model_of(plan).plan if isinstance(plan, Kernel) else plan
    arrows = dict.fromkeys((operand.tensor, term.head.tensor) for term in plan.equations for operand in term.operands)
    results = {output.tensor for output in plan.outputs}
    knots = [group.tensors for group in plan.groups if isinstance(group, Solve)]
    knots += [stage.tensors for sweep in plan.sweeps for stage in sweep.stages if stage.knot]
    knot_of = {tensor: number for number, knot in enumerate(knots) for tensor in knot}
    statements = []
    for number in sorted(results.union(*arrows, (term.head.tensor for term in plan.equations))):
        tensor = plan.tensors[number]
        look = f'style="{"filled" if tensor.source else "rounded,filled"}", fillcolor="{FILLS[tensor.stage]}"'
        label = text(tensor.name, _axes(tensor, plan))
        statements.append(f"t{number} [shape=box, {look}, peripheries={1 + (number in results)}, label={label}]")
    for source, reader in arrows:
        in_knot = source in knot_of and knot_of[source] == knot_of.get(reader)
        statements.append(f"t{source} -> t{reader}" + ' [color="#c0392b"]' * in_knot)
    return graph("digraph", "ranksep=0.4", statements)


def _axes(tensor: Tensor, plan: Plan) -> str:
    inputs = plan.interface.inputs
    positions = ["Int" if number == INTEGER else f"|{inputs[number].name}|" for number in tensor.positions]
    return " × ".join([*positions, *map(show_size, tensor.sizes)])
