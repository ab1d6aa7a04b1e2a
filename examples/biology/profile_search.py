"""Score sequences against a HMMER3 profile, and align each domain that is found.

    python profile_search.py globins.hmm proteins.fasta > hits.tsv
    python profile_search.py Pfam-A.hmm proteins.fasta --model Globin --picture best.png      # needs perplc[draw]

`bits` is the whole sequence's Forward score, as in `hmmsearch --max --nonull2`. There is a line for each domain of the
best path. Positions count from 1, and in the alignment an insertion is in lower case and a deletion is `-`.
"""

import argparse
import importlib.util
import itertools
import math
import sys
from pathlib import Path

import numpy as np

import perplc
from perplc.draw import draw_matrix

MATCH, INSERT, DELETE = range(3)
AXES = ("i", "k", "state")


def search(model, records, threshold):
    """The score, name and letters of each sequence that reaches the threshold, best first."""
    hits, records = [], (record for record in records if record[1])
    while group := list(itertools.islice(records, 256)):
        known = set(model.open_types["Residue"])
        for name, letters in group:
            if wrong := set(letters.upper()) - known:
                raise perplc.DataError(f"{name} has the letter {min(wrong)}, which the profile's alphabet lacks")
        bits = model.batch({"w": [letters for _, letters in group]}).log_weight() / math.log(2)
        hits += [(score, *record) for score, record in zip(bits, group) if score >= threshold]
    return sorted(hits, reverse=True)


def domains(model, letters):
    """The best path, cut into domains. Each has a row of position, node and state for each step."""
    path = model.best(w=letters).array("visit", AXES)
    i, k, state = path.T
    goes_on = (np.diff(i) == (state[:-1] != DELETE)) & (np.diff(k) == (state[1:] != INSERT))
    return np.split(path, np.flatnonzero(~goes_on) + 1)


def aligned(domain, letters):
    return "".join("-" if s == DELETE else letters[i].lower() if s else letters[i].upper() for i, _, s in domain)


def sample():
    """A ketoreductase profile and some polyketide synthases, which come with pyhmmer."""
    if (package := importlib.util.find_spec("pyhmmer")) is None:
        raise perplc.DataError("give a profile and a FASTA file, or `pip install pyhmmer` for its sample data")
    data = Path(package.origin).parent / "tests" / "data"
    return data / "hmms" / "txt" / "KR.hmm", data / "seqs" / "PKSI.faa"


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("profile", nargs="?", help="default: a profile and sequences that come with pyhmmer")
    parser.add_argument("fasta", nargs="?")
    parser.add_argument("--model", help="a name or accession, if the file has several profiles")
    parser.add_argument("--threshold", type=float, default=10, help="the least score to report; default: 10 bits")
    parser.add_argument("--picture", help="a file for the best hit's posterior of matches")
    options = parser.parse_args(arguments)
    if options.profile and not options.fasta:
        parser.error("give a FASTA file after the profile")

    profile, fasta = (options.profile, options.fasta) if options.profile else sample()
    model = perplc.load_kernel(profile, "auto", model=options.model)
    if "Residue" not in model.open_types:
        raise perplc.DataError(f"{profile} is not a HMMER3 profile")
    hits = search(model, perplc.read_sequences(fasta), options.threshold)
    print("target", "bits", "hmm_from", "hmm_to", "ali_from", "ali_to", "alignment", sep="\t")
    for bits, name, letters in hits:
        for domain in domains(model, letters):
            read = domain[domain[:, 2] != DELETE, 0]
            ends = domain[0, 1], domain[-1, 1], read[0] + 1, read[-1] + 1
            print(name, f"{bits:.2f}", *ends, aligned(domain, letters), sep="\t")
    if options.picture and not hits:
        raise perplc.DataError("no sequence reaches the threshold, so there is nothing to draw")
    if options.picture:
        _, name, letters = hits[0]
        matches = model.posterior("visit", AXES, w=letters)[:, :, MATCH]
        draw_matrix(matches.T, labels=("node", f"position in {name}"), measure="P(match)").save(options.picture)


if __name__ == "__main__":
    try:
        main()
    except (perplc.PerplError, OSError) as error:
        sys.exit(str(error))
