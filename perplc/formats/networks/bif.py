"""Read a Bayesian network in BIF, the Bayesian Interchange Format.

By the specification commas are optional, a property runs to its semicolon, and text between blocks is ignored. pgmpy
also writes names with spaces and punctuation and no quotes, so lists of names are split by what is known of them.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from perplc.formats.networks import names
from perplc.formats.networks.builder import NetworkBuilder
from perplc.formats.networks.network import Network
from perplc.formats.networks.scanner import QUOTED, Scanner, Syntax
from perplc.formats.places import Place
from perplc.support.wording import counted
from perplc_runtime.values.names import quote
from perplc_runtime.weights.table import Floats

COMMENT = r"(?<!:)//.*|/\*[\s\S]*?(?:\*/|\Z)"
SYNTAX = Syntax(rf"""{QUOTED}|(?:[^\s{{}}()\[\];|,"/]|/(?![/*]))+|[^\s,]""", COMMENT, r"[\s,]")

GAP = rf"(?>(?:\s|{COMMENT})*)"
NAME = rf"(?:{QUOTED}|(?!{COMMENT}|\bvariable\s)[^{{}};\n]){{,1000}}+"
BLOCK = re.compile(
    rf"""{COMMENT}
    | ^[ \t]* (?P<first> network | variable )\b (?= {GAP} {NAME} {GAP} \{{ )
    | \b(?P<later> network | variable )\b (?= {GAP} {NAME} {GAP} \{{ {GAP} (?: type | property | \}} ) )
    | \b(?P<table> probability ) (?= {GAP} \( (?: (?! \bprobability\s*\( ) [^{{}};] )*? \) {GAP} \{{ )
    | (?P<stray> \{{ {GAP} (?: type\s+discrete | (?:table|default)\s+[\d.] | \( [^(){{}}]* \) \s* [\d.] ) )""",
    re.VERBOSE | re.IGNORECASE | re.MULTILINE,
)
"""The start of a block, or else the body of one whose start is misspelled, which must not be ignored as free text."""

END_OF_STATES = rf"\}}(?={GAP}(?:[;}}]|(?i:property)\b))"
END_OF_ROW = rf"\)(?=(?>(?:{COMMENT}|[^();])*)(?:;|\Z))"
LONG_STRING = re.compile(r'[^";]*"[^"{}]*"\s*;')


def read_bif(text: str, file: str) -> Network:
    scanner, builder = Scanner(text, file, SYNTAX), NetworkBuilder()
    tables = []
    for keyword in _blocks(scanner):
        if keyword == "variable":
            _variable(scanner, builder)
            continue
        # A table may come before the variables that it is over, so it is read at the end.
        if keyword == "probability":
            tables.append(scanner.position)
        scanner.until(r"\{", "`{`")
        _skip_block(scanner)
    for scanner.position in tables:
        _table(scanner, builder)
    return builder.finished(Place(file, text, 0, 0))


def _blocks(scanner: Scanner) -> Iterator[str]:
    """Move past the keyword of each block in turn."""
    while found := BLOCK.search(scanner.text, scanner.position):
        if found["stray"]:
            place = Place(scanner.file, scanner.text, found.start(), found.start() + 1)
            raise place.fault("expected `variable NAME` or `probability ( CHILD | PARENTS )` before this block")
        scanner.position = found.start(found.lastgroup) if found.lastgroup else found.end()
        if found.lastgroup:
            yield scanner.take("a block").lower()


def _statement(scanner: Scanner, *choices: str) -> str:
    """The first token of the next statement that is not a property."""
    while scanner.peek().lower() == "property":
        _skip_property(scanner)
    return scanner.expect(*choices)


def _skip_property(scanner: Scanner) -> None:
    scanner.take("`property`")
    # Its text is free, so `//` starts no comment there.
    found = LONG_STRING.match(scanner.text, scanner.position)
    found = found or re.compile(rf"(?>(?:{QUOTED}|[^;])*);").match(scanner.text, scanner.position)
    if not found:
        raise scanner.fault("this property has no `;` at its end")
    scanner.position = found.end()


def _skip_block(scanner: Scanner) -> None:
    while scanner.peek() != "}":
        if scanner.peek().lower() == "property":
            _skip_property(scanner)
        else:
            scanner.until(r";|(?=\})", "`}`")
    scanner.take("`}`")


def _variable(scanner: Scanner, builder: NetworkBuilder) -> None:
    name, place = names.unquoted(scanner.until(r"\{", "`{`")), scanner.place
    _statement(scanner, "type")
    scanner.expect("discrete")
    scanner.expect("[")
    count = scanner.natural("the number of states")
    scanner.expect("]")
    scanner.expect("{")
    states = names.counted_names(scanner.until(END_OF_STATES, "the states and `};`"), count)
    if len(states) != count:
        raise scanner.fault(f"the variable has {counted(count, 'state')}, and lists {len(states)}")
    builder.add_variable(name, states, place)
    while _statement(scanner, ";", "}") == ";":
        pass


def _table(scanner: Scanner, builder: NetworkBuilder) -> None:
    scanner.expect("(")
    heading, place = scanner.until(rf"\)(?={GAP}\{{)", "`) {`"), scanner.place
    sides = re.findall(rf"(?:{QUOTED}|[^|])+", heading)
    scope = [name for side in sides for name in names.variables(side, builder.states, place)]
    if not scope:
        raise place.fault("expected a variable")
    child, *parents = scope
    shape = builder.shape(child, parents, place)
    scanner.expect("{")
    table, given, default = np.zeros(shape), np.zeros(shape[:-1], bool), None
    while (keyword := _statement(scanner, "(", "table", "default", "}")) != "}":
        if keyword == "default":
            default = _weights(scanner, shape[-1])
            continue
        row = _row(scanner, parents, builder) if keyword == "(" else ()
        if given[row].any():
            raise scanner.fault(f"a duplicate row in the table for {quote(child)}. Keep one of them")
        given[row] = True
        if row:
            table[row] = _weights(scanner, shape[-1])
        else:
            # In a whole table the child varies slowest.
            table[...] = np.moveaxis(_weights(scanner, table.size).reshape(shape[-1], *shape[:-1]), 0, -1)
    if not given.all():
        if default is None:
            missing = ", ".join(builder.states[name][index] for name, index in zip(parents, np.argwhere(~given)[0]))
            raise scanner.fault(f"the table for {quote(child)} has no row for ({missing})")
        table[~given] = default
    builder.add_table(child, parents, table, place)


def _row(scanner: Scanner, parents: Sequence[str], builder: NetworkBuilder) -> tuple[int, ...]:
    text = scanner.until(END_OF_ROW, "`)`, weights and `;`")
    states = names.parent_states(text, parents, builder.states, scanner.place)
    return tuple(builder.states[parent].index(state) for parent, state in zip(parents, states))


def _weights(scanner: Scanner, count: int) -> Floats:
    weights = scanner.weights(count)
    if scanner.take("`;`") != ";":
        raise scanner.fault(f"expected `;` after {counted(count, 'weight')}")
    return weights
