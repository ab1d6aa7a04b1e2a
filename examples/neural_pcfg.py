"""Train a small neural PCFG: a network gives the rule probabilities, and perplc sums over the parses.

pip install 'perplc[torch]'
python examples/neural_pcfg.py
"""

import random

import torch

import perplc
from perplc.torch import log_weight

PROGRAM = """
extern data Symbol;
extern data Word;
data Rhs = Lexical Word | Binary Symbol Symbol;

extern start : Symbol;
extern rule : Symbol -> Rhs;
extern w : List Word;

define gen x rest = case rule x of
  | Lexical a -> Cons a rest
  | Binary y z -> gen y (gen z rest);

if gen start Nil == w then () else fail
"""

DETERMINERS, NOUNS, VERBS = ["the", "a"], ["cat", "dog", "bird"], ["sees", "chases"]
WORDS = [*DETERMINERS, *NOUNS, *VERBS, "near"]
SYMBOLS, WIDTH = 10, 32


class Grammar(torch.nn.Module):
    """Log probabilities of the rules, from an embedding of each symbol."""

    def __init__(self):
        super().__init__()
        self.start = torch.nn.Parameter(torch.zeros(SYMBOLS))
        self.symbols = torch.nn.Parameter(torch.randn(SYMBOLS, WIDTH))
        # In canonical order, `Rhs` is each `Lexical a` and then each `Binary y z`.
        sides = len(WORDS) + SYMBOLS**2
        self.rules = torch.nn.Sequential(torch.nn.Linear(WIDTH, WIDTH), torch.nn.Tanh(), torch.nn.Linear(WIDTH, sides))

    def forward(self):
        return {"start": self.start.log_softmax(-1), "rule": self.rules(self.symbols).log_softmax(-1)}


def sentence(chooser):
    def noun_phrase():
        words = [chooser.choice(DETERMINERS), chooser.choice(NOUNS)]
        return [*words, "near", *noun_phrase()] if chooser.random() < 0.2 else words

    return [*noun_phrase(), chooser.choice(VERBS), *noun_phrase()]


def train(steps=150):
    """The loss at each step, in nats per word."""
    torch.manual_seed(0)
    chooser, grammar, losses = random.Random(0), Grammar(), []
    model = perplc.compile(PROGRAM).bind(Symbol=SYMBOLS, Word=WORDS)
    optimizer = torch.optim.Adam(grammar.parameters(), lr=0.02)
    for step in range(steps):
        batch = [sentence(chooser) for _ in range(8)]
        loss = -log_weight(model, {"w": batch}, grammar(), log=True).sum() / sum(map(len, batch))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
        if step % 25 == 0:
            print(f"step {step:3}: {losses[-1]:.3f} nats per word")
    trained = model.bind(**{name: perplc.Log(logs) for name, logs in grammar().items()})
    print(trained.best(w="the cat sees a dog near the bird"))
    return losses


if __name__ == "__main__":
    train()
