"""Read a lattice from OpenFst's text format, or from one of its objects.

    source target label [output label] [weight]         an arc
    state [weight]                                      a final state

The first line's state is the start. A weight is a cost, the negative of a natural logarithm, and Kaldi's is a graph
cost and an acoustic cost with a comma between them. The lattice keeps logarithms, since costs can be in the thousands.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import FilePath, compose, file_name, read_text
from perplc_runtime.values.arcs import EMPTY, Arcs
from perplc_runtime.values.names import is_integer, natural, quote

EPSILONS = frozenset({"<eps>", "<epsilon>"})
SIDES, WEIGHTS = ("input", "output"), ("cost", "log", "probability")
BINARY = (2125659606).to_bytes(4, "little")
"""How a compiled FST starts."""

Line = tuple[int, list[str]]
Symbols = Mapping[int, Any]


class Options(NamedTuple):
    """As `Lattice.read` takes them."""

    symbols: FilePath | Symbols | None = None
    acceptor: bool | None = None
    side: str = "output"
    weights: str = "cost"
    acoustic_scale: float = 1.0


def read_lattice(path: FilePath, options: Options) -> Arcs:
    _check_choice("side", options.side, SIDES)
    _check_choice("weights", options.weights, WEIGHTS)
    if not (isinstance(scale := options.acoustic_scale, int | float) and 0 <= scale < math.inf):
        raise DataError(f"`acoustic_scale` must be a number that is not negative, not {quote(scale)}")
    return parse_lattice(_text_of(path), file_name(path), options._replace(symbols=read_symbols(options.symbols)))


def _text_of(path: FilePath) -> str:
    try:
        return read_text(path)
    except DataError:
        if os.path.isfile(name := file_name(path)) and os.access(name, os.R_OK):
            with open(name, "rb") as file:
                if file.read(len(BINARY)) == BINARY:
                    advice = "print it with fstprint, or use Lattice.from_fst(pynini.Fst.read(path))"
                    raise DataError(f"{name} is a compiled FST, not text; {advice}") from None
        raise


def parse_lattice(text: str, file: str, options: Options) -> Arcs:
    """The symbols have been read."""
    lines = _lines(text)
    if lines and len(lines[0][1]) == 1 and natural(lines[0][1][0]) is None and len(lines) > 1:
        lines = lines[1:]  # Kaldi names the utterance first.
    arcs, finals = [line for line in lines if len(line[1]) > 2], [line for line in lines if len(line[1]) <= 2]
    width = 3 if _is_acceptor(arcs, file, options.acceptor) else 4
    kind = "an acceptor's arc has 3 or 4" if width == 3 else "a transducer's arc has 4 or 5"
    for number, fields in (line for line in arcs if len(line[1]) - width not in (0, 1)):
        raise DataError(f"{file}:{number}: this line has {len(fields)} fields, but {kind}")

    def column(rows: Sequence[Line], place: int, read: Callable[[str], Any]) -> list[Any]:
        """Each distinct text is read once. A field that is left out is the empty text."""
        texts, known = [fields[place] if place < len(fields) else "" for _, fields in rows], {}
        for each in dict.fromkeys(texts):
            try:
                known[each] = read(each)
            except DataError as error:
                raise DataError(f"{file}:{rows[texts.index(each)][0]}: {error}") from None
        return [*map(known.__getitem__, texts)]

    def weight(field: str) -> float:
        return _weight(field, options)

    place = width - 1 if options.side == "output" else 2
    is_numbered = all(natural(each) is not None for each in {fields[place] for _, fields in arcs})
    symbols = options.symbols
    assert symbols is None or isinstance(symbols, Mapping)
    sources, targets, weights = column(arcs, 0, _state), column(arcs, 1, _state), column(arcs, width, weight)
    elements = column(arcs, place, _label_reader(symbols, is_numbered))
    ends = dict(zip(column(finals, 0, _state), column(finals, 1, weight)))
    start = _state(lines[0][1][0]) if lines else 0
    is_log = options.weights != "probability"
    return _arcs(start, (sources, targets, elements, weights), ends, is_log, file, [number for number, _ in arcs])


def _lines(text: str) -> list[Line]:
    """Only tabs and spaces part the fields, as in OpenFst, so a label may be any other white space."""
    rows = (line.replace("\t", " ").split(" ") for line in text.split("\n"))
    return [(number, fields) for number, row in enumerate(rows, 1) if (fields := [*filter(None, row)])]


def _is_acceptor(arcs: Sequence[Line], file: str, stated: bool | None) -> bool:
    """Only a file in which every arc has four fields can be either."""
    if stated is not None:
        return bool(stated)
    if (width := next((len(fields) for _, fields in arcs if len(fields) != 4), None)) is not None:
        return width == 3
    pairs = {(fields[2], fields[3]) for _, fields in arcs}
    if all(label == last for label, last in pairs) or not all(_is_weight(last) for _, last in pairs):
        return False
    if any(natural(last) is None for _, last in pairs) or any(natural(label) is None for label, _ in pairs):
        return True
    raise DataError(
        f"{file}:{arcs[0][0]}: the fourth field of each arc may be a weight or an output label; "
        "give acceptor=True or acceptor=False, or --lattice-labels"
    )


def _is_weight(field: str) -> bool:
    return _number(field.partition(",")[0]) is not None


def _number(text: str) -> float | None:
    try:
        return float(text) if text.isascii() and "_" not in text else None
    except ValueError:
        return None


def _state(field: str) -> int:
    if (state := natural(field)) is None:
        raise DataError(f"a state is a whole number, not {quote(field)}")
    return state


def _weight(field: str, options: Options) -> float:
    if not field:
        return float(options.weights == "probability")
    graph, *more = field.split(",") if options.weights == "cost" else [field]
    number, acoustic = _number(graph), _number(more[0]) if more else 0.0
    if number is not None and acoustic is not None and len(more) <= 2:
        number += options.acoustic_scale * acoustic if options.acoustic_scale else 0.0
        if number >= (0 if options.weights == "probability" else -math.inf):
            return 0.0 - number if options.weights == "cost" else number
    wanted = "a number that is not negative" if options.weights == "probability" else "a number"
    raise DataError(f"a weight is {wanted}, not {quote(field)}")


def _label_reader(symbols: Symbols | None, is_numbered: bool) -> Callable[[str], Any]:
    """Label 0 is no element. Where the labels are written as names, the table only says which name that is."""
    names = {str(name): number for number, name in (symbols or {}).items()}

    def read(field: str) -> Any:
        field = compose(field)
        if symbols is None:
            return None if field in EPSILONS or (is_numbered and not int(field)) else field
        number = int(field) if is_numbered else names.get(field, 0 if field in EPSILONS else None)
        if number is None or (number and number not in symbols):
            raise DataError(f"the symbol table has no label {quote(field)}")
        return symbols[number] if number else None

    return read


def read_symbols(given: Any) -> Symbols | None:
    """From a file, a mapping from numbers to names or the reverse, or pynini's `SymbolTable`."""
    if given is None:
        return None
    if isinstance(given, str | bytes | os.PathLike):
        return parse_symbols(read_text(given), file_name(given))  # type: ignore[arg-type]
    try:
        table = dict(given)
    except (TypeError, ValueError):
        table = {None: None}
    if not all(map(is_integer, table)):
        if not all(map(is_integer, table.values())):
            raise DataError(f"`symbols` is a file, or maps the labels' numbers to their names, not {quote(given)}")
        table = {number: name for name, number in table.items()}
    return table


def parse_symbols(text: str, file: str) -> Symbols:
    table: dict[int, str] = {}
    for line, fields in _lines(text):
        if len(fields) != 2 or (number := natural(fields[1])) is None:
            raise DataError(f"{file}:{line}: expected a symbol and its number, but found {quote(' '.join(fields))}")
        if table.setdefault(number, name := compose(fields[0])) != name:
            raise DataError(f"{file}:{line}: {number} is already the number of {quote(table[number])}")
    return table


def from_fst(fst: Any, symbols: Any, side: str) -> Arcs:
    _check_choice("side", side, SIDES)
    if not all(hasattr(fst, name) for name in ("arcs", "final", "start", "states", "weight_type")):
        raise DataError(f"expected a pynini.Fst, but found {quote(fst)}")
    if fst.weight_type() not in ("tropical", "log", "log64"):
        raise DataError(f"this FST's weights are of type {quote(fst.weight_type())}, and not tropical or log")
    table = read_symbols(getattr(fst, f"{side}_symbols")() if symbols is None else symbols)
    rows = [
        (state, arc.nextstate, arc.ilabel if side == "input" else arc.olabel, _log_of(arc.weight, state))
        for state in fst.states()
        for arc in fst.arcs(state)
    ]
    sources, targets, labels, weights = zip(*rows) if rows else [()] * 4
    names: dict[int, Any] = {0: None}
    for label in dict.fromkeys(labels).keys() - names.keys():
        if label not in (range(0x110000) if table is None else table):
            reason = "is no character, so give `symbols`" if table is None else "is not in the symbol table"
            raise DataError(f"the label {label} of an arc from state {sources[labels.index(label)]} {reason}")
        names[label] = chr(label) if table is None else table[label]
    ends = {state: log for state in fst.states() if (log := _log_of(fst.final(state), state)) > -math.inf}
    has_start = fst.start() >= 0
    columns = sources, targets, [*map(names.__getitem__, labels)], weights
    return _arcs(fst.start() if has_start else 0, columns, ends if has_start else {}, is_log=True)


def _log_of(weight: Any, state: int) -> float:
    try:
        if not math.isnan(cost := float(weight)):
            return 0.0 - cost
    except (ValueError, RuntimeError):
        pass
    raise DataError(f"a weight at state {state} is not a number")


def _arcs(
    start: int,
    columns: Sequence[Sequence[Any]],
    finals: Mapping[int, float],
    is_log: bool,
    file: str = "",
    lines: Sequence[int] = (),
) -> Arcs:
    sources, targets, elements, weights = columns
    names = sorted({start, *sources, *targets, *finals})
    numbers = {name: number for number, name in enumerate(names)}
    distinct = [each for each in dict.fromkeys(elements) if each is not None]
    labels = {None: EMPTY} | {each: number for number, each in enumerate(distinct)}

    def numbered(values: Iterable[Any], table: Mapping[Any, int]) -> Any:
        return np.fromiter(map(table.__getitem__, values), np.int64)

    return Arcs(
        numbered(sources, numbers),
        numbered(targets, numbers),
        numbered(elements, labels),
        np.array(weights, np.float64),
        numbered(finals, numbers),
        np.array([*finals.values()], np.float64),
        numbers[start],
        distinct,
        is_log,
        names,
        file,
        lines,
    )


def _check_choice(name: str, given: Any, choices: Sequence[str]) -> None:
    if not isinstance(given, str) or given not in choices:
        raise DataError(f"`{name}` must be {' or '.join(map(repr, choices))}, not {quote(given)}")
