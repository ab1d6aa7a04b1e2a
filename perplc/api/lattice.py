"""`Lattice`: a weighted set of lists, as the paths of an automaton."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from perplc_runtime.binding.numbers import checked_weight
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.arcs import EMPTY, Arcs
from perplc_runtime.values.logs import unwrapped
from perplc_runtime.values.names import quote
from perplc_runtime.weights.table import Floats, Integers

if TYPE_CHECKING:
    from perplc_runtime.support.text import FilePath

Side = Literal["input", "output"]


class Lattice(Arcs):
    """In place of a list: each path from `start` to a final state spells a list, and weighs the product of its arcs.

    An arc is `(source, target, element, weight)`. Its element is None if it has none, and its weight may be left out.
    States are any hashable values, and cycles are allowed. `final` maps states to their weights, or lists states; by
    default it has those that no arc leaves. With `log`, all the weights are natural logarithms.

    Each mention of the input draws a path of its own. A lattice never changes.
    """

    def __init__(
        self,
        arcs: Iterable[Sequence[Any]],
        start: Hashable = 0,
        final: Mapping[Any, float] | Iterable[Hashable] | None = None,
        *,
        log: bool = False,
    ) -> None:
        arcs, is_log = unwrapped(arcs)
        is_log, (sources, targets, elements, weights) = is_log or bool(log), _columns(arcs, is_log or log)
        ends = _final_weights(final, is_log)
        try:
            names, numbers = _numbered(start, sources, targets, list(ends))
            distinct = dict.fromkeys(elements)
        except TypeError:
            raise _unhashable(start, sources, targets, elements) from None
        distinct.pop(None, None)
        index = {**dict(zip(distinct, itertools.count())), None: EMPTY}
        labels = np.fromiter(map(index.__getitem__, elements), np.int64, len(elements))
        (first,), tails, heads, finals = numbers
        if len(sources) and not (first in tails or first in heads or first in finals):
            raise DataError(f"the start state {quote(start)} is in no arc; give the lattice's own as `start`")
        if final is None:
            finals = np.flatnonzero(np.bincount(tails, minlength=len(names)) == 0)
            if not len(finals):
                raise DataError("an arc leaves every state, so say which states are `final`")
            final_weights = np.full(len(finals), 0.0 if is_log else 1.0)
        else:
            final_weights = _weights(list(ends.values()), is_log, "the final state {}", list(ends))
        checked = _weights(weights, is_log, "arc {}", range(len(weights)))
        super().__init__(tails, heads, labels, checked, finals, final_weights, int(first), [*distinct], is_log, names)

    @classmethod
    def read(
        cls,
        path: FilePath,
        symbols: FilePath | Mapping[int, Any] | None = None,
        *,
        acceptor: bool | None = None,
        side: Side = "output",
        weights: Literal["cost", "log", "probability"] = "cost",
        acoustic_scale: float = 1.0,
    ) -> Lattice:
        """Read OpenFst's text format, as `fstprint` writes it. Its weights are costs: negative natural logarithms.

        `symbols` names the labels that are numbers. Of a transducer's labels, those on one `side` are the elements.
        Whether the file is an `acceptor` is told from its columns, where they can tell.
        """
        from perplc.formats.openfst import Options, read_lattice

        return cls._of(read_lattice(path, Options(symbols, acceptor, side, weights, acoustic_scale)))

    @classmethod
    def from_fst(cls, fst: Any, symbols: Any = None, *, side: Side = "output") -> Lattice:
        """From a `pynini.Fst` or a `pywrapfst.Fst`, whose weights are costs.

        Labels are named by `symbols`, or else by the FST's own table. With neither they are characters, as in pynini.
        """
        from perplc.formats.openfst import from_fst

        return cls._of(from_fst(fst, symbols, side))

    @classmethod
    def _of(cls, arcs: Arcs) -> Lattice:
        lattice = cls.__new__(cls)
        vars(lattice).update(vars(arcs))
        return lattice

    @property
    def arcs(self) -> list[tuple[Any, Any, Any, float]]:
        """In the order that they were given in, which is that of their counts."""
        sources, targets = (map(self.names.__getitem__, each.tolist()) for each in (self.sources, self.targets))
        elements = map([*self.elements, None].__getitem__, self.labels.tolist())
        return list(zip(sources, targets, elements, self.weights.tolist()))

    @property
    def start(self) -> Any:
        return self.names[self.start_number]

    @property
    def final(self) -> dict[Any, float]:
        return dict(zip(map(self.names.__getitem__, self.finals.tolist()), self.final_weights.tolist()))

    @property
    def states(self) -> list[Any]:
        """The states that are on some path, in the order in which `posterior` and `marginals` number them."""
        from perplc.engine.lattices.ordering import ordered

        return [*map(self.names.__getitem__, ordered(self).states.tolist())]

    def __repr__(self) -> str:
        states, arcs = len(self.names), len(self.sources)
        return f"<Lattice of {states:,} state{'s' * (states != 1)} and {arcs:,} arc{'s' * (arcs != 1)}>"


def _columns(arcs: Any, is_log: bool) -> Sequence[Sequence[Any]]:
    if isinstance(arcs, str | bytes | Mapping) or not isinstance(arcs, Iterable):
        hint = "; `Lattice.read` reads a file" * isinstance(arcs, str)
        raise DataError(f"a lattice takes a list of arcs, not {quote(arcs)}{hint}")
    rows = list(arcs.itertuples(index=False) if hasattr(arcs, "itertuples") else arcs)
    if not set(map(type, rows)) <= {tuple, list} or set(map(len, rows)) - {4}:
        for number, row in enumerate(rows):
            if not isinstance(row, tuple | list) or len(row) not in (3, 4):
                raise DataError(f"arc {number} must be (source, target, element, weight), but is {quote(row)}")
        rows = [(*row, 0.0 if is_log else 1.0)[:4] for row in rows]
    return list(zip(*rows)) or [()] * 4


def _final_weights(final: Any, is_log: bool) -> dict[Any, Any]:
    if final is None or isinstance(final, Mapping):
        return dict(final or {})
    states = final if isinstance(final, Iterable) and not isinstance(final, str | bytes) else [final]
    try:
        return dict.fromkeys(states, 0.0 if is_log else 1.0)
    except TypeError:
        raise DataError(f"`final` maps states to weights, or lists states, but is {quote(final)}") from None


def _numbered(start: Any, *groups: Sequence[Any]) -> tuple[Sequence[Any], list[Integers]]:
    """The states, and the numbers of the start and of each group. Integers are in order, and others as they come."""
    names = list(dict.fromkeys(itertools.chain([start], *groups)))
    if all(issubclass(kind, int | np.integer) for kind in set(map(type, names))):
        names.sort()
    index = dict(zip(names, itertools.count()))
    return names, [np.fromiter(map(index.__getitem__, each), np.int64, len(each)) for each in ([start], *groups)]


def _unhashable(start: Any, *columns: Sequence[Any]) -> DataError:
    for number, row in enumerate(zip(*columns)):
        try:
            hash(row)
        except TypeError:
            return DataError(f"arc {number}: its states and its element must be hashable, unlike {quote(row)}")
    return DataError(f"the start state must be hashable, unlike {quote(start)}")


def _weights(given: Sequence[Any], is_log: bool, place: str, names: Sequence[Any]) -> Floats:
    if all(issubclass(kind, float | np.float32) for kind in set(map(type, given))):
        array = np.array(given, np.float64)
        if (array >= (-np.inf if is_log else 0)).all():
            return array
    found: list[float] = []
    try:
        found.extend(checked_weight(each, is_log) for each in given)
    except DataError as error:
        reason = str(error).partition("; ")[0]
        hint = "; for logarithms, give log=True" * ("negative" in reason or "range" in reason)
        raise DataError(f"{place.format(quote(names[len(found)]))}: {reason}{hint}") from None
    return np.array(found, np.float64)
