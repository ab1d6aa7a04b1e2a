"""A small English grammar, and files generated from it. The recipes run on these when they are given no files."""

import contextlib
import random
import tempfile
from pathlib import Path

PHRASES = {
    "S": [("NP *VP", 1.0)],
    "NP": [("DET *NOUN", 0.45), ("DET ADJ *NOUN", 0.15), ("*PRON", 0.25), ("*NP PP", 0.15)],
    "VP": [("*VERB NP", 0.55), ("*VERB", 0.2), ("*VP PP", 0.25)],
    "PP": [("ADP *NP", 1.0)],
}
"""A star marks the head."""
WORDS = {
    "DET": ["the", "a"],
    "ADJ": ["old", "light"],
    "NOUN": ["cat", "duck", "saw", "light", "telescope"],
    "PRON": ["she", "they"],
    "VERB": ["saw", "duck", "chased", "found"],
    "ADP": ["with", "near"],
}
SENTENCE = "she saw the old duck with a telescope"
RELATIONS = {"S": "nsubj", "VP NP": "obj", "VP PP": "obl", "NP PP": "nmod", "NP DET": "det", "NP ADJ": "amod"}


def grammar():
    """In NLTK's format."""
    rules = {lhs: [f"{rhs.replace('*', '')} [{weight}]" for rhs, weight in sides] for lhs, sides in PHRASES.items()}
    rules |= {tag: [f"'{word}' [{1 / len(words)}]" for word in words] for tag, words in WORDS.items()}
    return "".join(f"{lhs} -> {' | '.join(sides)}\n" for lhs, sides in rules.items())


def _generate(symbol, rng, rows):
    """The bracketed tree and its head's row. A row of CoNLL-U is added for each word."""
    if symbol in WORDS:
        rows.append([len(rows) + 1, rng.choice(WORDS[symbol]), "_", symbol, "_", "_", 0, "root", "_", "_"])
        return f"({symbol} {rows[-1][1]})", rows[-1]
    items = rng.choices(*zip(*PHRASES[symbol]))[0].split()
    trees, heads = zip(*(_generate(item.lstrip("*"), rng, rows) for item in items))
    head = next(row for item, row in zip(items, heads) if item[0] == "*")
    for item, row in zip(items, heads):
        if row is not head:
            row[6:8] = head[0], RELATIONS.get(f"{symbol} {item}", RELATIONS.get(symbol, "case"))
    return f"({symbol} {' '.join(trees)})", head


def _sentences(count, rng):
    while count:
        tree, _ = _generate("S", rng, rows := [])
        if len(rows) <= 9:
            count -= 1
            yield tree + "\n", "".join("\t".join(map(str, row)) + "\n" for row in rows) + "\n"


@contextlib.contextmanager
def files():
    """A temporary folder with english.pcfg, and with train and test sets as .mrg and .conllu."""
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), random.Random(0)
        (folder / "english.pcfg").write_text(grammar())
        for part, count in ("train", 64), ("test", 6):
            longest_first = sorted(_sentences(count, rng), key=lambda texts: -len(texts[0]))
            for suffix, texts in zip(("mrg", "conllu"), zip(*longest_first)):
                (folder / f"{part}.{suffix}").write_text("".join(texts))
        yield folder
