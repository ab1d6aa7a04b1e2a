"""Score transcripts against an acoustic model's output by CTC, and align them to its frames.

    python ctc_align.py logits.npz transcripts.txt vocab.json > aligned.ctm
    python ctc_align.py logits.npy transcripts.txt tokens.txt --frame 0.04 --picture frames.png

The logits have an array of [frames, labels] for each utterance. A line of the transcripts is an utterance's name and
its text, as in Kaldi. The vocabulary is a JSON object from labels to numbers, or has a label on each line. The output
is CTM: the utterance, a channel, the start, the duration, the label and its mean posterior.
Each loss goes to standard error.
"""

import argparse
import json
import sys
import zipfile

import corpora
import numpy as np

import perplc
from perplc.draw import draw_matrix

PROGRAM = """
extern data Label
extern blank : Label
extern frames : Int
extern emit : Fin frames -> Label -> ()
extern target : List Label

-- Before frame t, `done` labels of the target have been started. `held` says that the last frame showed the latest.
define frame t done held =
  if t == frames then observe done == len target in () else amb
    (let () = emit t blank in frame (t + 1) done False)
    (observe held in let () = emit t (at target (done - 1)) in frame (t + 1) done True)
    (let next = at target done in
     observe not (held && next == at target (done - 1)) in
     let () = emit t next in frame (t + 1) (done + 1) True)

frame 0 0 False
"""
AXES = ("t", "done", "held")


def ctc(labels, blank):
    """With `perplc.torch.log_weight`, this is also a loss to train by."""
    return perplc.compile(PROGRAM, "auto").bind(Label=labels, blank=np.eye(len(labels))[blank])


def log_softmax(logits):
    return logits - np.logaddexp.reduce(logits, axis=1, keepdims=True)


def read_vocabulary(path):
    lines = corpora.read_lines(path)
    if not str(path).lower().endswith(".json"):
        return [line.split()[0] if line.strip() else line for line in lines if line]
    try:
        numbers = json.loads("\n".join(lines))
        return [{number: label for label, number in numbers.items()}[place] for place in range(len(numbers))]
    except (ValueError, AttributeError, KeyError, TypeError):
        raise perplc.DataError(f"{path} must be a JSON object that numbers the labels from 0") from None


def read_logits(path, names, labels):
    """An .npz file has the arrays by name. An .npy file has one, or a stack in the order of the transcripts."""
    try:
        found = np.load(path)
    except OSError as error:
        raise perplc.DataError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, EOFError, zipfile.BadZipFile):
        raise perplc.DataError(f"{path} is not a whole .npy or .npz file") from None
    if isinstance(found, np.ndarray):
        found = dict(zip(names, found if found.ndim == 3 else [found]))
    for name in names:
        if name not in found or found[name].shape[1:] != (len(labels),):
            raise perplc.DataError(f"{path} has no array of [frames, {len(labels)}] for the utterance {name}")
        if not (found[name] < np.inf).all():
            raise perplc.DataError(f"{path} has NaN or infinity in the utterance {name}")
    return [found[name] for name in names]


def tokens(words, labels):
    """Words that are all labels stay as they are. Otherwise they are spelled, with `|` or a space between them."""
    if set(words) <= set(labels) and not {"|", " "} & set(labels) - set(words):
        return words
    return list(next((gap for gap in "| " if gap in labels), "").join(words))


def sample():
    """Noisy logits that say "hello all"."""
    labels = ["<blank>", "|", *"aehlo"]
    said = [labels.index(letter) if letter != "." else 0 for letter in "..hh.eel.lloo.||.aa.ll.l.."]
    logits = np.random.default_rng(0).normal(size=(len(said), len(labels))) + 4 * np.eye(len(labels))[said]
    return labels, [["sample", "hello", "all"]], [logits]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("logits", nargs="?", help="default: generated logits")
    parser.add_argument("transcripts", nargs="?")
    parser.add_argument("vocabulary", nargs="?")
    parser.add_argument("--blank", type=int, default=0, help="the number of the blank label; default: 0")
    parser.add_argument("--frame", type=float, default=0.02, help="the seconds in a frame; default: 0.02")
    parser.add_argument("--picture", help="a file for the first utterance's posterior; needs perplc[draw]")
    options = parser.parse_args(arguments)
    if options.logits and not options.vocabulary:
        parser.error("give the logits, the transcripts and the vocabulary")

    if options.logits:
        labels, lines = read_vocabulary(options.vocabulary), corpora.read_sentences(options.transcripts)
        logits = read_logits(options.logits, [line[0] for line in lines], labels)
    else:
        labels, lines, logits = sample()
    if not -len(labels) <= options.blank < len(labels):
        parser.error(f"--blank must be below {len(labels)}")
    model = ctc(labels, options.blank)
    for number, ((name, *words), scores) in enumerate(zip(lines, logits)):
        target = tokens(words, labels)
        if wrong := set(target) - (set(labels) - {labels[options.blank]}):
            raise perplc.DataError(f"{name} has the label {min(wrong)}, which is the blank or is not in the vocabulary")
        given = {"emit": perplc.Log(log_softmax(scores.astype(float))), "target": target}
        loss = -model(**given).log_weight()
        print(
            f"{name}: loss {loss:.6f}" + "; the transcript does not fit the frames" * (loss == np.inf), file=sys.stderr
        )
        if loss == np.inf or not target:
            continue
        # The call for frame t + 1 tells what frame t showed.
        _, done, held = model.best(**given).array("frame", AXES)[1:].T
        shown = model.posterior("frame", AXES, **given)[1 : len(scores) + 1, 1 : len(target) + 1, 1]
        for place, label in enumerate(target):
            frames = np.flatnonzero(held & (done == place + 1))
            times = f"{frames[0] * options.frame:.3f} {len(frames) * options.frame:.3f}"
            print(name, 1, times, label.replace(" ", "|"), f"{shown[frames, place].mean():.3f}")
        if options.picture and number == 0:
            draw_matrix(shown.T, target, labels=("label", "frame"), measure="P(label)").save(options.picture)


if __name__ == "__main__":
    try:
        main()
    except (perplc.PerplError, OSError) as error:
        sys.exit(str(error))
