"""Constrain a Hugging Face language model by a program: `generate(..., logits_processor=[LogitsProcessor(...)])`."""

from __future__ import annotations

import json
import math
import re
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from perplc.api.kernel import Kernel, model_of
from perplc.formats.view import view_of
from perplc.queries.streams.asking import streamed_language
from perplc.queries.streams.tokens import Text, Vocabulary, empty_text
from perplc.support.extras import require
from perplc_runtime.support.errors import DataError, QueryError
from perplc_runtime.values.names import is_integer, quote
from perplc_runtime.weights.table import Floats, Integers

_transformers = require("transformers", "decoding", "perplc.decoding")

_PRINTABLE = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
_BYTE_OF = {chr(byte): byte for byte in _PRINTABLE}
_BYTE_OF |= {chr(0x100 + k): byte for k, byte in enumerate(sorted(set(range(0x100)).difference(_PRINTABLE)))}
"""How a byte-level tokenizer writes each byte."""

_vocabularies: weakref.WeakKeyDictionary[Any, tuple[int, Vocabulary]] = weakref.WeakKeyDictionary()


class LogitsProcessor(_transformers.LogitsProcessor):  # type: ignore[misc, name-defined]
    """Lets through only the tokens after which the generated text can still spell a list of nonzero weight.

    The end token is allowed once the text spells a whole list. With `reweight`, each token's score also gains the
    logarithm of the share of the weight that goes on with it. `spell` gives an element's text, which by default is its
    name. `name` and the other keywords are as for `Kernel.stream`.

    The prompt is not constrained. Unless `prompt_length` says how many tokens it has, it is all that is there in a call
    that does not add one token to the rows of the call before.
    """

    def __init__(
        self,
        model: Kernel,
        tokenizer: Any,
        name: str | None = None,
        /,
        *,
        reweight: bool = False,
        spell: Callable[[Any], str | bytes] | None = None,
        eos_token_id: int | Iterable[int] | None = None,
        prompt_length: int | None = None,
        **inputs: Any,
    ) -> None:
        if not isinstance(model, Kernel):
            raise DataError(f"the first argument is a perplc kernel, not a {type(model).__name__}")
        if not hasattr(tokenizer, "get_vocab"):
            raise DataError(f"the second argument is a Hugging Face tokenizer, not a {type(tokenizer).__name__}")
        if prompt_length is not None and not (is_integer(prompt_length) and prompt_length >= 0):
            raise DataError(f"`prompt_length` is a number of tokens, not {quote(prompt_length)}")
        ends = tokenizer.eos_token_id if eos_token_id is None else eos_token_id
        self._ends = [*ends] if isinstance(ends, Iterable) else [ends]
        if not self._ends or not all(is_integer(end) and end >= 0 for end in self._ends):
            raise DataError(f"`eos_token_id` must give the token or tokens that end a text, but it is {quote(ends)}")
        self._reweight, self._prompt_length = reweight, prompt_length
        own = model_of(model)
        inputs = dict(view_of(own.program.origin.notes).externs(inputs))
        self._empty = empty_text(streamed_language(own, name, inputs), spell)
        if self._empty.log_weight == -math.inf:
            raise QueryError("every list has weight 0, so there is nothing to generate")
        if reweight and self._empty.log_weight == math.inf:
            raise QueryError("the total weight of all lists is infinite, so tokens can be masked but not reweighted")
        self._vocabulary = vocabulary_of(tokenizer)
        self._texts: dict[bytes, Text | None] = {}

    def reset(self) -> None:
        """Take the next call's rows for prompts, whatever they are."""
        self._texts = {}

    def __call__(self, input_ids: Any, scores: Any) -> Any:
        if max(self._ends) >= scores.shape[-1]:
            raise DataError(f"the end token is {max(self._ends)}, but the scores are for {scores.shape[-1]:,} tokens")
        rows = np.asarray(input_ids.cpu(), np.int64)
        self._texts = self._following(rows)
        added = {text: self._added(text, scores.shape[-1]) for text in set(self._texts.values())}
        return scores + scores.new_tensor(np.stack([added[self._texts[row.tobytes()]] for row in rows]))

    def _following(self, rows: Integers) -> dict[bytes, Text | None]:
        """The text of each row, or None once it has ended."""
        texts, start = {}, self._prompt_length
        for key, row in {row.tobytes(): row for row in rows}.items():
            if len(row) > (start or 0) and (before := row[:-1].tobytes()) in self._texts:
                texts[key] = self._after(self._texts[before], row[-1:])
            elif start is not None:
                texts[key] = self._after(self._empty, row[start:])
            else:
                break
        else:
            if start is not None or any(texts.values()):
                return texts
        return {row.tobytes(): self._empty for row in rows}

    def _after(self, text: Text | None, tokens: Integers) -> Text | None:
        for token in tokens.tolist():
            if text is None or token in self._ends:
                return None
            spelling = self._vocabulary.texts.get(token)
            text = text.dead_end() if spelling is None else text.extend(spelling)
        return text

    def _added(self, text: Text | None, size: int) -> Floats:
        """A row that has left the language, as a spare beam may, gets no token at all."""
        if text is None or text.log_weight == -math.inf:
            logs = np.full(size, -math.inf)
            logs[self._ends] = 0 if text is None else -math.inf
            return logs
        logs, end = text.log_next(self._vocabulary, size, self._reweight), text.log_end()
        logs[self._ends] = end if self._reweight or end == -math.inf else 0
        if logs.max() == -math.inf:
            raise QueryError("the tokenizer has no token for anything that can come next")
        return logs - text.log_weight if self._reweight else logs


def vocabulary_of(tokenizer: Any) -> Vocabulary:
    """The trie of a tokenizer, which is made once."""
    size, vocabulary = _vocabularies.get(tokenizer, (-1, None))
    if vocabulary is None or size != len(tokenizer):
        vocabulary = Vocabulary(_token_texts(tokenizer))
        _vocabularies[tokenizer] = len(tokenizer), vocabulary
    return vocabulary


def _token_texts(tokenizer: Any) -> dict[int, bytes]:
    """The bytes that each token adds in the middle of a text. Special tokens have none."""
    added = getattr(tokenizer, "added_tokens_decoder", {})
    special = {*tokenizer.all_special_ids, *(token for token, each in added.items() if each.special)}
    pieces = {token: piece for piece, token in tokenizer.get_vocab().items() if token not in special}
    backend = getattr(tokenizer, "backend_tokenizer", None)
    decoder = json.dumps(json.loads(backend.to_str())["decoder"]) if backend else ""
    if "ByteLevel" in decoder or hasattr(tokenizer, "byte_decoder"):
        return {
            token: bytes(map(_BYTE_OF.__getitem__, piece)) if _BYTE_OF.keys() >= set(piece) else piece.encode()
            for token, piece in pieces.items()
        }
    # A decoder may treat the first token apart, so each is decoded after another.
    first = next((piece for _, piece in sorted(pieces.items()) if piece.isascii() and piece.isalpha()), "a")
    skipped = len(tokenizer.convert_tokens_to_string([first]))
    has_bytes = backend is None or "ByteFallback" in decoder
    return {
        token: bytes.fromhex(piece[3:5])
        if has_bytes and re.fullmatch("<0x[0-9A-F]{2}>", piece)
        else tokenizer.convert_tokens_to_string([first, piece])[skipped:].encode()
        for token, piece in pieces.items()
    }
