"""The least solution of equations between tables: a recursive static group, or a knot at one level.

In general the equations are *grounded*, into a monomial for each product of single weights, and go to the solver. Dense
tables have too many monomials for that to be quick, so large systems are first iterated as whole tables. That is
accepted only if it soon stops changing in every entry, relative to that entry, which bounds the rest of the series too.
Failing that, a few steps of Newton's method on whole tables may solve them, which leaves only the nearly critical.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from perplc_ir.affine import Test
from perplc_ir.graphs import productive
from perplc_ir.nodes import NamedTuple
from perplc_ir.plan import Index
from perplc_runtime.solver import Monomials, iteration
from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import Arithmetic, concatenate
from perplc_runtime.static.contraction import Factor, contract, factor
from perplc_runtime.support.errors import NumericError
from perplc_runtime.support.limits import check_memory
from perplc_runtime.weights.table import Integers, Table

CONVERGED = 2.0**-50
"""The relative change at which iterating stops."""

MONOMIALS_PER_ROUND = 8
"""The solver takes about as long over this many monomials as one product of small tables does."""

MOST_ROUNDS = 2000
MOST_SUPPORT_ROUNDS = 64
"""A support that is still growing after this many rounds is a long chain, which the solver follows in linear time."""

MOST_MONOMIALS = 10**7
FEW_PER_VARIABLE = 16
"""With no more monomials than this for each variable, the solver's own rounds are much quicker than those on tables."""

MOST_NEWTON_STEPS = 16
"""Newton's method takes a step for each halving of the margin, so these reach only well-conditioned solutions."""

Shapes = Mapping[int, tuple[int, ...]]


class Reference(NamedTuple):
    tensor: int
    indices: tuple[Index, ...]


class Product(NamedTuple):
    """`head += factors * unknowns`, at all values of the names in `sizes` that pass the tests."""

    head: Reference
    factors: tuple[Factor, ...]
    unknowns: tuple[Reference, ...]
    sizes: Mapping[str, int]
    tests: tuple[Test, ...] = ()


def read(table: Table, indices: Sequence[Index]) -> Factor:
    return factor(algebra.names_of(indices), algebra.select(table, indices))


def constant_term(tensor: int, table: Table) -> Product:
    names = tuple(f"#{axis}" for axis in range(len(table.shape)))
    return Product(Reference(tensor, names), (factor(names, table),), (), dict(zip(names, table.shape)))


def least_tables(shapes: Shapes, products: Sequence[Product], arithmetic: Arithmetic) -> dict[int, Table]:
    products = _productive(products)
    constant = [product for product in products if not product.unknowns]
    recursive = [product for product in products if product.unknowns]
    base = _apply(shapes, constant, {}, {}, arithmetic)
    if not recursive:
        return base
    monomials = sum(map(_most_monomials, recursive))
    rounds = min(monomials // (MONOMIALS_PER_ROUND * len(recursive)), MOST_ROUNDS)
    if rounds < 32:
        return _ground(shapes, recursive, base, None, arithmetic)
    variables = sum(map(math.prod, shapes.values()))
    if variables >= iteration.FEWEST_VARIABLES and monomials <= min(FEW_PER_VARIABLE * variables, MOST_MONOMIALS):
        rounds = min(rounds, MOST_SUPPORT_ROUNDS)
    if arithmetic.rounds:
        # Iterating a divergent system may leave the range of exponents, and the solver does not.
        with contextlib.suppress(NumericError):
            if (found := _iterate(shapes, recursive, base, rounds, arithmetic)) is not None:
                return found
            if _suits_newton(shapes, recursive, monomials, arithmetic) and (
                found := _newton(shapes, recursive, base, arithmetic)
            ):
                return found
    supports = _supports(shapes, recursive, base, monomials <= MOST_MONOMIALS, arithmetic)
    return _ground(shapes, recursive, base, supports, arithmetic)


def _productive(products: Sequence[Product]) -> list[Product]:
    """The products with no table that is sure to be all zero."""
    products = [product for product in products if all(part.filled for part in product.factors)]
    rules = [(product.head.tensor, [unknown.tensor for unknown in product.unknowns]) for product in products]
    return [products[number] for number in sorted(productive(rules))]


def _contracted(
    product: Product, values: Mapping[int, Table] | None, names: tuple[str, ...], arithmetic: Arithmetic
) -> Table:
    unknowns = [] if values is None else [read(values[tensor], indices) for tensor, indices in product.unknowns]
    return contract([*product.factors, *unknowns], names, product.sizes, arithmetic, product.tests)


def _apply(
    shapes: Shapes,
    products: Sequence[Product],
    base: Mapping[int, Table],
    values: Mapping[int, Table],
    arithmetic: Arithmetic,
) -> dict[int, Table]:
    """`base` plus the products, with `values` for the unknowns."""
    parts = {tensor: [base[tensor]] if base else [] for tensor in shapes}
    for product in products:
        tensor, indices = product.head
        table = _contracted(product, values, algebra.names_of(indices), arithmetic)
        parts[tensor].append(algebra.place(table, indices, shapes[tensor]))
    return {tensor: algebra.total(shapes[tensor], tables, arithmetic) for tensor, tables in parts.items()}


def _iterate(
    shapes: Shapes, products: Sequence[Product], base: dict[int, Table], rounds: int, arithmetic: Arithmetic
) -> dict[int, Table] | None:
    """Iterate from `base`, and give up as soon as the rate of convergence shows that `rounds` will not be enough."""
    values, changes = base, list[float]()
    for done in range(rounds):
        before, values = values, _apply(shapes, products, base, values, arithmetic)
        change = max(algebra.growth(before[tensor], values[tensor], arithmetic) for tensor in shapes)
        if change <= CONVERGED:
            return values
        if change < math.inf:
            changes.append(change)
        elif done >= MOST_SUPPORT_ROUNDS:
            return None
        if len(changes) > 16 and change * min(change / changes[-9], 1.0) ** ((rounds - done) / 8) > CONVERGED:
            return None
    return None


def _suits_newton(shapes: Shapes, products: Sequence[Product], monomials: int, arithmetic: Arithmetic) -> bool:
    """Whether the equations are a sum that has far more monomials than its Jacobian has entries."""
    variables = sum(map(math.prod, shapes.values()))
    is_nonlinear = any(len(product.unknowns) > 1 for product in products)
    return arithmetic.plus is np.add and is_nonlinear and monomials > 8 * variables**2


def _newton(
    shapes: Shapes, products: Sequence[Product], base: dict[int, Table], arithmetic: Arithmetic
) -> dict[int, Table] | None:
    """Each step is the least solution of `step = residual + Jacobian * step`, a linear system of the same kind."""
    values = base
    for _ in range(MOST_NEWTON_STEPS):
        linear = []
        for tensor, table in _apply(shapes, products, base, values, arithmetic).items():
            residual = arithmetic.surplus(algebra.weights(table.dense()), algebra.weights(values[tensor].dense()))
            linear.append(constant_term(tensor, Table(table.shape, *residual)))
        for product in products:
            known = tuple(read(values[tensor], indices) for tensor, indices in product.unknowns)
            linear += [
                product._replace(factors=product.factors + known[:k] + known[k + 1 :], unknowns=(unknown,))
                for k, unknown in enumerate(product.unknowns)
            ]
        step = least_tables(shapes, [_merged(product, arithmetic) for product in linear], arithmetic)
        before, values = values, {t: algebra.total(shapes[t], [values[t], step[t]], arithmetic) for t in shapes}
        if all(algebra.growth(before[tensor], values[tensor], arithmetic) <= 2.0**-40 for tensor in shapes):
            return values
    return None


def _merged(product: Product, arithmetic: Arithmetic) -> Product:
    """The product with one factor."""
    names = _open_names(product)
    merged = factor(names, _contracted(product, None, names, arithmetic))
    return Product(product.head, (merged,), product.unknowns, {name: product.sizes[name] for name in names})


def _supports(
    shapes: Shapes, products: Sequence[Product], base: dict[int, Table], optional: bool, arithmetic: Arithmetic
) -> dict[int, Table] | None:
    """1 at each entry of the solution that is not zero; or None, if that is `optional` and slow to find."""
    values, filled = base, -1
    for done in itertools.count():
        values = {tensor: algebra.pattern(table, arithmetic) for tensor, table in values.items()}
        before, filled = filled, sum(table.count_nonzero() for table in values.values())
        if filled == before:
            return values
        if optional and done >= MOST_SUPPORT_ROUNDS:
            break
        values = _apply(shapes, products, base, values, arithmetic)
    return None


def _open_names(product: Product) -> tuple[str, ...]:
    return algebra.names_of([index for _, indices in (product.head, *product.unknowns) for index in indices])


def _most_monomials(product: Product) -> int:
    names = _open_names(product)
    free = set(names).difference(*(part.names for part in product.factors))
    joined = math.prod(part.filled for part in product.factors) * math.prod(product.sizes[name] for name in free)
    return min(joined, math.prod(product.sizes[name] for name in names))


def _ground(
    shapes: Shapes,
    products: Sequence[Product],
    base: Mapping[int, Table],
    supports: Mapping[int, Table] | None,
    arithmetic: Arithmetic,
) -> dict[int, Table]:
    """Solve entry by entry. A *mention* is the entries of one tensor that one place in a product ranges over."""
    mentions: dict[int, list[Integers]] = {tensor: [] for tensor in shapes}
    blocks = []
    for tensor, table in base.items():
        coordinates, coefficients = algebra.entries(table)
        mentions[tensor].append(coordinates)
        blocks.append((coefficients, [tensor]))
    for product in products:
        names, references = _open_names(product), (product.head, *product.unknowns)
        table = _contracted(product, supports, names, arithmetic)
        check_memory(128 * len(references) * table.count_nonzero(), "solving a recursion")
        coordinates, coefficients = algebra.entries(table)
        for tensor, indices in references:
            mentions[tensor].append(algebra.spread(coordinates, names, indices))
        blocks.append((coefficients, [tensor for tensor, _ in references]))

    places, numbers, count = {}, {}, 0
    for tensor, parts in mentions.items():
        coordinates, variables = algebra.distinct(np.concatenate(parts), shapes[tensor])
        places[tensor] = coordinates, slice(count, count + len(coordinates))
        numbers[tensor] = iter(np.split(variables + count, np.cumsum([len(part) for part in parts[:-1]], dtype=int)))
        count += len(coordinates)
    rows = [np.stack([next(numbers[tensor]) for tensor in tensors], axis=1) for _, tensors in blocks]
    degrees = np.repeat([0] + [row.shape[1] - 1 for row in rows], [1] + [len(row) for row in rows])
    mantissas, exponents = concatenate([coefficients for coefficients, _ in blocks])
    system = Monomials(
        count,
        np.concatenate([row[:, 0] for row in rows]),
        degrees.cumsum(),
        np.concatenate([row[:, 1:].reshape(-1) for row in rows]),
        mantissas,
        np.zeros(len(mantissas), np.int64) + exponents,
    )
    solution = arithmetic.solve(system, np.repeat(list(places), [len(found) for found, _ in places.values()]))
    return {
        tensor: Table(shapes[tensor], *arithmetic.settle(*solution.take(variables)), coordinates).sparse()
        for tensor, (coordinates, variables) in places.items()
    }
