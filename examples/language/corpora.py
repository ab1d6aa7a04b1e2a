"""What the recipes do with corpora: read grammars, text and CoNLL, and take trees apart and put them together."""

import itertools
from collections import Counter
from pathlib import Path

import perplc

FORM, TAG, HEAD, RELATION = 1, 3, 6, 7


def is_treebank(path):
    return str(path).lower().removesuffix(".gz").endswith((".mrg", ".ptb", ".trees"))


def load_grammar(path, min_count=2):
    """A grammar file, or the grammar of a treebank. If it has the word `<unk>`, any word that it lacks is read so."""
    model = perplc.load_kernel(path, "auto", min_count=min_count if is_treebank(path) else None)
    if "Word" not in model.open_types or "rule" not in model.tables:
        raise perplc.DataError(f"{path} is not a grammar (.cfg or .pcfg) or a treebank (.mrg)")
    return model.reading(unknown="<unk>") if "<unk>" in model.open_types["Word"] else model


def read_lines(path):
    return perplc.read_text(path).split("\n")


def read_sentences(path):
    """Plain text, with a sentence on each line."""
    if sentences := [line.split() for line in read_lines(path) if line.strip()]:
        return sentences
    raise perplc.DataError(f"{path} has no sentence")


def read_conll(path):
    """The ten columns of CoNLL-U for each word of each sentence, without multiword tokens and empty nodes.

    A file of other columns has a word first and its tag last on each line. A `.txt` file is plain text, unless it has
    blank lines between sentences and equally many columns on its other lines.
    """
    lines = [line.split() for line in read_lines(path) if not line.startswith(("#", "-DOCSTART-"))]
    widths = [len(cells) for cells in itertools.dropwhile(lambda cells: not cells, lines)]
    if Path(path).suffix.lower() == ".txt" and (len({*widths} - {0}) > 1 or 0 not in widths[:-1]):
        return [[_row(i, word) for i, word in enumerate(words, 1)] for words in read_sentences(path)]
    sentences, is_conllu = [[]], Path(path).suffix.lower() in (".conllu", ".conllx")
    for number, line in enumerate(read_lines(path), 1):
        cells, sentence = line.rstrip().split("\t") if "\t" in line else line.split(), sentences[-1]
        if not line.strip() or cells[0] == "-DOCSTART-":
            sentences.append([])
        elif line.startswith("#") and not sentence and (is_conllu or "=" in line):
            continue
        elif len(cells) == 10 and cells[0][:1].isdigit():
            if cells[0].isdecimal() and int(cells[0]) != len(sentence) + 1:
                raise perplc.DataError(f"{path}:{number}: expected word {len(sentence) + 1}, or a blank line before it")
            sentence += [cells] * cells[0].isdecimal()
        elif is_conllu or len(cells) < 2:
            raise perplc.DataError(f"{path}:{number}: expected {10 if is_conllu else '2 or more'} columns")
        else:
            sentence.append(_row(len(sentence) + 1, cells[0], cells[-1]))
    if not any(sentences):
        raise perplc.DataError(f"{path} has no sentence")
    return [sentence for sentence in sentences if sentence]


def _row(number, word, tag="_"):
    return [str(number), word, "_", tag, *"______"]


def column(sentence, which):
    return [row[which] for row in sentence]


def print_conll(sentence):
    print(*("\t".join(row) for row in sentence), sep="\n", end="\n\n")


def read_trees_or_sentences(path):
    """Each sentence's words, and its tree or None. A file that starts with a bracket is a treebank."""
    if is_treebank(path) or "".join(read_lines(path)).lstrip()[:1] == "(":
        return [(leaves(tree), tree) for tree in perplc.read_trees(path)]
    return [(words, None) for words in read_sentences(path)]


def leaves(tree):
    return [tree] if isinstance(tree, str) else [word for child in tree[1:] for word in leaves(child)]


def spans(tree, start=0):
    """The start, end and label of each node, parents first."""
    found, end = [], start
    for child in tree[1:]:
        below = [] if isinstance(child, str) else spans(child, end)
        found, end = found + below, below[0][1] if below else end + 1
    return [(start, end, tree[0]), *found]


def tree_of(labelled, words):
    """The inverse of `spans`."""
    stack, position = [[]], 0
    ends = [len(words) + 1]
    for start, end, label in [*labelled, (len(words), None, None)]:
        while ends[-1] <= start or position < start:
            if position < ends[-1]:
                stack[-1].append(words[position])
                position += 1
            else:
                ends.pop()
                closed = tuple(stack.pop())
                stack[-1].append(closed)
        stack.append([label])
        ends.append(end)
    return stack[0][0] if len(stack[0]) == 1 and isinstance(stack[0][0], tuple) else ("ROOT", *stack[0])


def bracketed(tree):
    if isinstance(tree, str):
        return tree.replace("(", "-LRB-").replace(")", "-RRB-")
    return f"({' '.join(map(bracketed, tree))})"


def brackets(tree):
    """The spans that count in an evaluation: not those of parts of speech, nor of a root that only wraps the tree."""
    nodes, found = [tree], Counter()
    for span in spans(tree):
        node = nodes.pop()
        nodes += [child for child in reversed(node[1:]) if not isinstance(child, str)]
        is_tag = len(node) == 2 and isinstance(node[1], str)
        found[span] += not is_tag and node[0] not in ("ROOT", "TOP")
    return +found


def f1(gold, guessed):
    """Of labelled brackets, over a corpus. Punctuation counts as any word does."""
    pairs = [(brackets(a), brackets(b)) for a, b in zip(gold, guessed)]
    return 200 * sum((a & b).total() for a, b in pairs) / max(1, sum(a.total() + b.total() for a, b in pairs))
