"""The einsum plan: tensors, their equations, and a schedule that computes them. It is plain data.

    plan   = tensor... equation... group... sweep... output...
    group  = Solve(term...) | Closure | Numbering         what depends on no input, in order
    sweep  = for level in first .. last: stage...         what depends on an input, in order
    stage  = step..., after which one more level of its tensors is final
    step   = for cells: for sums: head += operand * ... * operand

A tensor has position axes, then symbol axes. One choice of its positions is a *cell*: a dense array over the symbol
axes. Weights are in [0, inf] with 0 * inf = 0, and need not fit a double. `+` is the semiring's: sum, or max.

Invariants: a *static* tensor (stage "constant" or "bind") has no position axis. At every point of a step's nests each
access names a cell in its tensor's support, every operand's cell is final (or in the step's own knot) and within its
window, and the head's cell is not final yet. So executors test no bounds.
"""

from __future__ import annotations

from fractions import Fraction
from typing import Literal

from perplc_ir.affine import Affine, Bound, Compute, Nest, Read, Test
from perplc_ir.cost import Polynomial
from perplc_ir.domains import Pattern, Size
from perplc_ir.formulas import Formula
from perplc_ir.interface import Interface
from perplc_ir.nodes import NamedTuple, dataclass
from perplc_ir.source import NOWHERE, Span

Weight = Fraction | float
"""A rational stands for itself exactly. A float is infinity, or a number that has been rounded."""

Semiring = Literal["sum", "max"]


@dataclass(frozen=True, slots=True)
class Given:
    """Supplied at bind: one variant of a parameter's table, with an axis for each of the variant's leaves.

    If its tensor's stage is "input", it is a *row table*, which comes with each call instead (see `row_tables`).
    """

    parameter: str
    variant: int


SEED, MASK = "#seed", "#mask"
"""What a derivative is given beside the parameters. The `variant` is then the tensor that the table is about."""


@dataclass(frozen=True, slots=True)
class Entries:
    """A table in the program: entry e is at `column[e]` on each axis and weighs `weights[e] * 2 ** exponents[e]`.

    Entries at one place add up. `exponents` is empty when all are 0. In a traced plan `rules[e]` is the FGG rule that
    entry e stands for, where the table was folded from rules.
    """

    columns: tuple[tuple[int, ...], ...]
    weights: tuple[Weight, ...]
    exponents: tuple[int, ...] = ()
    rules: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True)
class Computed:
    """A row table that the runtime fills for each call, from a weight that mentions Ints.

    Each axis has a `Fin` type of its own. An entry w is the formula at `arguments`, which are in terms of the lengths
    and of the entry's indices, `affine.axis(0)`, ... Only the entries in `region` (each `>= 0`) are read. With a
    `log_sign` of 1 or -1 the table holds `w * max(0, log_sign * log(w))` instead, which entropy needs.
    """

    formula: Formula
    arguments: tuple[Affine, ...] = ()
    region: tuple[Affine, ...] = ()
    log_sign: int = 0


def is_fin(size: Size) -> bool:
    return isinstance(size, str) and size.startswith("Fin ")


@dataclass(frozen=True, slots=True)
class Layout:
    """Where the cells of an input-stage tensor are. Its position axes are called `affine.axis(0)`, ...

    `level` gives a cell's level. `cells` has the cells of `LEVEL` as its points, with only loops, lets and tests, and
    binds every axis. It has no point when the level has no cell. With a `window`, only that many of the latest levels
    are ever read, counting the one being computed (or, after the sweep, the last one).
    """

    level: Affine
    cells: Nest
    window: int | None = None


@dataclass(frozen=True, slots=True)
class Tensor:
    """`positions` has an input's number for each position axis. Outside `support` (each `>= 0`) nothing is stored.

    The axis of an Int has `affine.INTEGER` there, and only the support bounds it. `labels` may have the program's name
    for each position axis.

    A tensor with a `mask` has no position axis and is read only after the last sweep. It is needed only at the entries
    that the static tensor `mask`, of the same shape, has.

    In a derivative, a tensor that is the `adjoint_of` a source tensor ends as the gradient with respect to that.
    """

    name: str
    positions: tuple[int, ...]
    sizes: tuple[Size, ...]
    stage: Literal["constant", "bind", "input"] = "input"
    source: Given | Entries | Computed | None = None
    support: tuple[Affine, ...] = ()
    layout: Layout | None = None
    mask: int | None = None
    adjoint_of: int | None = None
    definition: str = ""
    span: Span = NOWHERE
    labels: tuple[str, ...] = ()


Index = str | int
"""An index on a symbol axis: a constant, a name that its nest or a `Read` binds, or one of the `symbols`.

An axis of a `Fin` type is a symbol axis. In a step, its index is a name that the nest binds, within the extent.
"""

Path = tuple[int, ...]
"""A place in an FGG derivation: the edge to follow in each rule, from the top."""


Note = tuple[Path, int, Affine]


class Access(NamedTuple):
    """An entry of a tensor. An index may repeat (a diagonal). In a traced plan `path` is the edge it stands for."""

    tensor: int
    positions: tuple[Affine, ...] = ()
    symbols: tuple[Index, ...] = ()
    path: Path | None = None


@dataclass(frozen=True, slots=True)
class Term:
    """`head += weight * operand * ...` for all values of `symbols` and `positions` that pass `reads` and `tests`.

    A symbol that is in no operand still ranges over its whole size. A read binds a name that is not in `symbols`, or
    constrains one of `positions`. A static term has no position and no read, and its only tests are `a - b != 0`,
    for two symbols or a symbol and a constant. Each of `computes` constrains one of `positions`, and fails where it
    divides by 0.

    In a traced plan `uses` has the FGG rules that the term applies, each at its path below the head. Each of `notes`
    is `(path, k, value)`: argument k of the edge at that path, a position or an Int, has that value.
    """

    head: Access
    operands: tuple[Access, ...]
    weight: Weight = Fraction(1)
    symbols: tuple[tuple[str, Size], ...] = ()
    positions: tuple[tuple[str, int], ...] = ()
    reads: tuple[Read, ...] = ()
    tests: tuple[Test, ...] = ()
    span: Span = NOWHERE
    uses: tuple[tuple[Path, int], ...] = ()
    computes: tuple[Compute, ...] = ()
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True, slots=True)
class Solve:
    """Static tensors that are the least solution of their terms. If no term reads one of them, that is a plain sum."""

    tensors: tuple[int, ...]
    terms: tuple[Term, ...]


@dataclass(frozen=True, slots=True)
class Closure:
    """U + UU + UUU + ... for a square matrix U of static blocks, hoisted from a linear knot.

    Each `(row, column, tensor)` has the axes `shapes[row]`, then `shapes[column]`. A block not in `matrix` is zero.

    With `second` blocks, the sum may be left in two factors: (I + second)(I + results) is I + U + UU + ...
    """

    shapes: tuple[tuple[Size, ...], ...]
    matrix: tuple[tuple[int, int, int], ...]
    results: tuple[tuple[int, int, int], ...]
    second: tuple[tuple[int, int, int], ...] = ()


@dataclass(frozen=True, slots=True)
class Numbering:
    """A number p for each value that some `axes` of a static `table` take together in its nonzero entries.

    `members[p, axes...]` is 1 at that value, and `rest[other axes..., p]` is the table there. The new type `size` has
    these numbers, or one if the table is all zero. A static tensor with that size depends on this group.
    """

    size: str
    table: int
    axes: tuple[int, ...]
    members: int
    rest: int


StaticGroup = Solve | Closure | Numbering


def tensors_of(group: StaticGroup) -> tuple[set[int], set[int]]:
    """The tensors that a group computes, and those that it reads."""
    if isinstance(group, Solve):
        return set(group.tensors), {operand.tensor for term in group.terms for operand in term.operands}
    if isinstance(group, Numbering):
        return {group.members, group.rest}, {group.table}
    return {number for _, _, number in group.results + group.second}, {number for _, _, number in group.matrix}


@dataclass(frozen=True, slots=True)
class Step:
    """`head += operand * ...` at every point of `cells + sums`, for all values of `symbols`.

    `cells` binds what the head needs (so a cell may recur), and `sums` the rest. Each of `symbols` occurs in some
    operand. An operand that has none of them is a *scalar*: one number for each point. Beside any scalars there are:

    dense    at most two operands;
    sparse   first a static table, whose entries drive the loop, then at most two more operands;
    sampled  first the head's mask, with the head's own indices, which drives the loop but does not multiply; then at
             most three more operands. The head is kept at the mask's entries alone.

    The head's cell is at the sweep's current level, unless the step scatters (`pushes`). Then it is at a later level
    or in a later sweep, and its tensor has no window. With `when = (choice, form)` the step runs only if bind picks
    that form.
    """

    head: Access
    operands: tuple[Access, ...]
    symbols: tuple[tuple[str, Size], ...]
    cells: Nest
    sums: Nest
    form: Literal["dense", "sparse", "sampled"] = "dense"
    pushes: bool = False
    when: tuple[int, Literal["dense", "sparse"]] | None = None
    span: Span = NOWHERE


@dataclass(frozen=True, slots=True)
class Stage:
    """Run `steps` (indices into the plan's); then the current level of `tensors` is final. Cells start as zero.

    In a `knot` the steps may read the current level of `tensors`, and that level is their least solution. Elsewhere
    there is one tensor, which is the head of every step; or none, and every step scatters.

    A knot with a `scan` has one tensor, and needs no solver. On its own level, a cell reads only cells that come before
    it in the innermost loop of the tensor's layout, if that loop runs upward (1) or downward (-1).
    """

    tensors: tuple[int, ...]
    steps: tuple[int, ...]
    knot: bool = False
    scan: Literal[-1, 0, 1] = 0


@dataclass(frozen=True, slots=True)
class Sweep:
    """Run the stages at each level from the smallest of `first` to the largest of `last`, inclusive."""

    first: tuple[Bound, ...]
    last: tuple[Bound, ...]
    stages: tuple[Stage, ...]


class Choice(NamedTuple):
    """Two ways to do the same work, of which bind picks the cheaper for its tables."""

    dense: Polynomial
    sparse: Polynomial


@dataclass(frozen=True, slots=True)
class Output:
    """The weights of the values that fit `pattern`. Outputs do not overlap, and all other values weigh 0.

    The pattern's first variables are `positions` (in terms of the tensor's axes and the lengths), and the rest are the
    tensor's symbol axes. Its domain is `interface.result`; or, where `unfolds` names a folded datatype, the product of
    that and its `interface.unfolded`. The tensor may be static.
    """

    tensor: int
    pattern: Pattern
    positions: tuple[Affine, ...] = ()
    unfolds: str | None = None


@dataclass(frozen=True, slots=True)
class Plan:
    """`equations` say what the blocks mean, before any choice of order. The groups and sweeps compute the same.

    Executors return the tensors of `outputs` and those in `kept`. `time` counts multiplications and `memory` stored
    weights of the input stage, by their leading terms, taking the dense side of every choice. The groups in
    `finish` (a derivative has them) are linear in the `kept` tensors, and run afterwards, on their sum over any calls.
    """

    interface: Interface
    tensors: tuple[Tensor, ...]
    equations: tuple[Term, ...]
    outputs: tuple[Output, ...]
    groups: tuple[StaticGroup, ...] = ()
    sweeps: tuple[Sweep, ...] = ()
    steps: tuple[Step, ...] = ()
    choices: tuple[Choice, ...] = ()
    kept: tuple[int, ...] = ()
    time: Polynomial = ()
    memory: Polynomial = ()
    finish: tuple[Solve, ...] = ()


def returned_tensors(plan: Plan) -> tuple[int, ...]:
    return tuple(dict.fromkeys([output.tensor for output in plan.outputs] + list(plan.kept)))


def row_tables(plan: Plan) -> tuple[int, ...]:
    """The tensors that each call gives. They are dense, have no position axis and no layout, and no step writes them.

    No step has a `Fin` axis of a row table, or of its adjoint, among its `symbols`: the nest binds that index. So the
    length of such an axis is the row's own. The adjoint is a kept tensor whose `adjoint_of` is the row table.
    """
    return tuple(number for number, each in enumerate(plan.tensors) if is_row_table(each))


def is_row_table(tensor: Tensor) -> bool:
    return tensor.source is not None and tensor.stage == "input" and not tensor.positions


def read_columns(plan: Plan) -> tuple[tuple[int, int], ...]:
    """The `(input, column)` pairs that the steps read: all that an executor needs of the inputs, beside lengths."""
    reads = (item for step in plan.steps for item in step.cells + step.sums if isinstance(item, Read))
    return tuple(sorted({(read.input, read.column) for read in reads}))
