"""Masks and weights for a language model's tokens."""

import itertools
import json
import math
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import perplc
import stream_models as models
from perplc.api.kernel import model_of
from perplc.queries.streams import earley
from perplc.queries.streams.asking import streamed_language
from perplc.queries.streams.tokens import Vocabulary, empty_text

NAME = "distilbert/distilgpt2"
GREETINGS = "S -> 'café' [0.25] | 'caña' S [0.25] | '😀' [0.5]"


def text_of(model, backend="native", spell=None):
    return empty_text(streamed_language(model_of(model), None, {"backend": backend}), spell)


def allowed(text, tokens):
    logs = text.log_next(Vocabulary(dict(enumerate(tokens))), len(tokens), False)
    assert set(logs) <= {0, -math.inf}
    return [token for token, log in zip(tokens, logs) if log == 0]


@pytest.mark.parametrize(("backend", "most_known"), [("numpy", 64), ("native", 4096), ("native", 4)])
def test_a_walk_over_the_trie_agrees_with_pushing_each_token(tmp_path, monkeypatch, backend, most_known):
    monkeypatch.setattr(earley, "MOST_KNOWN", most_known)
    sizes = (1, 2, 3) if backend == "native" else (1, 2)
    tokens = [bytes(each) for size in sizes for each in itertools.product(b'[]",1x', repeat=size)]
    text = text_of(models.grammar(tmp_path, models.json_grammar()), backend)
    for more in (b"", b"[[", b"1", b',"x', b"x", b'"]') if backend == "native" else (b'["x',):
        text = text.extend(more)
        assert allowed(text, tokens) == [token for token in tokens if text.extend(token).log_weight > -math.inf] != []


@pytest.mark.parametrize("model", [lambda: models.cfg(3), lambda: models.kernel(models.COPY)], ids=["cfg", "copy"])
def test_a_token_weighs_what_its_elements_do(model):
    state = model().stream()
    first, second = state.elements
    words = [[first], [second, first], [second, first, first], [first]]
    vocabulary = Vocabulary({k + 1: "".join(each).encode() for k, each in enumerate(words)})
    wanted = [-math.inf, *(state.push(second).extend(each).log_weight for each in words), -math.inf]
    assert_allclose(text_of(model()).extend(second.encode()).log_next(vocabulary, 6, True), wanted)


def test_a_token_may_end_within_a_word_or_a_character(tmp_path):
    text = text_of(models.grammar(tmp_path, GREETINGS))
    tokens = [b"ca", b"caf\xc3", b"caf\xc3\xb1", b"\xc3", b"\xb1a\xf0\x9f", b"\xa9", b"\xf0\x9f\x98\x80c"]
    assert allowed(text, tokens) == [b"ca", b"caf\xc3"]
    assert allowed(text.extend(b"ca\xc3"), tokens) == [b"\xb1a\xf0\x9f"]
    assert_allclose(np.exp([text.extend(b"ca").log_weight, text.extend("caña😀".encode()).log_end()]), [0.5, 0.125])


def test_the_unknown_element_is_any_other_character(tmp_path):
    model = models.grammar(tmp_path, "S -> '<other>' 'é' [0.5] | 'a' [0.5]").reading(unknown="<other>")
    text = text_of(model)
    tokens = ["b", "aé", "éé", "èé", "😀é", "<é", "<o", "bb"]
    wrong = [b"\xff", b"\x80", b"\xed\xa0", b"\xc0"]
    assert allowed(text, [*map(str.encode, tokens), *wrong]) == [each.encode() for each in ("b", "èé", "😀é", "<é")]
    assert text.log_weight == pytest.approx(0, abs=1e-12)


def test_elements_need_a_text():
    with pytest.raises(perplc.DataError, match="give `spell`"):
        text_of(models.hmm().bind(Word=2))
    with pytest.raises(perplc.DataError, match="must be some characters"):
        text_of(models.hmm(), spell=lambda word: "")


@pytest.fixture(scope="module")
def transformers():
    pytest.importorskip("torch")
    return pytest.importorskip("transformers")


@pytest.fixture(scope="module")
def gpt(transformers):
    try:
        tokenizer = transformers.AutoTokenizer.from_pretrained(NAME, padding_side="left", pad_token="<|endoftext|>")
        return tokenizer, transformers.AutoModelForCausalLM.from_pretrained(NAME)
    except Exception as error:
        pytest.skip(f"{NAME} cannot be had here ({type(error).__name__})")


def finished(gpt, processor, prompts, **options):
    """The texts that the model ends of its own accord."""
    import torch

    tokenizer, lm = gpt
    torch.manual_seed(0)
    given = tokenizer(prompts, return_tensors="pt", padding=True)
    end = tokenizer.eos_token_id
    rows = lm.generate(**given, logits_processor=[processor], pad_token_id=end, **options)
    rows = rows[:, given["input_ids"].shape[1] :].tolist()
    return [tokenizer.decode(row[: row.index(end)], clean_up_tokenization_spaces=False) for row in rows if end in row]


def test_all_that_distilgpt2_finishes_is_in_the_grammar(gpt, tmp_path):
    from perplc.decoding import LogitsProcessor

    model = models.grammar(tmp_path, models.json_grammar()).bind(backend="native")
    processor = LogitsProcessor(model, gpt[0])
    prompts = ['{"a":1}\n[1,2]\n', "The number is:"]
    texts = finished(gpt, processor, prompts, do_sample=True, num_return_sequences=4, max_new_tokens=10)
    texts += finished(gpt, processor, ["It is true or false:"], num_beams=3, num_return_sequences=2, max_new_tokens=4)
    assert len(texts) >= 3
    for text in texts:
        json.loads(text)
        assert model(w=list(text), backend="numpy").weight() == 1

    model = models.grammar(tmp_path, GREETINGS).bind(backend="native")
    processor = LogitsProcessor(model, gpt[0], spell=" {}".format, reweight=True)
    texts = finished(gpt, processor, ["We went to the"], do_sample=True, num_return_sequences=4, max_new_tokens=8)
    assert texts and all(re.fullmatch("( caña)* (café|😀)", text) for text in texts)


def test_a_processor_follows_its_rows_with_a_sentencepiece_vocabulary(transformers, tmp_path):
    import tokenizers
    import torch

    from perplc.decoding import LogitsProcessor

    pieces = ["</s>", "a", "▁ca", "f", "<0xC3>", "<0xA9>", "▁😀", "ña"]
    inner = tokenizers.Tokenizer(tokenizers.models.BPE({piece: k for k, piece in enumerate(pieces)}, []))
    decoders = tokenizers.decoders
    inner.decoder = decoders.Sequence([decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()])
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=inner, eos_token="</s>")
    model = models.grammar(tmp_path, GREETINGS)

    def shares(processor, *rows):
        found = processor(torch.tensor(rows), torch.zeros(len(rows), 9)).exp()
        return [{pieces[k]: round(share, 6) for k, share in enumerate(row) if share} for row in found.tolist()]

    processor = LogitsProcessor(model, tokenizer, spell=" {}".format, reweight=True)
    start = {"▁ca": 0.5, "▁😀": 0.5}
    assert shares(processor, [1], [3]) == [start, start]
    assert shares(processor, [3, 6], [1, 2], [1, 1]) == [{"</s>": 1}, {"f": 0.5, "<0xC3>": 0.5, "ña": 0.5}, {}]
    assert shares(processor, [3, 6, 0], [1, 2, 3]) == [{"</s>": 1}, {"<0xC3>": 1}]
    assert shares(processor, [1, 2]) == [start]
    fixed = LogitsProcessor(model, tokenizer, spell=" {}".format, prompt_length=1)
    assert shares(fixed, [1, 2, 3, 4]) == [{"<0xA9>": 1}]
    assert shares(fixed, [1, 6]) == [{"</s>": 1}]

    with pytest.raises(perplc.QueryError, match="no token"):
        shares(LogitsProcessor(model, tokenizer), [1])
    with pytest.raises(perplc.QueryError, match="masked but not reweighted"):
        LogitsProcessor(models.grammar(tmp_path, "S -> S S | 'a'"), tokenizer, reweight=True)
    with pytest.raises(perplc.DataError, match="first argument is a perplc kernel"):
        LogitsProcessor(tokenizer, model)
