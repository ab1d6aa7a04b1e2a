"""Print a plan: its tensors and equations, then what bind computes, then the sweeps with their loops."""

from __future__ import annotations

from collections.abc import Iterator

from perplc_ir.affine import INTEGER, Affine, length, show_extreme, show_item
from perplc_ir.cost import Monomial, Polynomial, Quantity
from perplc_ir.domains import INT, Data, Open, Product, Size, show_domain, show_pattern
from perplc_ir.formulas import show_formula
from perplc_ir.plan import Access, Closure, Computed, Entries, Given, Numbering, Output, Plan, Step, Tensor, Term

_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def show(plan: Plan) -> str:
    lines = [f"input {number}: {given.name}" for number, given in enumerate(plan.interface.inputs)]
    lines += [_tensor(plan, number, tensor) for number, tensor in enumerate(plan.tensors) if not _is_unused(tensor)]
    lines += ["", "equations"]
    lines += [f"  {_term(plan, term)}" for term in plan.equations if plan.tensors[term.head.tensor].stage == "input"]
    for group in plan.groups:
        if isinstance(group, Closure):
            matrix, results, second = (
                ", ".join(tensor_name(plan, n) for _, _, n in blocks)
                for blocks in (group.matrix, group.results, group.second)
            )
            lines += ["", f"closure {results}{f' then {second}' * bool(second)} of {matrix}"]
        elif isinstance(group, Numbering):
            members, rest, table = (tensor_name(plan, n) for n in (group.members, group.rest, group.table))
            lines += ["", f"number axes {', '.join(map(str, group.axes))} of {table} as {members}, {rest}"]
        else:
            lines += ["", f"solve {', '.join(tensor_name(plan, number) for number in group.tensors)}"]
            lines += [f"  {_term(plan, term)}" for term in group.terms]
    for sweep in plan.sweeps:
        lines += ["", f"for level in {show_extreme('min', sweep.first)} .. {show_extreme('max', sweep.last)}"]
        for stage in sweep.stages:
            names = ", ".join(tensor_name(plan, number) for number in stage.tensors)
            kind = "knot" if stage.knot else "stage" if names else "scatter"
            lines.append(f"  {(kind, 'scan up', 'scan down')[stage.scan]} {names}".rstrip())
            lines += [f"    {line}" for number in stage.steps for line in _step(plan, plan.steps[number])]
    lines += ["", *(_output(plan, output) for output in plan.outputs)]
    lines += [f"time {show_polynomial(plan, plan.time)}", f"memory {show_polynomial(plan, plan.memory)}"]
    return "\n".join(lines) + "\n"


def tensor_name(plan: Plan, number: int) -> str:
    return f"{plan.tensors[number].name}#{number}"


def _is_unused(tensor: Tensor) -> bool:
    return isinstance(tensor.source, Entries) and not tensor.source.weights


def _tensor(plan: Plan, number: int, tensor: Tensor) -> str:
    axes = [f"p{k}: " + ("Int" if given == INTEGER else f"input {given}") for k, given in enumerate(tensor.positions)]
    axes += map(str, tensor.sizes)
    parts = [f"{tensor.stage} {tensor_name(plan, number)}[{', '.join(axes)}]"]
    if isinstance(tensor.source, Given):
        parts.append(f"is variant {tensor.source.variant} of {tensor.source.parameter}")
    elif isinstance(tensor.source, Computed):
        parts.append(f"is {show_formula(tensor.source.formula)} at ({', '.join(map(str, tensor.source.arguments))})")
    elif tensor.source is not None:
        parts.append(f"has {len(tensor.source.weights)} entries")
    parts += [f"where {', '.join(f'{value} >= 0' for value in tensor.support)}"] * bool(tensor.support)
    if tensor.layout is not None:
        parts += [f"at level {tensor.layout.level}"] + [f"window {tensor.layout.window}"] * bool(tensor.layout.window)
    parts += [] if tensor.mask is None else [f"masked by {tensor_name(plan, tensor.mask)}"]
    return " ".join(parts)


def _access(plan: Plan, access: Access) -> str:
    return f"{tensor_name(plan, access.tensor)}[{', '.join(map(str, access.positions + access.symbols))}]"


def _term(plan: Plan, term: Term) -> str:
    factors = [str(term.weight)] * (term.weight != 1 or not term.operands) + [_access(plan, o) for o in term.operands]
    conditions = "".join(f"; {show_item(item)}" for item in term.reads + term.computes + term.tests)
    return f"{_access(plan, term.head)} += {' * '.join(factors)}{conditions}"


def _step(plan: Plan, step: Step) -> Iterator[str]:
    remarks = [step.form] + ["scatters"] * step.pushes
    remarks += [] if step.when is None else [f"if choice {step.when[0]} is {step.when[1]}"]
    remarks += [f"line {step.span.line}"] * bool(step.span.line)
    product = " * ".join(_access(plan, operand) for operand in step.operands) or "1"
    yield f"{_access(plan, step.head)} += {product}  ({', '.join(remarks)})"
    for name, nest in (("cells", step.cells), ("sums", step.sums)):
        yield from [f"  {name}: {'; '.join(map(show_item, nest))}"] * bool(nest)


def _output(plan: Plan, output: Output) -> str:
    interface = plan.interface
    axes = [*map(str, output.positions), *(f"s{k}" for k in range(len(plan.tensors[output.tensor].sizes)))]
    folded = output.unfolds
    domain = interface.result if folded is None else Product((Data(folded), interface.unfolded[folded]))
    value = show_pattern(output.pattern, domain, interface.datatypes, axes.__getitem__)
    return f"{'result' if folded is None else 'unfold'} {value} = {tensor_name(plan, output.tensor)}"


def show_size(size: Size) -> str:
    return show_domain(Open(size)) if isinstance(size, str) else str(size)


def length_name(plan: Plan, number: int) -> str:
    """An Int input goes by its own name. Other inputs' lengths are n and m, if those are enough and are free."""
    inputs = plan.interface.inputs
    given = inputs[number]
    if given.derived is not None:
        names = {length(k): Affine.of(length_name(plan, k)) for k in range(number)}
        left, right, divisor = (
            given.derived.left.substitute(names),
            given.derived.right.substitute(names),
            given.derived.divisor,
        )
        product = str(left) if right == Affine((), 1) else f"({left}) * ({right})"
        return f"max(0, {product})" if divisor == 1 else f"max(0, ({product}) // {divisor})"
    if given.type == INT:
        return given.name if given.extreme is None else "{}({})".format(*given.extreme)
    others = [k for k, each in enumerate(inputs) if each.type != INT]
    taken = {each.name for each in inputs if each.type == INT}
    letters = [letter for letter in "nm" if letter not in taken]
    if len(others) <= len(letters):
        return letters[others.index(number)]
    return f"len({given.name})" if taken else f"n{number + 1}"


def show_monomial(plan: Plan, monomial: Monomial) -> str:
    """Without its coefficient."""

    def name(quantity: Quantity) -> str:
        if isinstance(quantity.of, str):
            return f"|{show_size(quantity.of)}|"
        return length_name(plan, quantity.of) if quantity.kind == "length" else f"|{plan.tensors[quantity.of].name}|"

    def place(quantity: Quantity) -> tuple[bool, bool, bool]:
        """As one would write it: n·m, n·band."""
        is_length = quantity.kind == "length"
        is_integer = is_length and plan.interface.inputs[int(quantity.of)].type == INT
        return not is_length, is_length and len(name(quantity)) > 1, is_integer and name(quantity) != "n"

    powers = {quantity: monomial.factors.count(quantity) for quantity in sorted(monomial.factors, key=place)}
    return "·".join(name(q) + str(power).translate(_SUPERSCRIPTS) * (power > 1) for q, power in powers.items()) or "1"


def show_polynomial(plan: Plan, polynomial: Polynomial) -> str:
    def term(monomial: Monomial) -> str:
        coefficient = f"{monomial.coefficient:.3g}"
        if not monomial.factors:
            return coefficient
        return f"{coefficient} " * (coefficient != "1") + show_monomial(plan, monomial)

    return " + ".join(map(term, polynomial)) or "0"
