"""Generate from a language model, allowing only what a grammar can go on with.

    python constrained_generation.py commands.cfg --text corpus.txt      # a bigram model of the corpus
    python constrained_generation.py commands.cfg --model gpt2 --prompt "Command:"      # needs perplc[decoding]

The grammar's weights are not used. A text that reaches the limit on length is cut short there, and ends in `...`.
"""

import argparse
import itertools
import math
import sys
from collections import Counter, defaultdict

import corpora
import numpy as np
import sample

import perplc

END = None


def bigram_model(sentences, vocabulary):
    """A function from the words so far to a weight for each word of the vocabulary, and last for the end."""
    counts = defaultdict(Counter)
    for words in sentences:
        for before, word in itertools.pairwise([END, *words, END]):
            counts[before][word] += 1
    return lambda words: np.array([counts[words[-1] if words else END][word] + 0.1 for word in [*vocabulary, END]])


def allowed(state):
    """For each word, and last for the end, whether it can come next."""
    return np.append(state.allowed(), state.log_end() > -math.inf)


def generate(grammar, language_model, limit, rng):
    """Any function from the words so far to weights will do as the language model."""
    choices, state, words = [*grammar.open_types["Word"], END], grammar.stream("w"), []
    while True:
        weights = language_model(words) * allowed(state)
        if not weights.any():
            raise perplc.DataError("the grammar has no sentence")
        word = choices[rng.choice(len(choices), p=weights / weights.sum())]
        if word is END or len(words) == limit:
            return " ".join(words if word is END else [*words, "..."])
        state = state.push(word)
        words.append(word)


def generate_with_transformers(grammar, options):
    """Tokens need not be the grammar's words. A word has a space before it, and a line break ends a text."""
    from perplc.decoding import LogitsProcessor

    import transformers  # isort: skip

    try:
        tokenizer = transformers.AutoTokenizer.from_pretrained(options.model)
        network = transformers.AutoModelForCausalLM.from_pretrained(options.model)
    except (OSError, ValueError) as error:
        raise perplc.DataError(f"cannot load the model {options.model}: {error}") from None
    transformers.set_seed(options.seed)
    prompt, newline = tokenizer(options.prompt, return_tensors="pt"), tokenizer.encode("\n", add_special_tokens=False)
    ends = [tokenizer.eos_token_id, *newline[-1:]]
    rows = network.generate(
        **prompt,
        logits_processor=[LogitsProcessor(grammar, tokenizer, spell=lambda word: f" {word}", eos_token_id=ends)],
        do_sample=True,
        num_return_sequences=options.count,
        max_new_tokens=options.limit,
        eos_token_id=ends,
        pad_token_id=ends[0],
    )
    for tokens in rows[:, prompt["input_ids"].shape[1] :].tolist():
        text = tokenizer.decode(tokens, skip_special_tokens=True, clean_up_tokenization_spaces=False)
        yield text.strip() + " ..." * (tokens[-1] not in ends)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("grammar", nargs="?", help="a .cfg or .pcfg file; default: a small English grammar")
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--text", help="a sentence on each line; with none, all words are equally likely")
    source.add_argument("--model", help="the name or folder of a Hugging Face causal language model")
    parser.add_argument("--prompt", default="Sentence:", help="for --model")
    parser.add_argument("--count", type=int, default=5, help="of texts; default: 5")
    parser.add_argument("--limit", type=int, default=30, help="on a text's words, or tokens of --model; default: 30")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    options = parser.parse_args(arguments)
    if min(options.count, options.limit) < 1 or options.seed < 0 or not options.prompt:
        parser.error("--count and --limit must be positive, --seed cannot be negative, and --prompt cannot be empty")

    with sample.files() as folder:
        grammar = corpora.load_grammar(options.grammar or folder / "english.pcfg", min_count=1)
    if options.model:
        print(*generate_with_transformers(grammar, options), sep="\n")
        return
    sentences = corpora.read_sentences(options.text) if options.text else []
    language_model, rng = bigram_model(sentences, grammar.open_types["Word"]), np.random.default_rng(options.seed)
    for _ in range(options.count):
        print(generate(grammar, language_model, options.limit, rng))


if __name__ == "__main__":
    try:
        main()
    except (perplc.PerplError, OSError) as error:
        sys.exit(str(error))
