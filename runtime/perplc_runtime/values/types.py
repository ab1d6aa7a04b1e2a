"""Values in Python, read and made by their types.

    Bool: True    tuple: ("A", False)    constructor: "A" or ("Binary", "NP", "VP")    list: any sequence    Nat, Int: 3

`Types.opener` takes one layer off a value, and everything else that reads values is built on it. A value's *code* is
the case number of each of its parts in preorder. It is flat, so it can be hashed however deep the value is, and codes
compare in canonical order. Nothing here recurses along a value of recursive type.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perplc_ir.domains import (
    BOOL,
    Data,
    Datatypes,
    Domain,
    Integer,
    Node,
    Open,
    Pattern,
    Product,
    case_fields,
    field_domains,
    is_enumeration,
    show_domain,
)
from perplc_ir.interface import is_recursive
from perplc_ir.nodes import NamedTuple
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.limits import INPUT_SIZE, RESULT_SIZE
from perplc_runtime.values.names import Booleans, Names, is_integer, natural, quote, suggestion

Code = tuple[int, ...]
Opener = Callable[[Any], tuple[int, Sequence[Any]]]
"""A value's case and fields."""
Splitter = Callable[[Any, list[Any]], int]
"""A value's variant. Its leaves go on the end of the list: an index for a symbol, and a recursive part as it is."""


class Applied(tuple[Any, ...]):
    """Words side by side in a text. In a list's place they may spell a constructor, which a plain tuple never does."""


class Chain(NamedTuple):
    """A list-shaped or Nat-shaped type: its two cases, and which field of `link` is the rest.

    `element` is the other field, or the tuple of the others if there are several (`spread`), or None for a Nat.
    """

    end: int
    link: int
    rest: int
    element: Domain | None
    spread: bool


class _Rest(NamedTuple):
    """A sequence from some element on, without a copy."""

    elements: Sequence[Any]
    start: int


class Types:
    """A program's datatypes, together with the values of its open types."""

    def __init__(self, datatypes: Datatypes, open_types: Mapping[str, Names]) -> None:
        self.datatypes = datatypes
        self.open_types = open_types
        self.sizes = {name: names.size for name, names in open_types.items()}
        self._openers: dict[Domain, Opener] = {}
        self._enumerations: dict[Domain, Names | None] = {BOOL: Booleans()}
        self._chains: dict[Domain, Chain | None] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Types, (self.datatypes, self.open_types)

    def names(self, domain: Domain) -> Names | None:
        """The values of an open type, or of a datatype none of whose constructors has a field."""
        if isinstance(domain, Open):
            return self.open_types[domain.name]
        if isinstance(domain, Data) and domain not in self._enumerations:
            cases = self.datatypes[domain.name]
            plain = not any(case.fields for case in cases)
            self._enumerations[domain] = Names(domain.name, [case.name for case in cases]) if plain else None
        return self._enumerations.get(domain)

    def chain(self, domain: Domain) -> Chain | None:
        if domain not in self._chains:
            self._chains[domain] = _chain(domain, self.datatypes)
        return self._chains[domain]

    def opener(self, domain: Domain) -> Opener:
        if domain not in self._openers:
            if (names := self.names(domain)) is not None:
                self._openers[domain] = lambda value: (names.find(value), ())
            elif isinstance(domain, Integer):
                self._openers[domain] = lambda value: (as_int(value), ())
            elif isinstance(domain, Product):
                self._openers[domain] = lambda value: (0, _components(value, domain))
            else:
                assert isinstance(domain, Data)
                by_name, chain = _constructor_opener(domain, self.datatypes), self.chain(domain)
                self._openers[domain] = _chain_opener(domain, chain, by_name, self.datatypes) if chain else by_name
        return self._openers[domain]

    def splitter(self, domain: Domain) -> Splitter:
        """Variants are numbered as in `domains.variants`, with the recursive fields cut."""
        return self._splitter(domain)[0]

    def _splitter(self, domain: Domain) -> tuple[Splitter, int]:
        is_listed = isinstance(domain, Data) and is_enumeration(self.datatypes[domain.name])
        if is_listed or isinstance(domain, Open | Integer):
            names = self.names(domain)
            find = as_int if names is None else names.find

            def split_leaf(value: Any, leaves: list[Any]) -> int:
                leaves.append(find(value))
                return 0

            return split_leaf, 1
        opener, count = self.opener(domain), 0
        cases = []
        for fields in case_fields(domain, self.datatypes):
            parts = [(_keep, 1) if is_recursive(field, self.datatypes) else self._splitter(field) for field in fields]
            cases.append((count, parts))
            count += math.prod(variants for _, variants in parts)

        def split(value: Any, leaves: list[Any]) -> int:
            case, fields = opener(value)
            first, parts = cases[case]
            variant = 0
            for (split_field, variants), field in zip(parts, fields):
                variant = variant * variants + split_field(field, leaves)
            return first + variant

        return split, count

    def node(self, value: Any, domain: Domain) -> Node:
        """A value of a finite type."""
        case, fields = self.opener(domain)(value)
        return Node(case, tuple(map(self.node, fields, field_domains(domain, case, self.datatypes))))

    def from_node(self, node: Pattern, domain: Domain) -> Any:
        """The inverse of `node`."""
        assert isinstance(node, Node)
        domains = field_domains(domain, node.case, self.datatypes)
        return self._make(domain, node.case, list(map(self.from_node, node.fields, domains)))

    def code(self, value: Any, domain: Domain) -> Code:
        code, limit = [], RESULT_SIZE.value
        waiting = [(value, domain)]
        while waiting:
            value, domain = waiting.pop()
            case, fields = self.opener(domain)(value)
            code.append(case)
            waiting += reversed(list(zip(fields, field_domains(domain, case, self.datatypes))))
            if len(code) > limit:
                RESULT_SIZE.check(len(code), "the parts of this value are at least")
        return tuple(code)

    def from_code(self, code: Code, domain: Domain) -> Any:
        domains, waiting = [], [domain]
        for case in code:
            domains.append(waiting.pop())
            waiting += reversed(field_domains(domains[-1], case, self.datatypes))
        # A list under construction is a Python list in reverse, so that each link costs one append.
        made: list[Any] = []
        for case, part in zip(reversed(code), reversed(domains)):
            chain = self.chain(part)
            fields = [made.pop() for _ in field_domains(part, case, self.datatypes)]
            if chain is None:
                made.append(self._make(part, case, [*map(_finished, fields)]))
            elif chain.element is None:
                made.append(fields[0] + 1 if fields else 0)
            elif case == chain.end:
                made.append([])
            else:
                made.append(fields.pop(chain.rest))
                made[-1].append(tuple(map(_finished, fields)) if chain.spread else _finished(fields[0]))
        return _finished(made[0])

    def _make(self, domain: Domain, case: int, fields: list[Any]) -> Any:
        if (names := self.names(domain)) is not None:
            return names.value(case)
        if not isinstance(domain, Data):
            return case if isinstance(domain, Integer) else tuple(fields)
        name = self.datatypes[domain.name][case].name
        return (name, *fields) if fields else name


def is_sequence(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, tuple | list | Sequence) and not isinstance(value, str)


def as_array(value: Any) -> NDArray[Any]:
    """An input that has `__array__`, such as a tensor or a `Series`."""
    if hasattr(value, "mask") and np.ma.is_masked(value):
        raise DataError("the array has masked elements; give `array.compressed()` or `array.filled(index)`")
    try:
        return np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise DataError(f"{quote(value)} cannot be read as an array: {error}") from None


def spelled_letters(value: Any) -> str | None:
    """The text of bytes, or of one of Biopython's sequences or records. None for any other value."""
    if isinstance(value, bytes | bytearray):
        return value.decode(errors="replace")
    if not any(kind.__module__ in ("Bio.Seq", "Bio.SeqRecord") for kind in type(value).__mro__):
        return None
    try:
        return bytes(getattr(value, "seq", value)).decode(errors="replace")
    except (ValueError, TypeError):
        raise DataError("the sequence's letters are not defined") from None


def _keep(value: Any, leaves: list[Any]) -> int:
    leaves.append(value)
    return 0


def _finished(value: Any) -> Any:
    return tuple(reversed(value)) if isinstance(value, list) else value


def _chain(domain: Domain, datatypes: Datatypes) -> Chain | None:
    cases = datatypes[domain.name] if isinstance(domain, Data) else ()
    if len(cases) != 2:
        return None
    end, link = (1, 0) if cases[0].fields else (0, 1)
    fields = cases[link].fields
    if cases[end].fields or fields.count(domain) != 1:
        return None
    others = tuple(field for field in fields if field != domain)
    element = Product(others) if len(others) > 1 else others[0] if others else None
    return Chain(end, link, fields.index(domain), element, len(others) > 1)


def _components(value: Any, domain: Product) -> Sequence[Any]:
    if (type(value) is tuple or is_sequence(value)) and len(value) == len(domain.fields):
        return value  # type: ignore[no-any-return]
    raise DataError(f"expected a tuple of type {show_domain(domain)}, but found {quote(value)}")


def _constructor_opener(domain: Data, datatypes: Datatypes) -> Opener:
    cases = datatypes[domain.name]
    known = {case.name: (number, len(case.fields)) for number, case in enumerate(cases)}

    def open_constructor(value: Any) -> tuple[int, Sequence[Any]]:
        name, fields = (value[0], value[1:]) if isinstance(value, tuple | list) and value else (value, ())
        if not isinstance(name, str) or name not in known:
            raise DataError(f"{quote(name)} is not a constructor of {domain.name}{suggestion(name, list(known))}")
        case, count = known[name]
        if len(fields) != count:
            raise DataError(f"`{name}` takes {count} field{'s' * (count != 1)}, but has {len(fields)}")
        return case, fields

    return open_constructor


def _chain_opener(domain: Data, chain: Chain, by_name: Opener, datatypes: Datatypes) -> Opener:
    link_name = datatypes[domain.name][chain.link].name

    def open_natural(value: Any) -> tuple[int, Sequence[Any]]:
        number = value.start if type(value) is _Rest else as_natural(value)
        if number is None:
            if isinstance(value, str | tuple | list):
                return by_name(value)
            raise DataError(f"a value of {domain.name} is an integer from 0, not {quote(value)}")
        return (chain.link, (_Rest((), number - 1),)) if number else (chain.end, ())

    def open_list(value: Any) -> tuple[int, Sequence[Any]]:
        if type(value) is _Rest:
            elements, start = value
        elif isinstance(value, str) or (isinstance(value, Applied) and value[0] == link_name):
            return by_name(value)
        elif is_sequence(value):
            elements, start = value, 0
        else:
            raise DataError(f"a value of {domain.name} is a sequence, not {quote(value)}")
        if start == len(elements):
            return chain.end, ()
        element = elements[start]
        fields = list(_components(element, chain.element)) if chain.spread else [element]  # type: ignore[arg-type]
        fields.insert(chain.rest, _Rest(elements, start + 1))
        return chain.link, fields

    return open_natural if chain.element is None else open_list


def as_int(value: Any) -> int:
    """An `Int`, from an integer, an array or a tensor that is just one, or a numeral."""
    number = value
    if isinstance(value, str):
        text = value.strip()
        number = natural(text.removeprefix("-"))
        number = -number if number and text[0] == "-" else number
    elif getattr(value, "ndim", None) == 0:
        number = as_array(value).item()
    if not is_integer(number):
        raise DataError(f"an Int is a whole number, not {quote(value)}")
    if not -(2**63) <= number < 2**63:
        raise DataError(f"an Int must fit in 64 bits, which {quote(number)} does not")
    return int(number)


def as_natural(value: Any) -> int | None:
    """The number that a value of a Nat-shaped type is, unless it is spelled with constructors."""
    number = natural(value) if isinstance(value, str) else int(value) if is_integer(value) and value >= 0 else None
    if number is not None:
        INPUT_SIZE.check(number, "this number takes")
    return number
