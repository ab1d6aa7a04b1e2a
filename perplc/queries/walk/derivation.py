"""`Derivation`: one run of a program, in the user's terms. Each part is read from its trace on first use."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from perplc.queries.calls.axes import instances_of, read_axes
from perplc.queries.calls.call import Call
from perplc.queries.calls.signatures import Signature
from perplc.queries.calls.table import CallTable, array_of
from perplc.queries.calls.trees import Column
from perplc.queries.walk import entries
from perplc.queries.walk.answers import Answers
from perplc.queries.walk.chosen import Chosen, chosen_in_lattice, chosen_in_scores
from perplc.queries.walk.traces import Trace
from perplc_ir.domains import INT
from perplc_runtime.results.result import ALL, show_weight
from perplc_runtime.support.collector import collecting_later
from perplc_runtime.support.errors import QueryError
from perplc_runtime.values.names import Names
from perplc_runtime.values.notation import show_value
from perplc_runtime.values.types import Types

if TYPE_CHECKING:
    from perplc.engine.model import Model


class _Globals(NamedTuple):
    """What asking about calls needs of a model. It pickles, and the model need not."""

    signatures: Mapping[str, Signature]
    tables: tuple[str, ...]
    types: Types


class Derivation:
    """One way for a program to run: a choice at every `amb` and at every draw from a table.

    `str` of it is the tree of calls, indented.
    """

    _answers: Answers

    def __init__(self, answers: Answers, number: int, log_weight: float | None = None) -> None:
        self._answers, self._number, self._view = answers, number, answers.view
        if log_weight is not None:
            self.log_weight = log_weight

    @cached_property
    def log_weight(self) -> float:
        """The natural logarithm of the product of the factors and table entries that it uses."""
        bounds = np.array([0, len(self._rows)])
        return float(entries.log_weights(self._answers.searches, self._rows, bounds, bounds[:1], ())[0])

    @property
    def weight(self) -> float:
        """The weight itself, which may round to 0 or infinity."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_weight))

    @cached_property
    def value(self) -> Any:
        """The program's result."""
        answers = self._answers
        interface, types = answers.model.interface, answers.model.resolved.types
        if answers.value is not ALL:
            return answers.value
        if interface.unfolded:
            reading, number = answers.reading(self._number)
            return types.from_code(reading.result(number), interface.result_type)
        return types.from_node(entries.result(answers.searches.layout, self._rows), interface.result_type)

    @cached_property
    def value_text(self) -> str:
        """The result as the command line writes it."""
        resolved = self._answers.model.resolved
        return show_value(self.value, resolved.interface.result_type, resolved.types)

    @cached_property
    def counts(self) -> dict[str, Any]:
        """For each parameter, how many times each entry is used: an array or a dict, as the parameter was given."""
        return self._view.tables(self._uses.all_counts())

    @cached_property
    def used(self) -> dict[str, dict[Any, int]]:
        """`counts` without the zeros: a dict for each parameter, however it was bound."""
        return self._view.tables(self._uses.all_used())

    @cached_property
    def inputs(self) -> dict[str, Any]:
        """Each input's value. For a lattice or `Scores` it is the list that its first mention chose."""
        self._require_model("inputs")
        program, given = (
            self._answers.model.program,
            self._answers.inputs(int(self._answers.found.owners[self._number])),
        )
        names = [each.name for each in program.original.interface.inputs if each.is_given and each.name in given]
        plain = {name: given[name] for name in names if name not in self._chosen}
        return plain | {name: each.lists[0] for name, each in self._chosen.items() if each.lists}

    @cached_property
    def paths(self) -> dict[str, list[list[int]]]:
        """For each lattice, a path for each mention of it: the numbers of its arcs, empty ones too, in order."""
        self._require_model("paths")
        return {name: self._chosen[name].paths for name in self._answers.model.program.lattices}

    def _require_model(self, part: str) -> None:
        if "_answers" not in vars(self):
            raise QueryError(
                f"this derivation was pickled by a version that had no `{part}`; ask the model for it again"
            )

    @cached_property
    def _chosen(self) -> dict[str, Chosen]:
        answers, program = self._answers, self._answers.model.program
        lattices = {name: chosen_in_lattice(answers, self._number, name) for name in program.lattices}
        return lattices | {name: chosen_in_scores(answers, self._number, name) for name in program.soft}

    @cached_property
    def calls(self) -> tuple[Call, ...]:
        """The outermost calls of the program's globals. A program that has no source, such as an FGG, makes none."""
        if self._globals is None:
            return ()
        with collecting_later():
            return self._view.calls(self._table.calls(self._globals.types))

    def array(self, name: str, axes: Sequence[str | int] | str | int) -> NDArray[np.int64]:
        """A row for each call of the global `name`, in preorder, and a column for each axis.

        An axis is a parameter's name or place, "result", or "w.start" or "w.end" for an input `w`. A finite value is
        its index in canonical order. A call that has no span of an input has -1 for both its ends.
        """
        if "_globals" not in vars(self) and "_answers" not in vars(self):
            raise QueryError("this derivation was pickled by a version that had no `array`; ask the model for it again")
        if self._globals is None:
            raise QueryError("this program is a factor graph grammar and has no globals; `used` gives its choices")
        signatures, tables, types = self._globals
        instances = instances_of(name, signatures, tables)
        if not all(each.is_shown for each in instances.values()):
            raise QueryError(f"`{name}` is from the prelude, whose calls a derivation leaves out")
        wanted = read_axes(axes, list(instances.values()), types)
        if "_table" in vars(self):
            return array_of([each for key, each in self._table.groups.items() if key in instances], wanted, types)[1]
        return self._answers.array(self._number, instances, wanted)

    @cached_property
    def _trace(self) -> Trace:
        """As a matrix, which is how derivations are compared and pickled."""
        return self._answers.searches.layout.unpacked(self._rows)

    @property
    def _rows(self) -> Trace:
        return self._answers.trace(self._number)

    @cached_property
    def _globals(self) -> _Globals | None:
        model = self._answers.model
        return None if model.program.origin.fgg else model.cached("globals", lambda: _globals_of(model))

    @cached_property
    def _table(self) -> CallTable:
        reading, number = self._answers.reading(self._number)
        return reading.table(number)

    @cached_property
    def _uses(self) -> entries.TableUses:
        return self._answers.table_uses(self._number)

    @cached_property
    def _words(self) -> list[str] | None:
        if self._symbols is None:
            return None
        names, indices = self._symbols
        return [str(names.value(index)) for index in indices.tolist()]

    @cached_property
    def _symbols(self) -> tuple[Names, Column] | None:
        """The elements of the input, if there is just one list and it is of symbols."""
        answers, resolved = self._answers, self._answers.model.resolved
        own = answers.model.program.original.interface.inputs
        lists = [each for each in enumerate(own) if each[1].is_given and each[1].type != INT]
        if len(lists) != 1:
            return None
        ((number, declared),), call = lists, int(answers.found.owners[self._number])
        if declared.name in answers.model.program.soft:
            # The words of a soft input are the ones that this derivation chose, if it read each just once.
            names = resolved.types.names(resolved.parameter(declared.name).domains[-1])
            chosen = entries.indexed_uses(answers.searches.layout, answers.model, self._rows, ())[declared.name]
            places, words = chosen[np.argsort(chosen[:, 0])].T
            return (names, words) if names and np.array_equal(places, range(answers.lengths[call, number])) else None
        encoder, inputs = answers.runner.encode.inputs[number], answers.inputs(call)
        if encoder.symbols is None or declared.name not in inputs:
            return None
        if declared.name in answers.model.program.lattices:
            drawn = self._chosen[declared.name].lists
            is_one = bool(drawn) and drawn.count(drawn[0]) == len(drawn) and None not in drawn[0]
            return (encoder.symbols, encoder.indices(drawn[0])) if is_one else None
        return encoder.symbols, encoder.indices(inputs[declared.name])

    def indented(self) -> str:
        """The calls, one on each line, under those that made them."""
        return self._view.indented(self.calls, self._words)

    def bracketed(self) -> str:
        """The calls on one line, each in parentheses around those that it made."""
        return self._view.bracketed(self.calls, self._words)

    def to_nltk(self) -> Any:
        """The calls as an `nltk.Tree`. For a grammar that is the parse tree."""
        from perplc.queries.calls.nltk_tree import to_nltk_tree

        return to_nltk_tree(self.calls, self._words, self._view)

    def __str__(self) -> str:
        return self.indented() or repr(self)

    def __repr__(self) -> str:
        return f"<Derivation of {self.value_text}, weight {show_weight(self.weight, self.log_weight)}>"

    def _repr_html_(self) -> str:
        from perplc.queries.calls.display import derivation_html

        return derivation_html(self.calls, self.log_weight)

    def __eq__(self, other: object) -> bool:
        """Whether two answers to the same question make the same choices."""
        if not isinstance(other, Derivation):
            return NotImplemented
        return np.array_equal(self._trace, other._trace) and self.value_text == other.value_text

    def __hash__(self) -> int:
        return hash(self._trace.tobytes())

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has all that the parts are made from, and not the model."""
        parts = ("log_weight", "value", "value_text", "inputs", "paths", "_uses", "_symbols", "_trace", "_view")
        if "_answers" not in vars(self):
            return vars(self)
        return {name: getattr(self, name) for name in (*parts, "_globals", *["_table"] * bool(self._globals))}


def _globals_of(model: Model) -> _Globals:
    from perplc.queries.calls.source import source_of

    tables = tuple(parameter.name for parameter in model.interface.parameters)
    return _Globals(source_of(model.program).signatures, tables, model.resolved.types)
