"""Which domain each axis of a dense table stands for, and what the table's shape says about the sizes of types.

A table has an axis for each argument and one for the result. A tuple may instead have an axis for each of its fields,
so `()` may have none. Canonical order is row-major, so all these forms hold the same numbers in the same order.
"""

from __future__ import annotations

import bisect
import functools
from collections.abc import Iterator, Mapping, Sequence

from perplc_ir.domains import Datatypes, Domain, Open, Product, domain_size, show_domain, variants
from perplc_ir.interface import Parameter
from perplc_ir.plan import is_fin
from perplc_runtime.support.errors import DataError

Axes = tuple[Domain, ...]


def signature(parameter: Parameter) -> str:
    return f"`{parameter.name}` : {' -> '.join(map(show_domain, parameter.domains))}"


def open_types_in(domains: Sequence[Domain], datatypes: Datatypes) -> list[str]:
    """`Fin` types are among them."""
    leaves = (leaf for domain in domains for part in variants(domain, datatypes) for leaf in part.leaves)
    return list(dict.fromkeys(leaf.name for leaf in leaves if isinstance(leaf, Open)))


def open_types_of(parameter: Parameter, datatypes: Datatypes) -> list[str]:
    return open_types_in(parameter.domains, datatypes)


def forms(parameter: Parameter, shape: tuple[int, ...]) -> tuple[Axes, ...]:
    """The ways in which the table can have so many axes, the usual one first."""
    if found := _all_forms(parameter.domains, len(shape)):
        return found
    usual, has_tuple = len(parameter.domains), any(isinstance(domain, Product) for domain in parameter.domains)
    raise DataError(
        f"the table for {signature(parameter)} must have {usual} ax{'i' if usual == 1 else 'e'}s (one for each "
        f"argument, then one for the result), but has shape {shape}"
        + "; a tuple may instead have an axis for each field, and `()` none"
        * has_tuple
    )


@functools.lru_cache(256)
def _all_forms(domains: Axes, count: int) -> tuple[Axes, ...]:
    return tuple(dict.fromkeys(_forms(domains, count)))


def _forms(domains: Axes, count: int) -> Iterator[Axes]:
    waiting: list[tuple[Axes, Axes]] = [((), domains)]
    seen = set()
    while waiting:
        done, rest = state = waiting.pop()
        if len(done) > count or state in seen:
            continue
        seen.add(state)
        if rest:
            waiting += [(done, rest[0].fields + rest[1:])] if isinstance(rest[0], Product) else []
            waiting.append(((*done, rest[0]), rest[1:]))
        elif len(done) == count:
            yield done


def fitting_forms(
    parameter: Parameter, shape: Sequence[int], datatypes: Datatypes, sizes: Mapping[str, int]
) -> list[Axes]:
    """The forms that agree with this shape as far as the sizes are known; failing those, the first form."""
    options = forms(parameter, tuple(shape))
    if len(options) == 1:
        return list(options)

    def fits(domain: Domain, length: int) -> bool:
        is_known = all(name in sizes for name in open_types_in([domain], datatypes))
        return not is_known or domain_size(domain, datatypes, sizes) == length

    return [axes for axes in options if all(map(fits, axes, shape))] or [options[0]]


def axes_of(parameter: Parameter, shape: Sequence[int], datatypes: Datatypes, sizes: Mapping[str, int]) -> Axes:
    """The form that fits and says most about the sizes that are not known: it has them on axes of their own."""

    def vagueness(axes: Axes) -> int:
        unknown = [[name for name in open_types_in([domain], datatypes) if name not in sizes] for domain in axes]
        return sum(len(names) > 1 for names in unknown)

    options = fitting_forms(parameter, shape, datatypes, sizes)
    return options[0] if len(options) == 1 else min(options, key=vagueness)


def implied_sizes(axes: Sequence[tuple[Domain, int]], datatypes: Datatypes, sizes: Mapping[str, int]) -> dict[str, int]:
    """More sizes, from axes and their lengths. An axis fixes the size of one open type once its others are known."""
    found: dict[str, int] = {}
    named = [(domain, length, open_types_in([domain], datatypes)) for domain, length in axes]
    while True:
        before = len(found)
        for domain, length, names in named:
            if len(unknown := [name for name in names if name not in sizes and name not in found]) == 1:
                found[unknown[0]] = _least_size(unknown[0], domain, length, datatypes, {**sizes, **found})
        if len(found) == before:
            return found


def _least_size(name: str, domain: Domain, length: int, datatypes: Datatypes, sizes: Mapping[str, int]) -> int:
    if isinstance(domain, Open):
        return length
    return bisect.bisect_left(range(length), length, key=lambda n: domain_size(domain, datatypes, {**sizes, name: n}))


def checked_axes(
    parameter: Parameter, shape: tuple[int, ...], datatypes: Datatypes, sizes: Mapping[str, int]
) -> tuple[Axes, dict[str, int]]:
    """The form of a table whose open types are all known, and the size that it has for each of its `Fin` types."""
    names = open_types_of(parameter, datatypes)
    known = {name: sizes[name] for name in names if not is_fin(name)}
    axes = axes_of(parameter, shape, datatypes, known)
    indices = implied_sizes(list(zip(axes, shape)), datatypes, known)
    if len(known) + len(indices) < len(names):
        raise DataError(f"the table for {signature(parameter)} needs an axis for each `Fin`, but has shape {shape}")
    if shape != (needed := tuple(domain_size(domain, datatypes, known | indices) for domain in axes)):
        reasons = " and ".join(f"{name} has {size:,}" for name, size in known.items())
        reason = f", since {reasons} values" if known else ""
        raise DataError(f"the table for {signature(parameter)} has shape {shape}, but needs {needed}{reason}")
    return axes, indices
