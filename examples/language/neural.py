"""What the neural recipes share: a BiLSTM over the words, a training loop, and the options. Use your own instead."""

import argparse
import random
import sys
from collections import Counter

try:
    import torch
    from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence, pad_sequence
except ImportError:
    sys.exit("this recipe needs PyTorch: pip install 'perplc[torch]'")

BATCH = 32


class Encoder(torch.nn.Module):
    """A vector of `2 * width` for each word, and for a mark before and after each sentence."""

    def __init__(self, sentences, width):
        super().__init__()
        counts = Counter(feature for words in sentences for word in words for feature in self.features(word))
        self.index = {feature: i for i, feature in enumerate((each for each in counts if counts[each] > 1), 1)}
        self.embed = torch.nn.Embedding(len(self.index) + 1, width)
        self.lstm = torch.nn.LSTM(width, width, batch_first=True, bidirectional=True)
        self.drop = torch.nn.Dropout(0.2)

    @staticmethod
    def features(word):
        return word.lower(), ("suffix", word[-3:]), ("shape", word[:1].isupper(), word[:1].isdigit())

    def forward(self, sentences):
        marked = [["<s>", *words, "</s>"] for words in sentences]
        rows = [torch.tensor([[self.index.get(f, 0) for f in self.features(word)] for word in row]) for row in marked]
        vectors = self.drop(self.embed(pad_sequence(rows, batch_first=True)).mean(2))
        packed = pack_padded_sequence(vectors, [*map(len, rows)], batch_first=True, enforce_sorted=False)
        return self.drop(pad_packed_sequence(self.lstm(packed)[0], batch_first=True)[0])


def batches(examples):
    return [examples[start : start + BATCH] for start in range(0, len(examples), BATCH)]


def train(network, examples, epochs):
    """`network.loss` takes a list of examples, and gives the negative log likelihood of each."""
    optimizer, rng = torch.optim.Adam(network.parameters(), lr=0.01), random.Random(0)
    for epoch in range(1, epochs + 1):
        total = 0.0
        for batch in batches(rng.sample(examples, len(examples))):
            losses = network.loss(batch)
            optimizer.zero_grad()
            losses.mean().backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 5)
            optimizer.step()
            total += losses.sum().item()
        print(f"epoch {epoch}: {total / len(examples):.3f} nats for a sentence", file=sys.stderr)
    network.eval().requires_grad_(False)


def options(description, arguments):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("train", nargs="?", help="default: generated sentences")
    parser.add_argument("test", nargs="?", help="like the training set, or a .txt file with a sentence on each line")
    parser.add_argument("--epochs", type=int, default=8, help="default: 8")
    parser.add_argument("--width", type=int, default=64, help="of the network; default: 64")
    parser.add_argument("--picture", help="a file for the first test sentence's marginals; needs perplc[draw]")
    found = parser.parse_args(arguments)
    if found.train and not found.test:
        parser.error("give the test set after the training set")
    if found.width < 1:
        parser.error("--width must be positive")
    torch.manual_seed(0)
    return found
