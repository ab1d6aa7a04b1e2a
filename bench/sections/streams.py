"""What a stream costs: beside the plain weight, as the text grows, and beside genlm-grammar and llguidance."""

from __future__ import annotations

import functools
import importlib
import importlib.metadata
import json
import math
import string
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import default_rng

import perplc
from bench import workloads
from bench.markup import Block, amount, at_most, both_times, duration, in_group, number, ratio, table, verdict
from bench.rows import Case, Row, Skipped, WrongAnswer, require_close, require_peer
from bench.settings import SCRATCH, Settings
from bench.timing import best_times, clock_of, timed
from bench.workloads import Workload
from perplc.api.kernel import model_of
from perplc.queries.streams.asking import streamed_language
from perplc.queries.streams.tokens import Vocabulary, empty_text

TITLE = "Streams"
TARGET = 10
STEP_TARGET = 1e-3
LAST = 100
TOKENIZER = "distilbert/distilgpt2"

SENTENCES = """
Each list is pushed an element at a time from Python, with `log_next` before each push. `prefixes` is one call for the
list. All three sides use one thread, and the stream's `log_end` must be the plain weight. Making the model's first
stream is timed apart.
"""
STEPS = f"""
The grammar is JSON's, over characters, with right-recursive lists and strings. A step is `push` and `allowed()`, and
its time is the mean over the last {LAST} characters of a document. The memory is that of the states' columns.
"""
PEERS = """
A step reads one more element or token, and finds all that can follow. Its time is the mean over a whole text, and the
two sides must allow the same things at every step. Building the parsers is not timed.

genlm-grammar runs its Earley parser on its prefix grammar. Its weights are not compared, since on ATIS its default
number of iterations leaves the totals short of their fixed point.

The token masks are for GPT-2's 50,257 tokens, and each run starts from a new matcher. llguidance's grammar has regular
expressions for strings and numbers, since the rules over characters exceed its default limits. It has no weights.
"""

Rules = list[tuple[str, tuple[str, ...]]]
"""A symbol of one character is a terminal."""


def json_rules() -> Rules:
    plain = (string.ascii_letters + string.digits + string.punctuation + " ").replace('"', "").replace("\\", "")
    sides = {
        "value": ["{ members }", "{ }", "[ values ]", "[ ]", "string", "number", "t r u e", "f a l s e", "n u l l"],
        "members": ["string : value", "string : value , members"],
        "values": ["value", "value , values"],
        "string": ['" letters "', '" "'],
        "letters": ["letter", "letter letters"],
        "number": ["digit", "nonzero digits"],
        "digits": ["digit", "digit digits"],
        "digit": ["0", "nonzero"],
        "nonzero": list("123456789"),
    }
    rules = [(head, tuple(side.split())) for head, alternatives in sides.items() for side in alternatives]
    return rules + [("letter", (letter,)) for letter in plain]


@functools.cache
def json_model() -> perplc.Kernel:
    def written(symbol: str) -> str:
        return symbol if len(symbol) > 1 else f'"{symbol}"' if symbol == "'" else f"'{symbol}'"

    SCRATCH.mkdir(parents=True, exist_ok=True)
    path = SCRATCH / "json.cfg"
    path.write_text("".join(f"{head} -> {' '.join(map(written, side))}\n" for head, side in json_rules()))
    return perplc.load_kernel(path)


def document(length: int) -> str:
    """The start of a list of records."""
    rng, words = default_rng(0), ["alpha", "of the", "Paris", "blue river", "a much longer piece of text"]
    records = [
        {"id": int(rng.integers(10_000)), "name": str(rng.choice(words)), "tags": [True, None, {"n": k}]}
        for k in range(length // 30 + 1)
    ]
    return json.dumps(records, separators=(",", ":"))[:length]


def _stopping_hmm(n: int) -> Workload:
    """If every step had weight 1, the weights of all lists would add up to infinity."""
    work = workloads.hmm(n)
    return replace(work, bindings={**work.bindings, "step": 0.95 * work.bindings["step"]})


def _sentences(settings: Settings) -> dict[str, Callable[[], Workload]]:
    n, long = settings.pick((40, 10_000), (10, 300))
    return {
        f"dense grammar, 30 symbols, {n // 2} words": partial(workloads.dense, n // 2, 30),
        f"dense grammar, 30 symbols, {n} words": partial(workloads.dense, n, 30),
        f"PDA, 16 symbols, {n} words": partial(workloads.pda, n),
        f"one symbol, {n} words": partial(workloads.scalar, n),
        f"one symbol, {5 * n} words": partial(workloads.scalar, 5 * n),
        "ATIS": partial(workloads.atis, settings.data),
        "CommandTalk": partial(workloads.commandtalk, settings.data),
        f"HMM, 64 states, {n} words": partial(_stopping_hmm, n),
        f"HMM, 64 states, {long:,} words": partial(_stopping_hmm, long),
        f"EPDA, 4 symbols, {n // 5} words": partial(workloads.epda, n // 5),
    }


def cases(settings: Settings) -> Iterator[Case]:
    for name, make in _sentences(settings).items():
        yield Case("sentence", name, partial(_beside_weight, make, settings))
    for length in settings.pick((500, 2_000, 8_000, 32_000), (500, 2_000)):
        yield Case("step", f"{length:,} characters", partial(_step, length, settings))
    yield Case("peer", "JSON, allowed characters", partial(_json_beside_genlm, settings))
    yield Case("peer", "ATIS, next-word probabilities", partial(_atis_beside_genlm, settings))
    yield Case("peer", "JSON, token mask", partial(_beside_llguidance, settings))


def warm(settings: Settings) -> Iterator[Case]:
    def once(make: Callable[[], Workload]) -> Row:
        make().model().stream()
        return {}

    for name, make in _sentences(settings).items():
        yield Case("sentence", name, partial(once, make))


def _beside_weight(make: Callable[[], Workload], settings: Settings) -> Row:
    work = make()
    model, lists = work.model(), [each["w"] for each in work.inputs]
    work.model().stream()
    empty, first = timed(settings, model.stream)
    elements = [each.tolist() if isinstance(each, np.ndarray) else each for each in lists]

    def pushed(words: list[Any]) -> perplc.Stream:
        state = empty
        for word in words:
            state.log_next()
            state = state.push(word)
        return state

    def weigh() -> list[float]:
        return [model(w=w, threads=1).log_weight(*work.value) for w in lists]

    require_close([pushed(words).log_end() for words in elements], weigh())
    ours, whole, theirs = best_times(
        settings, lambda: [*map(pushed, elements)], lambda: [model.prefixes(w=w) for w in lists], weigh, seconds=1.5
    )
    return {"ours": ours, "theirs": theirs, "prefixes": whole, "first": first}


def _step(length: int, settings: Settings) -> Row:
    text, empty = document(length), json_model().stream()
    start = _memory(empty)
    before = empty.extend(list(text[:-LAST]))

    def finish() -> perplc.Stream:
        state = before
        for letter in text[-LAST:]:
            state = state.push(letter)
            if not state.allowed().any():
                raise WrongAnswer("the document is not allowed")
        return state

    (seconds,) = best_times(settings, finish, seconds=0.3)
    one = _memory(before) - start
    beam = [before.push(text[-LAST]) for _ in range(100)]
    return {"ours": seconds / LAST, "one": one, "beam": _memory(beam[0]) - start}


def _memory(state: Any) -> int:
    """The bytes in the columns of all the live states of one model."""
    return int(state._parser.memory)


def _genlm(rules: list[tuple[float, str, tuple[str, ...]]], words: set[str], start: str, is_boolean: bool) -> Any:
    """Its Earley parser for the prefixes of a grammar."""
    require_peer("genlm")
    package, earley = map(importlib.import_module, ("genlm.grammar", "genlm.grammar.parse.earley"))
    grammar = package.CFG(R=package.Float, S=start, V=words)
    for weight, head, side in rules:
        grammar.add(weight, head, *side)
    return (package.BoolCFGLM if is_boolean else earley.EarleyLM)(grammar).model


def _beside_genlm(empty: perplc.Stream, parser: Any, texts: list[list[str]], settings: Settings) -> Row:
    is_boolean = empty.log_weight == math.inf

    def ours() -> Iterator[Any]:
        for text in texts:
            state = empty
            for element in text:
                state = state.push(element)
                yield state.allowed() if is_boolean else state.log_next()

    def theirs() -> Iterator[Any]:
        for text in texts:
            columns = list(parser.chart(()))
            for element in text:
                columns.append(parser.next_column(columns, element))
                yield parser.next_token_weights(columns)

    for found, weights in zip(ours(), theirs(), strict=True):
        expected = [getattr(weights[element], "score", weights[element]) > 0 for element in empty.elements]
        if (found if is_boolean else found > -math.inf).tolist() != expected:
            raise WrongAnswer("genlm-grammar allows other elements")
    steps = sum(map(len, texts))
    times = best_times(settings, lambda: [*ours()], lambda: [*theirs()], rounds=2)
    peer = f"genlm-grammar {importlib.metadata.version('genlm-grammar')}"
    return {"peer": peer, "ours": times[0] / steps, "theirs": times[1] / steps}


def _json_beside_genlm(settings: Settings) -> Row:
    empty = json_model().stream()
    parser = _genlm([(1.0, *rule) for rule in json_rules()], set(empty.elements), "value", True)
    return _beside_genlm(empty, parser, [list(document(settings.pick(2_000, 200)))], settings)


def _atis_beside_genlm(settings: Settings) -> Row:
    work = workloads.atis(settings.data)
    empty = work.model().stream()
    rules = [
        (weight, f"<{head}>", tuple(rest) if kind == "Lexical" else tuple(f"<{each}>" for each in rest))
        for (head, (kind, *rest)), weight in work.bindings["rule"].items()
    ]
    texts = [[empty.elements[word] for word in each["w"]] for each in work.inputs[:: settings.pick(4, 20)]]
    parser = _genlm(rules, set(empty.elements), "<TOP>", False)
    return _beside_genlm(empty, parser, texts, settings)


def _lark() -> str:
    lexed = {"string": r'/"[ !#-\[\]-~]*"/', "number": "/0|[1-9][0-9]*/"}
    unused = ("letters", "letter", "digits", "digit", "nonzero", *lexed)
    sides = {"start": ["value"]} | {head: [pattern] for head, pattern in lexed.items()}
    for head, side in json_rules():
        if head not in unused:
            sides.setdefault(head, []).append(" ".join(each if len(each) > 1 else json.dumps(each) for each in side))
    return "".join(f"{head}: {' | '.join(alternatives)}\n" for head, alternatives in sides.items())


def _beside_llguidance(settings: Settings) -> Row:
    for module in ("llguidance", "transformers"):
        require_peer(module)
    llguidance, hf, masks = map(importlib.import_module, ("llguidance", "llguidance.hf", "llguidance.numpy"))
    try:
        tokenizer = importlib.import_module("transformers").AutoTokenizer.from_pretrained(TOKENIZER)
    except OSError:
        raise Skipped(f"the tokenizer of {TOKENIZER} cannot be had") from None
    vocabulary: Vocabulary = importlib.import_module("perplc.decoding").vocabulary_of(tokenizer)
    tokens, size = tokenizer(document(settings.pick(1_000, 100)))["input_ids"], len(tokenizer)
    language, theirs_tokenizer = streamed_language(model_of(json_model()), None, {}), hf.from_tokenizer(tokenizer)
    grammar, clock = llguidance.LLMatcher.grammar_from_lark(_lark()), clock_of(settings)

    def ours() -> Iterator[Any]:
        text = empty_text(language, None)
        yield clock()
        for token in tokens:
            text = text.extend(vocabulary.texts[token])
            yield text.log_next(vocabulary, size, False)

    def theirs() -> Iterator[Any]:
        matcher, mask = llguidance.LLMatcher(theirs_tokenizer, grammar), masks.allocate_token_bitmask(1, size)
        yield clock()
        for token in tokens:
            if not matcher.consume_token(token):
                raise WrongAnswer(f"llguidance stops: {matcher.get_error()[:80]}")
            masks.fill_next_token_bitmask(matcher, mask)
            yield mask

    def step_time(side: Callable[[], Iterator[Any]]) -> float:
        start = next(steps := side())
        for _ in steps:
            pass
        return float(clock() - start) / len(tokens)

    for step, (logs, mask) in enumerate(zip(ours(), theirs(), strict=True)):
        # Where only one text can follow, llguidance allows only the tokens that the tokenizer would make of it.
        bits = np.unpackbits(mask.view(np.uint8), bitorder="little")[:size] > 0 if step else None
        if bits is not None and not np.array_equal(bits, logs == 0) and not (bits.sum() == 1 and logs[bits] == 0):
            raise WrongAnswer(f"the masks differ after {step} tokens")
    times = np.min([[step_time(ours), step_time(theirs)] for _ in range(settings.pick(3, 1))], axis=0)
    peer = f"llguidance {importlib.metadata.version('llguidance')}"
    return {"peer": peer, "ours": float(times[0]), "theirs": float(times[1])}


def write(rows: list[Row], pictures: Path) -> Iterator[Block]:
    def sentence(row: Row) -> list[str]:
        times = [duration(row[key]) for key in ("first", "prefixes", "ours", "theirs")]
        return [*times, *at_most(ratio(row), TARGET)]

    def step(row: Row) -> list[str]:
        target = [f"≤ {duration(STEP_TARGET)}", verdict(row["ours"] <= STEP_TARGET)]
        return [amount(row["one"]), amount(row["beam"]), duration(row["ours"]), *target]

    def beside(row: Row) -> list[str]:
        has_target = row["peer"].startswith("genlm")
        return [
            row["peer"],
            *both_times(row),
            *(at_most(ratio(row), 1) if has_target else [number(ratio(row)), "", ""]),
        ]

    yield SENTENCES
    headings = ["model", "first stream", "`prefixes`", "pushing", "the plain weight", "pushing / weight", "target", ""]
    yield table(headings, in_group(rows, "sentence"), sentence)
    yield STEPS
    yield table(["after", "one state", "a beam of 100", "a step", "target", ""], in_group(rows, "step"), step)
    yield PEERS
    yield table(["step", "peer", "perplc", "the peer", "perplc / peer", "target", ""], in_group(rows, "peer"), beside)
