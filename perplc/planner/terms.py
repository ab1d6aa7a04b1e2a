"""Substitute in terms, and bring them to a normal form.

In normal form no equation between positions is left that could be solved, nothing is read twice, no test is trivial,
and the variables are i0, ... (positions), s0, ... (symbols) and a0, ... (symbols read), in order of first use.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from perplc_ir.affine import HOLDS, INTEGER, OPERATIONS, Affine, Compute, Read, Test, length
from perplc_ir.plan import Access, Index, Term

WIDEST_TEST = 3
"""An Int that only tests use is replaced by its value, unless that would link more variables than this in one test."""


class Equalities:
    """Classes of equal symbol indices. A constant leads its class, or else one of the `preferred` names."""

    def __init__(self, preferred: Iterable[str] = ()) -> None:
        self.leaders: dict[Index, Index] = {}
        self.preferred = set(preferred)

    def find(self, index: Index) -> Index:
        leader = index
        while leader in self.leaders:
            leader = self.leaders[leader]
        while index != leader:
            self.leaders[index], index = leader, self.leaders[index]
        return leader

    def join(self, one: Index, other: Index) -> bool:
        """Make two indices equal; False if they cannot be."""
        one, other = self.find(one), self.find(other)
        if isinstance(other, int) or (isinstance(one, str) and other in self.preferred):
            one, other = other, one
        if isinstance(other, str) and one != other:
            self.leaders[other] = one
        return isinstance(other, str) or one == other


def as_affine(index: Index) -> Affine:
    return Affine((), index) if isinstance(index, int) else Affine.of(index)


def substitute(term: Term, values: Mapping[str, Affine]) -> Term:
    """Replace names wherever they are used. What declares them is left alone."""

    def index(old: Index) -> Index:
        if isinstance(old, int) or old not in values:
            return old
        return values[old].names[0] if values[old].terms else values[old].constant

    def access(old: Access) -> Access:
        positions = tuple(position.substitute(values) for position in old.positions)
        return Access(old.tensor, positions, tuple(map(index, old.symbols)), old.path)

    return replace(
        term,
        head=access(term.head),
        operands=tuple(map(access, term.operands)),
        reads=tuple(Read(read.name, read.input, read.column, read.at.substitute(values)) for read in term.reads),
        tests=tuple(Test(test.value.substitute(values), test.relation) for test in term.tests),
        computes=tuple(
            Compute(each.name, each.operator, each.left.substitute(values), each.right.substitute(values))
            for each in term.computes
        ),
        notes=tuple((path, k, value.substitute(values)) for path, k, value in term.notes),
    )


def bindings(term: Term) -> tuple[Read | Compute, ...]:
    return (*term.reads, *term.computes)


def declared_names(term: Term) -> list[str]:
    return [name for name, _ in term.positions + term.symbols] + [read.name for read in term.reads]


def rename(term: Term, names: Mapping[str, str]) -> Term:
    """Give a new name to every variable."""
    term = substitute(term, {old: Affine.of(new) for old, new in names.items()})
    return replace(
        term,
        symbols=tuple((names[name], size) for name, size in term.symbols),
        positions=tuple((names[name], number) for name, number in term.positions),
        reads=tuple(replace(read, name=names[read.name]) for read in term.reads),
        computes=tuple(replace(each, name=names[each.name]) for each in term.computes),
    )


def tidy(term: Term, equal: Iterable[tuple[Index, Index]] = ()) -> Term | None:
    """The normal form of a term in which some pairs of symbol indices are equal; None if it has no instance."""
    equalities = Equalities(read.name for read in term.reads)
    if not all(equalities.join(*pair) for pair in equal):
        return None
    if equalities.leaders:
        term = _identify_symbols(term, equalities)
    lengths = {length(number) for _, number in term.positions if number != INTEGER}
    while term.tests or term.reads or term.computes:
        count = len(term.positions) + len(term.reads) + len(term.computes)
        term = _merge_reads(_solve_sum(_solve_positions(_fold_computes(term))))
        if count == len(term.positions) + len(term.reads) + len(term.computes):
            break
    tests = _essential_tests(term, lengths)
    return None if tests is None else _renumber(term, tests)


def _identify_symbols(term: Term, equalities: Equalities) -> Term:
    values = {str(name): as_affine(equalities.find(name)) for name in list(equalities.leaders)}
    checks = [Test(Affine.of(read.name) - values[read.name], "==") for read in term.reads if read.name in values]
    read_names = {read.name for read in term.reads}
    free = {name: value for name, value in values.items() if name not in read_names}
    tests = [Test(test.value.substitute(free), test.relation) for test in term.tests]
    symbols = tuple(symbol for symbol in term.symbols if symbol[0] not in values)
    return replace(substitute(term, values), symbols=symbols, tests=(*tests, *checks))


def _fold_computes(term: Term) -> Term:
    """Restate as tests the operations that have become affine, and those that repeat another."""
    kept: dict[tuple[str, Affine, Affine], Compute] = {}
    tests = []
    for each in term.computes:
        result, left, right = Affine.of(each.name), each.left, each.right
        if each.operator != "*" and right == Affine():
            tests.append(Test(Affine((), -1)))
        elif not left.terms and not right.terms:
            tests.append(Test(result - OPERATIONS[each.operator](left.constant, right.constant), "=="))
        elif each.operator == "*" and not (left.terms and right.terms):
            tests.append(Test(result - (left * right.constant if left.terms else right * left.constant), "=="))
        elif (first := kept.setdefault((each.operator, left, right), each)) is not each:
            tests.append(Test(result - Affine.of(first.name), "=="))
    return replace(term, computes=tuple(kept.values()), tests=(*term.tests, *tests)) if tests else term


def _solvable(term: Term) -> set[str]:
    return dict(term.positions).keys() - {each.name for each in bindings(term)}


def _solution(equation: Affine, name: str) -> Affine:
    return Affine.of(name) - equation * equation.coefficient(name)


def _within_input(name: str, number: int) -> list[Test]:
    return [] if number == INTEGER else [Test(Affine.of(name)), Test(Affine.of(length(number)) - Affine.of(name))]


def _solve_positions(term: Term) -> Term:
    """Replace each position that is a constant away from another, or that depends on the lengths alone."""
    inputs, solvable = dict(term.positions), _solvable(term)
    solved: dict[str, Affine] = {}

    def resolve(value: Affine) -> Affine:
        while any(name in solved for name in value.names):
            value = value.substitute(solved)
        return value

    tests = []
    for test in term.tests:
        value = resolve(test.value)
        names = [name for name, c in value.terms if name in solvable and abs(c) == 1] if test.relation == "==" else []
        is_offset = sorted(c for _, c in value.terms) == [-1, 1]
        if names and (is_offset or sum(name in inputs for name in value.names) == 1):
            name = max(reversed(names), key=lambda name: inputs[name] != INTEGER)
            solved[name] = _solution(value, name)
            tests += _within_input(name, inputs[name])
        else:
            tests.append(test)
    if not solved:
        return term
    for name in reversed(solved):
        solved[name] = resolve(solved[name])
    positions = tuple(position for position in term.positions if position[0] not in solved)
    return substitute(replace(term, tests=tuple(tests), positions=positions), solved)


def _solve_sum(term: Term) -> Term:
    """Replace one position that is a sum of others. It may be in no access, whose positions stay simple."""
    inputs = dict(term.positions)
    equations = [test.value for test in term.tests if test.relation == "==" and len(test.value.terms) > 1]
    if not equations or INTEGER not in inputs.values():
        return term
    accessed = {name for access in (term.head, *term.operands) for value in access.positions for name in value.names}
    free = _solvable(term) - accessed
    uses: dict[str, list[Affine]] = {}
    for value in [test.value for test in term.tests] + [each.at for each in term.reads]:
        for name in value.names:
            uses.setdefault(name, []).append(value)

    def widest(values: Sequence[Affine], name: str, solution: Affine) -> int:
        return max(sum(other in inputs for other in value.substitute({name: solution}).names) for value in values)

    solutions = [(name, _solution(e, name)) for e in equations for name, c in e.terms if name in free and abs(c) == 1]
    options = [(widest(uses[name], name, value), name, value) for name, value in solutions]
    if not options or min(options)[0] > WIDEST_TEST:
        return term
    _, name, value = min(options)
    positions = tuple(position for position in term.positions if position[0] != name)
    tests = (*term.tests, *_within_input(name, inputs[name]))
    return substitute(replace(term, positions=positions, tests=tests), {name: value})


def _merge_reads(term: Term) -> Term:
    first: dict[tuple[int, int, Affine, bool], Read] = {}
    inputs = dict(term.positions)
    for read in term.reads:
        earlier = first.setdefault((read.input, read.column, read.at, read.name in inputs), read)
        if earlier is not read:
            reads = tuple(
                replace(other, name=earlier.name) if other.name == read.name else other
                for other in term.reads
                if other is not read
            )
            positions = tuple(p for p in term.positions if p[0] != read.name or read.name == earlier.name)
            return substitute(replace(term, reads=reads, positions=positions), {read.name: Affine.of(earlier.name)})
    return term


def _essential_tests(term: Term, lengths: set[str]) -> tuple[Test, ...] | None:
    """The tests that the variables' ranges and the other tests do not plainly imply; None if they plainly fail."""
    listed = {name: number for name, number in term.positions if number != INTEGER}
    ranges = {(Affine.of(length(number)) - Affine.of(name)).terms for name, number in listed.items()}
    natural = lengths | listed.keys()
    strongest: dict[tuple[tuple[str, int], ...], int] = {}
    fixed: dict[tuple[tuple[str, int], ...], int] = {}
    others = set()
    for test in term.tests:
        value = test.value
        if not value.terms:
            if not HOLDS[test.relation](value.constant, 0):
                return None
        elif test.relation == ">=":
            if value.constant < 0 or not (
                value.terms in ranges or all(c > 0 and name in natural for name, c in value.terms)
            ):
                strongest[value.terms] = min(value.constant, strongest.get(value.terms, value.constant))
        else:
            divisor = math.gcd(*(c for _, c in value.terms)) * (1 if value.terms[0][1] > 0 else -1)
            if value.constant % divisor:
                if test.relation == "==":
                    return None
                continue
            value = Affine(tuple((name, c // divisor) for name, c in value.terms), value.constant // divisor)
            if test.relation == "==" and fixed.setdefault(value.terms, value.constant) != value.constant:
                return None
            others.add(Test(value, test.relation))
    return (*(Test(Affine(terms, constant)) for terms, constant in strongest.items()), *others)


def _renumber(term: Term, tests: tuple[Test, ...]) -> Term:
    used: list[Index] = []
    for access in (term.head, *term.operands):
        used += [name for position in access.positions for name in position.names]
        used += access.symbols
    used += sorted(name for test in tests for name in test.value.names)
    inputs, sizes = dict(term.positions), dict(term.symbols)
    order = {name: rank for rank, name in enumerate(dict.fromkeys([*used, *inputs, *sizes]))}
    positions = sorted(term.positions, key=lambda position: order[position[0]])
    symbols = sorted(term.symbols, key=lambda symbol: order[symbol[0]])
    reads = sorted((read for read in term.reads if read.name in order), key=lambda read: order[read.name])
    names = {name: f"i{k}" for k, (name, _) in enumerate(positions)}
    names |= {name: f"s{k}" for k, (name, _) in enumerate(symbols)}
    names |= {read.name: f"a{k}" for k, read in enumerate(reads) if read.name not in inputs}
    term = replace(term, positions=tuple(positions), symbols=tuple(symbols), reads=tuple(reads), tests=tests)
    if any(old != new for old, new in names.items()):
        term = rename(term, names)
    if len(tests) < 2:
        return term
    return replace(term, tests=tuple(sorted(term.tests, key=lambda test: (test.relation, test.value))))
