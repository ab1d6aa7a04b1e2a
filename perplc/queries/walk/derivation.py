"""`Derivation`: one run of a program, in the user's terms. Each part is read from its trace on first use."""

from __future__ import annotations

import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from perplc.engine.program import Program, compiling
from perplc.queries.calls.call import Call
from perplc.queries.view import View
from perplc.queries.walk import traces
from perplc.queries.walk.searches import Searches
from perplc.support.deep import run_deep
from perplc_runtime.binding.bindings import Resolved
from perplc_runtime.binding.tables import Rows
from perplc_runtime.inputs.encoder import InputEncoder
from perplc_runtime.results.result import ALL, show_weight
from perplc_runtime.values.notation import show_value

if TYPE_CHECKING:
    from perplc.engine.model import Model
    from perplc.queries.calls.replay import Replay, Replayer

LONG_TRACE = 1000

_replayers: weakref.WeakKeyDictionary[Program, Replayer] = weakref.WeakKeyDictionary()


@dataclass(eq=False)
class Setting:
    """What the derivations of one query share. `value` is the result that it was conditioned on, or `ALL`."""

    model: Model
    view: View
    searches: Searches
    inputs: Mapping[InputEncoder, Any]
    value: Any

    @cached_property
    def rows(self) -> dict[str, list[list[int]]]:
        return {
            encoder.name: encoder.rows(encoder.indices(value) if encoder.symbols else value)
            for encoder, value in self.inputs.items()
        }

    @cached_property
    def words(self) -> list[str] | None:
        """The elements of the input as text, if there is just one and it is a list of symbols."""
        for encoder, value in self.inputs.items():
            if encoder.symbols and len(self.model.inputs) == 1:
                return [str(encoder.symbols.value(index)) for index in encoder.indices(value).tolist()]
        return None

    def replay(self, trace: traces.Trace) -> Replay:
        from perplc.queries.calls.replay import Replayer

        with compiling:
            if self.model.program not in _replayers:
                _replayers[self.model.program] = Replayer(self.model.program.compilation.mufree)
            replayer = _replayers[self.model.program]
        rows = self.rows

        def run() -> Replay:
            uses = traces.rule_uses(self.searches.plan, replayer.grammar, trace)
            if soft := self.model.program.soft:
                from perplc.rewrites.soft_inputs import original_uses

                uses = original_uses(uses, replayer.grammar, soft)
            return replayer.replay(uses, self.model.resolved.types, rows)

        # The deep thread is worth its cost for a long trace, since garbage is seldom collected while it runs.
        return run_deep(run) if len(trace) > LONG_TRACE else run()


class Derivation:
    """One way for a program to run: a choice at every `amb` and at every draw from a table.

    `str` of it is the tree of calls, indented.
    """

    def __init__(self, setting: Setting, trace: traces.Trace, log_weight: float | None = None) -> None:
        self._setting, self._trace, self._view = setting, trace, setting.view
        if log_weight is not None:
            self.log_weight = log_weight

    @cached_property
    def log_weight(self) -> float:
        """The natural logarithm of the product of the factors and table entries that it uses."""
        return traces.log_weight(self._setting.searches, self._trace)

    @property
    def weight(self) -> float:
        """The weight itself, which may round to 0 or infinity."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_weight))

    @cached_property
    def value(self) -> Any:
        """The program's result."""
        setting = self._setting
        interface, types = setting.model.resolved.interface, setting.model.resolved.types
        if setting.value is not ALL:
            return setting.value
        if interface.unfolded:
            return types.from_code(self._replay.result, interface.result_type)
        return types.from_node(traces.result(setting.searches.plan, self._trace), interface.result_type)

    @cached_property
    def value_text(self) -> str:
        """The result as the command line writes it."""
        return show_value(
            self.value, self._setting.model.resolved.interface.result_type, self._setting.model.resolved.types
        )

    @cached_property
    def counts(self) -> dict[str, Any]:
        """For each parameter, how many times each entry is used: an array or a dict, as the parameter was bound."""
        model, plan, trace = self._setting.model, self._setting.searches.plan, self._trace
        zeros = model.cached("unused entries", lambda: _unused_entries(model.resolved))
        sparse = traces.used(plan, model.resolved, trace, zeros)
        found = {
            name: zeros[name] | sparse[name]
            if name in zeros
            else traces.dense_counts(plan, model.resolved, trace, name)
            for name in model.parameters
        }
        return self._view.tables(found)

    @cached_property
    def used(self) -> dict[str, dict[Any, int]]:
        """`counts` without the zeros: a dict for each parameter, however it was bound."""
        model = self._setting.model
        return self._view.tables(
            traces.used(self._setting.searches.plan, model.resolved, self._trace, model.parameters)
        )

    @cached_property
    def calls(self) -> tuple[Call, ...]:
        """The outermost calls of the program's globals. A program that has no source, such as an FGG, makes none."""
        model = self._setting.model
        return () if model.program.origin.fgg else self._view.calls(self._replay.calls)

    @cached_property
    def _replay(self) -> Replay:
        return self._setting.replay(self._trace)

    @cached_property
    def _words(self) -> list[str] | None:
        model = self._setting.model
        if not model.program.soft:
            return self._setting.words
        # The words of a soft input are the ones that this derivation chose, if it read each just once.
        (name, *others), types = model.inputs, model.resolved.types
        chosen = [] if others else list(self.used[name])
        if others or [row for row, _ in chosen] != list(range(len(self._setting.rows[name]) - 1)):
            return None
        element = model.resolved.parameter(name).domains[-1]
        return [str(word) for _, word in chosen] if types.names(element) else None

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
        """A pickle has every part, and not the model."""
        parts = ("log_weight", "value", "value_text", "counts", "used", "calls", "_words", "_trace", "_view")
        return {name: getattr(self, name) for name in parts}


def _unused_entries(resolved: Resolved) -> dict[str, dict[Any, int]]:
    """A count of 0 for each entry of each table that was bound as a mapping."""
    return {
        name: dict.fromkeys(resolved.like_table(name, [block.mantissas for block in blocks]), 0)
        for name, blocks in resolved.blocks.items()
        if isinstance(resolved.bindings.tables[name], Rows)
    }
