"""Read one profile from a file in HMMER3's text format, which may hold many. Its numbers are negative logarithms."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from perplc.formats.places import Place
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import natural, quote, suggestion
from perplc_runtime.weights.table import Floats

ALPHABETS = {"amino": "ACDEFGHIKLMNPQRSTVWY", "dna": "ACGT", "rna": "ACGU"}
TRANSITIONS = ("m->m", "m->i", "m->d", "i->m", "i->i", "d->m", "d->d")
ROUNDING = 0.01
"""How far from 1 the sum of a node's emissions may be."""

NUMBER = re.compile(r"\*|\+?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|-0\.?0*").fullmatch


class Profile(NamedTuple):
    """Probabilities, with a row for each node from 0. Node 0 has only transitions, which are as in `TRANSITIONS`."""

    name: str
    alphabet: str
    emissions: Floats
    transitions: Floats


class _Line(NamedTuple):
    words: list[str]
    place: Place


def read_profile(text: str, file: str, wanted: str | None = None) -> Profile:
    """`wanted` is a name, or an accession with or without its version. A file of one profile needs none."""
    starts = [found.start() for found in re.finditer(r"^[ \t]*HMMER[0-9]", text, re.MULTILINE)]
    if not starts or text[: starts[0]].strip() or not text[starts[0] :].lstrip().startswith("HMMER3"):
        advice = "convert it with `hmmconvert`" if starts else "its first line would start with `HMMER3`"
        raise Place(file, text, 0, 0).fault(f"this is not a profile in HMMER3's text format; {advice}")
    records = list(zip(starts, [*starts[1:], len(text)]))
    names = [_field(text, "NAME", *record) for record in records]
    if wanted is not None:
        accessions = [_field(text, "ACC", *record) for record in records]
        chosen = [r for r, name in zip(records, names) if name == wanted]
        records = chosen or [r for r, each in zip(records, accessions) if each and wanted in (each, each.split(".")[0])]
        if not records:
            raise DataError(f"{file} has no profile {quote(wanted)}{suggestion(wanted, names)}")
        if len(records) > 1:
            raise DataError(f"{file} has {len(records)} profiles called {quote(wanted)}")
    elif len(records) > 1:
        some = ", ".join(map(quote, names[:5])) + ", ..." * (len(names) > 5)
        raise DataError(
            f"{file} has {len(names):,} profiles ({some}): choose one with --model NAME, or model= in Python"
        )
    return _profile(text, file, *records[0])


def _field(text: str, tag: str, start: int, end: int) -> str:
    found = re.compile(rf"^[ \t]*(?:{tag}[ \t]+(.*)|HMM\s)", re.MULTILINE).search(text, start, end)
    return (found[1] or "").strip() if found else ""


def _profile(text: str, file: str, start: int, end: int) -> Profile:
    lines = _lines(text, file, start, end)
    header = {}
    while (line := next(lines)).words[0] != "HMM":
        header[line.words[0]] = _Line([*line.words[1:], ""], line.place)
    for tag in ("LENG", "ALPH"):
        if tag not in header:
            raise line.place.fault(f"the header before this line has no {tag}")
    if not (count := natural(header["LENG"].words[0])):
        raise header["LENG"].place.fault("expected the number of nodes, from 1")
    if (alphabet := header["ALPH"].words[0].lower()) not in ALPHABETS:
        raise header["ALPH"].place.fault("the alphabet must be amino, DNA or RNA")
    letters = list(ALPHABETS[alphabet])
    for expected, found in (["HMM", *letters], line), (list(TRANSITIONS), next(lines)):
        if found.words != expected:
            raise found.place.fault(f"expected the column names `{' '.join(expected)}`")
    if (line := next(lines)).words[0] == "COMPO":
        line = next(lines)
    _probabilities(line, len(letters))
    emissions, transitions = [np.zeros(len(letters))], [_probabilities(next(lines), len(TRANSITIONS))]
    for node in range(1, count + 1):
        if (line := next(lines)).words[0] != str(node):
            raise line.place.fault(f"expected node {node} of {count}, but found {quote(line.words[0])}")
        # Annotations follow the emissions.
        emissions.append(_probabilities(line._replace(words=line.words[1 : 1 + len(letters)]), len(letters)))
        if abs((total := emissions[-1].sum()) - 1) > ROUNDING:
            raise line.place.fault(f"the emission probabilities of node {node} sum to {total:.4g}, not 1")
        # HMMER scores an insert state by the background, whatever its own line says.
        _probabilities(next(lines), len(letters))
        transitions.append(_probabilities(next(lines), len(TRANSITIONS)))
    if (line := next(lines)).words != ["//"]:
        raise line.place.fault(f"expected `//` after the last of {count} nodes")
    return Profile(_field(text, "NAME", start, end), alphabet, np.array(emissions), np.array(transitions))


def _lines(text: str, file: str, start: int, end: int) -> Iterator[_Line]:
    """Those that are not blank. Asking for one more is an error."""
    place = Place(file, text, start, start)
    for found in re.compile(r"\S.*").finditer(text, start, end):
        yield _Line(found[0].split(), place := Place(file, text, *found.span()))
    raise place.fault("the profile ends here, without its `//`")


def _probabilities(line: _Line, count: int) -> Floats:
    if len(line.words) != count:
        raise line.place.fault(f"expected {count} numbers, but found {len(line.words)}")
    for word in line.words:
        if not NUMBER(word):
            raise line.place.fault(f"expected a number from 0, or `*`, but found {quote(word)}")
    return np.exp([-np.inf if word == "*" else -float(word) for word in line.words])
