"""Values as text, to and from their Python form.

    value = atom...      atom = word | "JSON string" | ( value, ... ) | [ value, ... ]

Reading needs no type: every word, numerals and `True` included, stays a string until `Types` gives it a meaning.
Neither direction recurses.
"""

from __future__ import annotations

import json
import re
from typing import Any

from perplc_ir.domains import Data, Domain, Integer, Open, field_domains
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import compose
from perplc_runtime.values.names import quote
from perplc_runtime.values.types import Applied, Types

STRING = r'"(?>(?:[^"\\]+|\\.)*)"'
TOKEN = rf'{STRING}|[^\s()\[\],"]+|\S'
CLOSERS = {"(": ")", "[": "]"}


def parse_value(text: str) -> Any:
    outer: list[tuple[str, list[Any], list[Any]]] = []
    closer = ""
    items: list[Any] = []
    atoms: list[Any] = []
    for token in map(re.Match.group, re.finditer(TOKEN, text)):
        if token in CLOSERS:
            outer.append((closer, items, atoms))
            closer, items, atoms = CLOSERS[token], [], []
        elif token == "," and closer and atoms:
            items.append(_applied(atoms))
            atoms = []
        elif token == closer:
            items += [_applied(atoms)] if atoms else []
            value = items if closer == "]" else items[0] if len(items) == 1 else tuple(items)
            closer, items, atoms = outer.pop()
            atoms.append(value)
        elif token in ',)]"':
            raise DataError(
                f'unexpected `{token}` in {quote(text)}; a name with punctuation goes in double quotes, as in ","'
            )
        else:
            atoms.append(parse_string(token) if token[0] == '"' else token)
    if closer:
        raise DataError(f"`{closer}` is missing at the end of {quote(text)}")
    if not atoms:
        raise DataError("expected a value, but found nothing")
    return _applied(atoms)


def parse_string(token: str) -> str:
    try:
        return str(json.loads(token))
    except ValueError:
        raise DataError(f"{quote(token)} is not a string with JSON escapes") from None


def _applied(atoms: list[Any]) -> Any:
    return atoms[0] if len(atoms) == 1 else Applied(atoms)


def show_value(value: Any, domain: Domain, types: Types) -> str:
    """The text of a value in the form in which `Types` makes it."""
    pieces: list[str] = []
    waiting: list[str | tuple[Any, Domain, bool]] = [(value, domain, False)]
    while waiting:
        if isinstance(item := waiting.pop(), str):
            pieces.append(item)
        else:
            waiting += reversed(_layer(*item, types))
    return "".join(pieces)


def _layer(value: Any, domain: Domain, is_field: bool, types: Types) -> list[str | tuple[Any, Domain, bool]]:
    if isinstance(domain, Open):
        return [show_name(value) if isinstance(value, str) else str(value)]
    if isinstance(domain, Integer):
        return [f"({value})" if is_field and value < 0 else str(value)]
    if chain := types.chain(domain):
        if chain.element is None:
            return [str(value)]
        return ["[", *_separated([(element, chain.element, False) for element in value]), "]"]
    case, fields = types.opener(domain)(value)
    parts = zip(fields, field_domains(domain, case, types.datatypes))
    if not isinstance(domain, Data):
        return ["(", *_separated([(*part, False) for part in parts]), ")"]
    words: list[str | tuple[Any, Domain, bool]] = [show_name(types.datatypes[domain.name][case].name)]
    for part in parts:
        words += [" ", (*part, True)]
    return ["(", *words, ")"] if is_field and len(words) > 1 else words


def _separated(items: list[tuple[Any, Domain, bool]]) -> list[str | tuple[Any, Domain, bool]]:
    pieces: list[str | tuple[Any, Domain, bool]] = []
    for item in items:
        pieces += [", ", item]
    return pieces[1:]


def show_name(name: str) -> str:
    """An identifier as it is, and any other name in quotes. What reading a file would alter or hide is escaped."""
    normal = compose(name) == name
    if normal and _is_identifier(name):
        return name
    return json.dumps(name, ensure_ascii=not (normal and name.isprintable()))


def _is_identifier(name: str) -> bool:
    return (name[:1].isalpha() or name[:1] == "_") and all(char.isalpha() or char in "0123456789_'" for char in name)
