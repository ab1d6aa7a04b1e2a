"""Run a context-free `Grammar` on the Earley parser of `perplc_runtime.streams`, natively or as Python."""

from __future__ import annotations

import functools
import itertools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from perplc.engine.threads import in_threads
from perplc.queries.streams.grammar import Grammar
from perplc.queries.streams.layout import Matrix, Tables, lay_out
from perplc.queries.streams.parser import Parser, Trie
from perplc_runtime.streams import records
from perplc_runtime.streams.machines import Interpreted
from perplc_runtime.streams.records import BYTE_WORDS, DONE, NEEDS_MEMORY, SLACK, TASK, UNSET, WAIT
from perplc_runtime.support.errors import LimitError
from perplc_runtime.support.limits import MEMORY, check_memory
from perplc_runtime.weights.table import Floats, Integers

MOST_KNOWN = 1 << 12
"""How many columns a walk over a trie may remember. It is a power of two."""
ELEMENTS_PER_THREAD = 256


class _Workspace:
    """An `Engine` record, and the arrays that it points to. `handle` is what the routines take."""

    def __init__(self, machine: Interpreted, tables: Tables, arrays: dict[str, Any]) -> None:
        self.machine, self.nodes, self.width = machine, 64 * tables.words, tables.width
        self.engine = machine.record(records.Engine)
        self.handle = machine.handle(self.engine)
        self.owned: dict[str, Any] = {}
        for name, value in tables._asdict().items():
            setattr(self.engine, name, value if isinstance(value, int) else machine.handle(arrays[name]))
        self.limit = self.engine.memory = int(min(MEMORY.value, 1 << 62))
        self.engine.room = 2 * self.nodes + 1024
        self.give(self.engine, "", float, logs=self.width)
        self.clear()

    def give(self, record: Any, prefix: str, kind: type, **counts: int) -> None:
        for name, count in counts.items():
            self.owned[prefix + name] = array = self.machine.array(np.zeros(count, kind))
            setattr(record, name, self.machine.handle(array))

    def clear(self) -> None:
        """Make all the scratch anew."""
        engine, nodes, room = self.engine, self.nodes, self.engine.room
        check_memory(8 * room * (10 + TASK + WAIT), "a step of this stream")
        for name, size in (("inside", nodes), ("outside", nodes), ("following", self.width)):
            self.owned[name] = sums = self.machine.record(records.Sums)
            sums.base = UNSET
            self.give(sums, name, int, touched=size // 64 + 1, powers=size)
            self.give(sums, name, float, plain=size + SLACK, far=size)
            setattr(engine, name, self.machine.handle(sums))
        self.give(engine, "", float, right_mantissas=nodes, found=nodes, cell_mantissas=room, factors=room)
        self.give(engine, "", int, right_exponents=nodes, found_exponents=nodes, predicted=nodes // 64)
        self.give(engine, "", int, cell_origins=room, cell_bounds=room, cell_nodes=room, cell_exponents=room)
        self.give(engine, "", int, tasks=TASK * room, heap=room, origins=room, bounds=room, waiting=WAIT * room)
        engine.status = DONE

    def recover(self) -> None:
        """Make more room after a call that failed, so that it can be made again."""
        if self.engine.status == NEEDS_MEMORY:
            self.engine.status, limit = DONE, int(min(MEMORY.value, 1 << 62))
            if limit <= self.limit:
                raise LimitError(f"the states of this stream need more than the limit on memory; {MEMORY.advice}")
            self.engine.memory += limit - self.limit
            self.limit = limit
            return
        self.engine.room *= 2
        try:
            self.clear()
        except LimitError:
            self.engine.room //= 2
            self.clear()
            raise

    def call(self, name: str, *arguments: Any) -> Any:
        while True:
            found = self.once(name, *arguments)
            if self.engine.status == DONE:
                return found
            self.recover()

    def once(self, name: str, *arguments: Any) -> Any:
        try:
            return self.machine.functions[name](self.handle, *arguments)
        except BaseException:  # As Python, a routine can be interrupted with its scratch half used.
            self.clear()
            raise


class EarleyParser(Parser):
    """All streams share one workspace, under a lock. Each thread of `prefixes` has its own."""

    def __init__(self, grammar: Grammar, classes: Sequence[Sequence[int]], machine: Interpreted) -> None:
        self._tables = tables = lay_out(grammar, classes)
        self.width, self._machine, self._lock = tables.width, machine, threading.RLock()
        self._owned: list[Any] = []
        self._arrays = {name: self._made(value) for name, value in tables._asdict().items() if type(value) is not int}
        self._workspace, self._spare = _Workspace(machine, tables, self._arrays), list[_Workspace]()
        self._engine, self._handle = self._workspace.engine, self._workspace.handle
        self._push: Callable[..., Any] = functools.partial(self._workspace.once, "push")
        self._log_next: Callable[..., Any] = functools.partial(self._workspace.once, "log_next")
        logs = self._workspace.owned["logs"]
        self._read_logs: Callable[[], Floats] = lambda: np.array(logs[:-1])
        if machine.is_native:
            self._read_logs = logs[:-1].copy
            self._push = functools.partial(machine.functions["push"], self._handle)
            self._log_next = functools.partial(machine.functions["log_next"], self._handle)
            self.release = functools.partial(machine.functions["release"], self._handle)  # type: ignore[method-assign]

    def _made(self, value: Any) -> Any:
        if not isinstance(value, Matrix):
            return self._machine.array(value)
        matrix = self._machine.record(records.Matrix)
        for name, array in zip(value._fields, map(self._machine.array, value)):
            self._owned.append(array)
            setattr(matrix, name, self._machine.handle(array))
        return matrix

    def __del__(self) -> None:
        if hasattr(self, "_engine") and self._engine.known_count:
            self._workspace.once("forget")

    @property
    def memory(self) -> int:
        """The bytes in all the native columns that are in use."""
        return int(self._workspace.limit - self._engine.memory)

    def start(self) -> Any:
        with self._lock:
            return self._workspace.call("first_column", self.width)

    def release(self, column: Any) -> None:
        with self._lock:
            self._machine.functions["release"](self._handle, column)

    def push(self, column: Any, terminal: int) -> Any:
        with self._lock:
            made = self._push(column, terminal)
            if self._engine.status:
                self._workspace.recover()
                return self._workspace.call("push", column, terminal)
            return made

    def log_weight(self, column: Any) -> float:
        return float(self._machine.functions["log_weight_of"](column))

    def log_weight_after(self, column: Any, terminal: int) -> float:
        with self._lock:
            return float(self._workspace.once("log_weight_after", column, terminal))

    def log_next(self, column: Any) -> Floats:
        with self._lock:
            self._log_next(column)
            return self._read_logs()

    def prefixes(self, lists: Sequence[Integers], threads: int) -> list[Floats]:
        starts = [0, *itertools.accumulate(len(each) + 1 for each in lists)]
        joined = np.full(starts[-1], -1)
        for start, each in zip(starts, lists):
            joined[start + 1 : start + 1 + len(each)] = each
        terminals, logs = self._machine.array(joined), self._machine.array(np.zeros(len(joined)))
        threads = min(threads, len(lists), 1 + len(joined) // ELEMENTS_PER_THREAD) if self._machine.is_native else 1
        parts = 1 if threads < 2 else min(len(lists), 8 * threads)
        cuts = [starts[len(lists) * part // parts] for part in range(parts + 1)]
        in_threads(lambda part: self._advance(terminals, logs, cuts[part], cuts[part + 1]), parts, max(threads, 1))
        found = np.asarray(logs)
        return [found[start:end] for start, end in itertools.pairwise(starts)]

    def _advance(self, terminals: Any, logs: Any, place: int, end: int) -> None:
        try:
            workspace = self._spare.pop()
        except IndexError:
            workspace = _Workspace(self._machine, self._tables, self._arrays)
        engine, arrays = workspace.engine, [*map(self._machine.handle, (terminals, logs))]
        first = workspace.call("first_column", self.width)
        engine.latest = workspace.call("first_column", self.width)
        try:
            while place < end:
                place = workspace.once("advance", first, *arrays, place, end)
                if engine.status != DONE:
                    workspace.recover()
        finally:
            workspace.once("release", engine.latest)
            workspace.once("release", first)
        self._spare.append(workspace)

    def walk(self, column: Any, trie: Trie, weighs: bool) -> Floats:
        machine, workspace, engine = self._machine, self._workspace, self._engine
        arrays = [machine.array(each) for each in (trie.nodes.reshape(-1), trie.tokens, np.zeros(trie.depth + 1, int))]
        logs = machine.array(np.full(trie.size, -math.inf))
        with self._lock:
            if not engine.most_known:
                engine.most_known = most = MOST_KNOWN
                workspace.give(engine, "", int, known=most, slots=2 * most, moves=most * engine.terminals)
                workspace.give(engine, "", int, loops=BYTE_WORDS * most)
            if engine.known_count == engine.most_known:
                workspace.once("forget")
            nodes, tokens, path = map(machine.handle, arrays)
            workspace.call("walk", column, nodes, len(trie.nodes) - 1, tokens, path, machine.handle(logs), int(weighs))
        return np.asarray(logs)
