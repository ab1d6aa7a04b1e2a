"""Each of `tests/programs` with a short input and small tables that have empty rules, unary cycles and `Pop`."""

import functools
import itertools
import random
from pathlib import Path
from typing import NamedTuple

import perplc

PROGRAMS = Path(__file__).parent / "programs"
SYMBOLS, WORDS, BASES = ["S", "T"], ["a", "b"], ["A", "C", "G", "T"]


class Small(NamedTuple):
    program: str
    externs: dict
    inputs: dict

    def model(self, backend="numpy"):
        return kernel(self.program).bind(**self.externs, backend=backend)


@functools.cache
def kernel(program):
    return perplc.load_kernel(PROGRAMS / f"{program}.ppl", backend="numpy")


def _table(arguments, results, seed):
    """Each row adds up to a little under 1, so that every total is finite."""
    chooser, table = random.Random(seed), {}
    for argument in arguments or [None]:
        weights = [chooser.uniform(0.2, 1) * (0.3 if len(result) == 3 else 1) for result in results]
        for result, weight in zip(results, weights):
            table[result if argument is None else (argument, result)] = 0.9 * weight / sum(weights)
    return table


def _cases(name, values, fields):
    return [(name, *row) for row in itertools.product(values, repeat=fields)]


_OPEN = {"Symbol": SYMBOLS, "Word": WORDS, "start": {"S": 0.7, "T": 0.3}}
_RHS = ["Empty", *_cases("Lexical", WORDS, 1), *_cases("Unary", SYMBOLS, 1), *_cases("Binary", SYMBOLS, 2)]
_MOVES = _cases("Scan", WORDS, 1) + _cases("Push", SYMBOLS, 2)
_MORE_MOVES = ["Pop", *_MOVES, *_cases("PushAbove", SYMBOLS, 2), *_cases("PushBelow", SYMBOLS, 2)]
_EDITS = _cases("Delete", WORDS, 1) + _cases("Insert", WORDS, 1) + _cases("Replace", WORDS, 2)
_HMM = {"State": SYMBOLS, "Word": WORDS, "start": _OPEN["start"]}
_TREE = ("Fork", ("Fork", ("Leaf", "A"), ("Leaf", "G")), ("Fork", ("Leaf", "T"), ("Leaf", "A")))

SMALL = {
    each.program: each
    for each in [
        Small("cfg", {**_OPEN, "rule": _table(SYMBOLS, _RHS, 1)}, {"w": ["a", "b", "a"]}),
        Small("next_word", {**_OPEN, "rule": _table(SYMBOLS, _RHS, 2)}, {"w": ["b", "a"]}),
        Small("pda", {**_OPEN, "move": _table(SYMBOLS, _MOVES, 3)}, {"w": ["a", "b", "b"]}),
        Small("epda", {**_OPEN, "move": _table(SYMBOLS, _MORE_MOVES, 4)}, {"w": ["a", "b"]}),
        Small(
            "hmm",
            {**_HMM, "step": _table(SYMBOLS, SYMBOLS, 5), "emit": _table(SYMBOLS, WORDS, 6)},
            {"w": ["a", "b", "b", "a", "a"]},
        ),
        Small("align", {"Letter": WORDS, "edit": _table([], _EDITS, 7)}, {"x": ["a", "b", "b"], "y": ["b", "a"]}),
        Small("paper_cyk", {}, {"w": ["A"] * 4}),
        Small("phylogeny", {"root": _table([], BASES, 8), "mutate": _table(BASES, BASES, 9)}, {"tree": _TREE}),
    ]
}
