"""Find a finite domain for `Int`, once the inputs are known, so that an FGG with Ints can be written as JSON.

The planner already bounds the argument of each weight that mentions an Int, in terms of the inputs' lengths. So every
Int that a rule computes or tests is given such a weight as a probe, and its range is read off the plan. Any other Int
is a copy of one of those, or comes from an input. The domain is the union of all the ranges.
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from perplc.planner import to_equations
from perplc_ir.affine import axis, length
from perplc_ir.domains import INT, Datatypes, Domain, Pattern, field_domains
from perplc_ir.fgg import FGG, Arithmetic, Edge, Index, Length, Linear, Number, Rule, Weigh
from perplc_ir.formulas import Argument
from perplc_ir.interface import Interface, node_variants
from perplc_ir.plan import Computed
from perplc_ir.source import Span

IntegerLabel = Linear | Arithmetic | Length | Number | Index | Weigh

InputRows = Sequence[Sequence[int]]
"""`(variant, leaf, ...)` for each node."""

PROBE = "<probe>"
"""The file of a probe's span, whose line is the number of a rule, and whose column that of a variable."""


class IntegerDomain:
    """The Ints that a grammar can meet, in increasing order. `lengths` has each input's length, or an Int's value.

    `ranges` has the range of each probed variable, by the numbers of its rule and itself. One that no run reaches is
    left out.
    """

    def __init__(self, grammar: FGG, inputs: Mapping[str, InputRows]) -> None:
        held = {name: _held_integers(grammar.interface, name, rows) for name, rows in inputs.items()}
        rules = tuple(_probed(number, rule) for number, rule in enumerate(grammar.rules))
        plan = to_equations(replace(grammar, rules=rules)) if rules != grammar.rules else None
        self.lengths = _lengths(plan.interface if plan else grammar.interface, inputs, held)
        self.ranges: dict[tuple[int, int], range] = {}
        for tensor in plan.tensors if plan else ():
            if plan and isinstance(tensor.source, Computed) and tensor.span.file == PROBE:
                sizes = [self.extent(plan.interface, str(size)) for size in tensor.sizes]
                if all(size > 0 for size in sizes):
                    self._add((tensor.span.line, tensor.span.column), tensor.source, sizes)
        singles = [range(number, number + 1) for numbers in held.values() for number in numbers]
        self._runs: list[range] = []
        self._starts: list[int] = []
        self.include([*self.ranges.values(), *singles])

    def _add(self, variable: tuple[int, int], probe: Computed, sizes: Sequence[int]) -> None:
        names = {length(number): value for number, value in enumerate(self.lengths.values())}
        corners = itertools.product(*[(0, size - 1) for size in sizes])
        ends = [probe.arguments[0].evaluate(names | {axis(k): at for k, at in enumerate(each)}) for each in corners]
        if earlier := self.ranges.get(variable):
            ends += [earlier[0], earlier[-1]]
        self.ranges[variable] = range(min(ends), max(ends) + 1)

    def include(self, more: Iterable[range]) -> None:
        runs: list[range] = []
        for run in sorted([*self._runs, *more], key=lambda run: run.start):
            if runs and run.start <= runs[-1].stop:
                runs[-1] = range(runs[-1].start, max(run.stop, runs[-1].stop))
            else:
                runs.append(run)
        self._runs, self._starts = runs, list(itertools.accumulate((run.stop - run.start for run in runs), initial=0))

    def extent(self, interface: Interface, fin: str) -> int:
        of, offset = interface.extents[fin]
        return (self.lengths[of] if of else 0) + offset

    @property
    def size(self) -> int:
        return self._starts[-1]

    def index(self, number: int) -> int:
        run = bisect.bisect_right(self._runs, number, key=lambda run: run.start) - 1
        return self._starts[run] + number - self._runs[run].start

    def number(self, index: int) -> int:
        run = bisect.bisect_right(self._starts, index) - 1
        return self._runs[run].start + index - self._starts[run]


def integer_variables(rule: Rule) -> list[int]:
    """The rule's Int variables that one of its edges computes or tests."""
    places = (place for edge in rule.edges if isinstance(edge.label, IntegerLabel) for place in edge.arguments)
    return [place for place in dict.fromkeys(places) if isinstance(place, int) and rule.variables[place] == INT]


def _probed(number: int, rule: Rule) -> Rule:
    probes = [Edge(Weigh(Argument(0), 1, Span(PROBE, number, v, number, v)), (v,)) for v in integer_variables(rule)]
    return rule._replace(edges=(*rule.edges, *probes)) if probes else rule


def _held_integers(interface: Interface, name: str, rows: InputRows) -> list[int]:
    [root] = [given.type for given in interface.inputs if given.name == name]
    shapes = node_variants(root, interface.datatypes)
    return [leaf for variant, *leaves in rows for leaf, domain in zip(leaves, shapes[variant].leaves) if domain == INT]


def _lengths(interface: Interface, inputs: Mapping[str, InputRows], held: Mapping[str, list[int]]) -> dict[str, int]:
    lengths: dict[str, int] = {}
    for given in interface.inputs:
        if given.derived:
            names = {length(number): value for number, value in enumerate(lengths.values())}
            left, right, divisor = given.derived
            lengths[given.name] = max(0, left.evaluate(names) * right.evaluate(names) // divisor)
        elif given.extreme:
            end, of = given.extreme
            lengths[given.name] = (min if end == "least" else max)(held.get(of) or [0])
        elif given.name not in inputs:
            lengths[given.name] = 0
        else:
            lengths[given.name] = held[given.name][0] if given.type == INT else len(inputs[given.name]) - 1
    return lengths


def numerals(pattern: Pattern, domain: Domain, datatypes: Datatypes) -> Iterator[int]:
    """The Ints that a pattern spells out."""
    if not isinstance(pattern, int):
        if domain == INT:
            yield pattern.case
        for field, part in zip(pattern.fields, field_domains(domain, pattern.case, datatypes)):
            yield from numerals(field, part, datatypes)
