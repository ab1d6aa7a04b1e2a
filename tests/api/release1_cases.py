"""The models and training runs whose files, as commit d087885 wrote them, are in `release1/`."""

import numpy as np

import perplc

HMM = """extern data State
extern data Word
extern start : State
extern step : State -> State
extern emit : State -> Word
extern w : List Word
define leave state words = case words of
  [] => ()
  a :: more => observe emit state == a in leave (step state) more
leave start w
"""
GRAMMAR = """S -> NP VP [1.0]
NP -> 'she' [0.5] | 'stars' [0.3] | NP 'with' NP [0.2]
VP -> 'saw' NP [0.6] | VP 'with' NP [0.4]
"""
TABLES = {
    "start": np.array([0.6, 0.4]),
    "step": np.array([[0.7, 0.3], [0.2, 0.8]]),
    "emit": {(0, "a"): 0.9, (0, "b"): 0.1, (1, "a"): 0.3, (1, "b"): 0.7},
}
WORDS = ["a", "b", "b", "a"]
SENTENCE = ["she", "saw", "stars", "with", "stars"]


def hmm():
    return perplc.compile(HMM, "numpy", file="hmm.ppl").bind(State=2, **TABLES)


def runs(grammar):
    """The model, the corpus and the settings of each run of `fit`, by the name of its checkpoint."""
    corpus = [["a", "b", "b"][: 1 + row % 3] * (1 + row % 4) for row in range(70)]
    scores = [perplc.Scores(np.array([[0.2, 0.8], [0.5, 0.25], [1, row]])) for row in range(3)]
    return {
        "hmm": (hmm(), {"w": corpus}, {}),
        "smoothed": (hmm(), {"w": corpus[:5]}, {"learn": ["emit"], "smoothing": 0.5}),
        "scores": (hmm(), {"w": [*scores, WORDS]}, {}),
        "grammar": (grammar, {"w": [SENTENCE, SENTENCE[:3], ["she"]]}, {}),
    }
