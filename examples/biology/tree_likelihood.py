"""The likelihood of an alignment on a tree, and its derivative by the length of each branch. Needs SciPy.

    python tree_likelihood.py tree.nwk genes.fasta --kappa 4 --gamma 0.5
    python tree_likelihood.py tree.nwk genes.phy --optimize fitted.nwk

The model is HKY85 for nucleotides, and has equal rates for amino acids. Its frequencies are the alignment's. A gap is
an unknown letter. The output names each branch by the first and last taxa below it.
"""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

import perplc

try:
    import scipy.optimize
    import scipy.special
except ImportError:
    sys.exit("this recipe needs SciPy: pip install scipy")

PROGRAM = """
extern data Letter
extern data Speed
data Tree = Leaf Int Int | Fork Int Tree Tree

extern branches : Int
extern speed : Speed
extern root : Letter
extern change : Fin branches -> Speed -> Letter -> Letter
extern tree : Tree
extern column : List Letter

define below s parent node = case node of
  Leaf branch taxon      => observe change branch s parent == at column taxon in ()
  Fork branch left right => let own = change branch s parent in let () = below s own left in below s own right

below speed root tree
"""

AMINO_ACIDS = "ACDEFGHIKLMNPQRSTVWY"


def rate_matrix(frequencies, kappa):
    """Scaled to one substitution in a unit of length. Among A, C, G and T, transitions are `kappa` times as fast."""
    rates = np.tile(frequencies, (len(frequencies), 1))
    if len(frequencies) == 4:
        rates[[0, 1, 2, 3], [2, 3, 0, 1]] *= kappa
    rates -= np.diag(rates.sum(axis=1))
    return rates / -(frequencies @ rates.diagonal())


def gamma_speeds(shape, count=4):
    """The means of equally likely parts of a gamma distribution whose mean is 1."""
    cuts = scipy.special.gammaincinv(shape, np.arange(count + 1) / count)
    return count * np.diff(scipy.special.gammainc(shape + 1, cuts))


def likelihood(found, columns, kappa, speeds):
    """A function from the branches' lengths to the log likelihood and its gradient."""
    counts, codes = Counter("".join(columns)), dict(columns.ambiguous)
    letters = next((each for each in ("ACGT", "ACGU", AMINO_ACIDS) if {*counts} <= {*each, *codes}), None)
    if letters is None:
        raise perplc.DataError(f"the alignment has the letter {min({*counts} - {*AMINO_ACIDS, *codes})}")
    frequencies = np.array([max(counts[letter], 1e-3) for letter in letters], float)
    frequencies /= frequencies.sum()
    rates, roots = rate_matrix(frequencies, kappa), np.sqrt(frequencies)
    values, vectors = np.linalg.eigh(roots[:, None] * rates / roots)
    left, right = vectors / roots[:, None], vectors.T * roots
    kernel = perplc.compile(PROGRAM, "auto").reading(ambiguous=codes)
    model = kernel.bind(Letter=list(letters), tree=found.tree, root=frequencies, speed=[1 / len(speeds)] * len(speeds))

    def evaluate(lengths):
        growth = np.expm1(np.multiply.outer(np.outer(lengths, speeds), values))
        change = (np.eye(len(letters)) + (left * growth[:, :, None, :]) @ right).clip(0)
        rows = model.bind(change=change).each({"column": columns})
        # The chain rule: the derivative of exp(rates * speed * length) is speed * rates times itself.
        return rows.log_weight().sum(), np.einsum("bsxy,s,bsxy->b", rows.grad()["change"], speeds, rates @ change)

    return evaluate


def optimized(evaluate, found):
    """The root's branch, and those that were added to make the tree binary, stay at 0."""
    is_free = ~np.array([*found.added[:-1], True])

    def loss(lengths):
        value, gradient = evaluate(lengths)
        return -value, -gradient

    start, bounds = found.lengths.clip(0.01) * is_free, [(1e-8, 100) if free else (0, 0) for free in is_free]
    return scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x


def nodes(tree):
    """In the order of their branches, which has children before their parents."""
    found = [tree]
    for node in found:
        found += node[2:] if node[0] == "Fork" else ()
    return sorted(found, key=lambda node: node[1])


def newick(found, lengths):
    texts = {}
    for kind, branch, *below in nodes(found.tree):
        inside = "" if kind == "Leaf" else ",".join(texts.pop(child[1]) for child in below)
        label = found.labels[branch]
        label = "'" + label.replace("'", "''") + "'" if set(label) & set(" '\"()[],:;") else label
        whole = f"{inside and f'({inside})'}{label}:{lengths[branch]:.8g}"
        texts[branch] = inside if found.added[branch] else whole
    return texts[found.tree[1]] + ";\n"


def sample(folder):
    """Five sequences that have evolved along a tree."""
    rng = np.random.default_rng(0)

    def evolve(dna, length):
        return np.where(rng.random(len(dna)) < -np.expm1(-4 / 3 * length), rng.choice([*"ACGT"], len(dna)), dna)

    root = rng.choice([*"ACGT"], 40)
    apes, rodents = evolve(root, 0.2), evolve(root, 0.3)
    tips = {"human": (apes, 0.05), "chimp": (apes, 0.1), "mouse": (rodents, 0.1), "rat": (rodents, 0.2)}
    tips["dog"] = root, 0.3
    (folder / "genes.fasta").write_text("".join(f">{name}\n{''.join(evolve(*tip))}\n" for name, tip in tips.items()))
    (folder / "tree.nwk").write_text("((human:0.05,chimp:0.1):0.2,(mouse:0.1,rat:0.2):0.3,dog:0.3);")
    return folder / "tree.nwk", folder / "genes.fasta"


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tree", nargs="?", help="Newick; default: a generated tree and alignment")
    parser.add_argument("alignment", nargs="?", help="FASTA, or with perplc[bio] PHYLIP, NEXUS, Clustal or Stockholm")
    parser.add_argument("--kappa", type=float, default=2, help="the rate of transitions over transversions; default: 2")
    parser.add_argument("--gamma", type=float, metavar="SHAPE", help="let the columns have 4 speeds")
    parser.add_argument("--optimize", metavar="FILE", help="find the likeliest lengths, and write that tree here")
    options = parser.parse_args(arguments)
    if options.tree and not options.alignment:
        parser.error("give an alignment after the tree")
    if options.kappa <= 0 or (options.gamma is not None and options.gamma <= 0):
        parser.error("--kappa and --gamma must be positive")

    with tempfile.TemporaryDirectory() as folder:
        tree, alignment = (options.tree, options.alignment) if options.tree else sample(Path(folder))
        found = perplc.read_newick(tree)
        columns = perplc.read_alignment(alignment, found.taxa)
    evaluate = likelihood(found, columns, options.kappa, gamma_speeds(options.gamma) if options.gamma else np.ones(1))
    lengths = optimized(evaluate, found) if options.optimize else found.lengths
    if lengths.min() < 0:
        raise perplc.DataError(f"{tree} has a branch of negative length; --optimize finds new lengths")
    value, gradient = evaluate(lengths)
    if value == -np.inf:
        raise perplc.DataError("different letters are joined by branches of length 0; --optimize finds new lengths")
    if options.optimize:
        Path(options.optimize).write_text(newick(found, lengths), encoding="utf-8")
    print(f"# log likelihood {value:.6f}\nfirst\tlast\tlength\tderivative")
    ends = {}
    for kind, branch, *below in nodes(found.tree)[:-1]:
        ends[branch] = [found.labels[branch]] * 2 if kind == "Leaf" else [ends[below[0][1]][0], ends[below[1][1]][1]]
        if not found.added[branch]:
            print(*ends[branch], f"{lengths[branch]:.6g}", f"{gradient[branch]:.6g}", sep="\t")


if __name__ == "__main__":
    try:
        main()
    except (perplc.PerplError, OSError) as error:
        sys.exit(str(error))
