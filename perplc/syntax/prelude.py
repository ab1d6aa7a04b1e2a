"""The prelude's declarations, each parsed only when a program asks for it."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping
from pathlib import Path

from perplc.syntax.parser import parse_file
from perplc_ir import ast

FILE = "<prelude>"
TEXT = Path(__file__).with_name("prelude.ppl").read_text(encoding="utf-8")

_DECLARATION = re.compile(r"^(define|data|type) (\w+).*(?:\n .*)*", re.MULTILINE)


def _index() -> tuple[Mapping[str, re.Match[str]], Mapping[str, re.Match[str]]]:
    types: dict[str, re.Match[str]] = {}
    values: dict[str, re.Match[str]] = {}
    for found in _DECLARATION.finditer(TEXT):
        (values if found[1] == "define" else types)[found[2]] = found
        if found[1] == "data":
            values.update(dict.fromkeys(re.findall(r"[=|] (\w+)", found[0]), found))
    return types, values


TYPES, VALUES = _index()
"""Where each name of the two namespaces is declared."""


@functools.cache
def declaration(place: re.Match[str]) -> ast.Declaration:
    (parsed,) = parse_file("\n" * TEXT.count("\n", 0, place.start()) + place[0], FILE).declarations
    assert not isinstance(parsed, ast.Import)
    return parsed
