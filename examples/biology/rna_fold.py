"""Fold RNA under the Turner energy model, as `RNAfold -p` does: dot-bracket structures, and a dot plot.

    python rna_fold.py rnas.fasta
    python rna_fold.py trna.fasta --parameters rna_andronescu2007.par --picture dots.png      # needs perplc[draw]

The energies are those at 37 °C in a ViennaRNA parameter file. By default they are Turner's of 2004, from the ViennaRNA
package. Each sequence gets the structure of least free energy, and the centroid: the pairs of probability above 1/2.
"""

import argparse
import itertools
import re
import sys
import tempfile

import numpy as np

import perplc
from perplc.draw import draw_matrix

PROGRAM = """
data Shape = Bulge | OneByMany | TwoByThree | Other

extern n : Int
extern hairpin : Fin n -> Fin n -> ()
extern small : Fin n -> Fin n -> Fin 3 -> Fin 3 -> ()
extern outer : Fin n -> Fin n -> Shape
extern inner : Fin n -> Fin n -> Shape -> ()
extern size : Shape -> Fin 31 -> Fin 31 -> ()
extern closing : Fin n -> Fin n -> ()
extern branch : Fin n -> Fin n -> ()
extern outermost : Fin n -> Fin n -> ()
extern unpaired : ()

-- Bases i and j pair. They close a hairpin, a loop with a and b unpaired bases beside one more pair, or a multiloop.
define pair i j = observe j - i > 3 in amb
  (hairpin i j)
  (let a = range 0 3 in let b = range 0 3 in let () = small i j a b in pair (i + 1 + a) (j - 1 - b))
  (let shape = outer i j in let a = range 0 31 in let b = range 0 31 in
   let () = size shape a b in enclosed (i + 1 + a) (j - 1 - b) shape)
  (let () = closing i j in multiloop (i + 1) (j - 1))

define enclosed i j shape = let () = inner i j shape in pair i j

-- From base i to base j: two or more stems; the same, with the first at i; and one stem, which is at i.
define multiloop i j = observe i < j in amb (stems i j) (let () = unpaired in multiloop (i + 1) j)
define stems i j = let k = range i j in let () = stem i k in amb (stem (k + 1) j) (stems (k + 1) j)
define stem i j = observe i < j in amb (let () = branch i j in pair i j) (let () = unpaired in stem i (j - 1))

define exterior i = if i == n then () else
  amb (exterior (i + 1)) (let j = range i n in let () = outermost i j in let () = pair i j in exterior (j + 1))

exterior 0
"""

KT = 0.198717 * 310.15
"""In the file's unit of energy, which is 0.01 kcal/mol."""
PAIRS = ["CG", "GC", "GU", "UG", "AU", "UA"]
MISMATCHES = ["hairpin", "internal", "internal_1n", "internal_23", "multi", "exterior"]
SHAPES = {
    **{f"mismatch_{loop}": (7, 5, 5) for loop in MISMATCHES},
    **{"stack": (7, 7), "int11": (7, 7, 5, 5), "int21": (7, 7, 5, 5, 5), "int22": (6, 6, 4, 4, 4, 4)},
    **{"dangle5": (7, 5), "dangle3": (7, 5), "hairpin": 31, "bulge": 31, "internal": 31},
    **{"ML_params": 6, "NINIO": 3, "Misc": -1},
}


def read_parameters(path):
    """Each section as an array. An axis is by `PAIRS` or by N, A, C, G and U. `special` has the listed hairpins."""
    text = re.sub(r"(?s)/\*.*?\*/", "", perplc.read_text(path)).replace("interior", "internal")
    # DEF is the format's name for -50.
    sections = {name: body.replace("DEF", "-50").split() for name, body in re.findall(r"(?m)^# *(\w+)([^#]*)", text)}
    energy = {"special": {}}
    try:
        for name, shape in SHAPES.items():
            energy[name] = np.array(sections[name], float).reshape(shape)
        for name in ("Triloops", "Tetraloops", "Hexaloops"):
            words = sections.get(name, [])
            energy["special"] |= dict(zip(words[::3], map(float, words[1::3])))
    except (KeyError, ValueError):
        raise perplc.DataError(f"{path} is no whole ViennaRNA parameter file: `{name}` is missing or wrong") from None
    for axis in range(2, 6):
        energy["int22"] = np.insert(energy["int22"], 0, energy["int22"].max(axis), axis)
    return energy


def loop_sizes(energy):
    """The energy of each shape of loop with a and b unpaired bases. It is infinite for those that `small` has."""
    table, (asymmetry, _, most) = np.full((4, 31, 31), np.inf), energy["NINIO"]
    for a, b in itertools.product(range(31), repeat=2):
        short, long = sorted((a, b))
        if short == 0 and long > 2:
            table[0, a, b] = energy["bulge"][long]
        elif long > 2 and a + b <= 30:
            shape = 1 if short == 1 else 2 if (short, long) == (2, 3) else 3
            table[shape, a, b] = energy["internal"][a + b] + min(most, (long - short) * asymmetry)
    return table


def loop_energies(rna, energy):
    """The program's tables for one sequence, with a row for i and a column for j."""
    n, base = len(rna), np.array([max("NACGU".find(letter), 0) for letter in rna])
    kinds = np.array([[PAIRS.index(a + b) if a + b in PAIRS else -1 for b in "NACGU"] for a in "NACGU"])
    i, j = np.ogrid[:n, :n]

    def at(place):
        return base[place % n]

    def kind(first, second):
        return kinds[at(first), at(second)]

    def weak(pair):
        return energy["Misc"][2] * (pair > 1)

    def mismatch(loop, first, second):
        """For a pair as its loop sees it, which is (j, i) from outside."""
        return energy[f"mismatch_{loop}"][kind(first, second), at(first + 1), at(second - 1)]

    def shapes(first, second):
        loops = (mismatch(loop, first, second) for loop in ("internal_1n", "internal_23", "internal"))
        return np.stack([weak(kind(first, second)), *loops], axis=-1)

    def small(a, b):
        k, m = i + 1 + a, j - 1 - b
        out, into = kind(i, j), kind(m, k)
        match a, b:
            case 1, 1:
                return energy["int11"][out, into, at(i + 1), at(j - 1)]
            case 1, 2:
                return energy["int21"][out, into, at(i + 1), at(m + 1), at(j - 1)]
            case 2, 1:
                return energy["int21"][into, out, at(m + 1), at(i + 1), at(k - 1)]
            case 2, 2:
                return energy["int22"][out, into, at(i + 1), at(k - 1), at(m + 1), at(j - 1)]
        stacking = energy["stack"][out, into] if a + b < 2 else weak(out) + weak(into)
        return stacking + (energy["bulge"][a + b] if a + b else 0)

    pair, length, (_, _, closing, _, stem, _) = kind(i, j), (j - i - 1).clip(0), energy["ML_params"]
    hairpin = energy["hairpin"][length.clip(max=30)] + 107.856 * np.log(length.clip(30) / 30)
    hairpin += np.where(length == 3, weak(pair), mismatch("hairpin", i, j))
    for start, size in itertools.product(range(n), (5, 6, 8)):
        if start + size <= n and rna[start : start + size] in energy["special"]:
            hairpin[start, start + size - 1] = energy["special"][rna[start : start + size]]
    ends = [(i > 0) & (j < n - 1), i > 0, j < n - 1]
    both = energy["mismatch_exterior"][pair, at(i - 1), at(j + 1)]
    dangling = np.select(ends, [both, energy["dangle5"][pair, at(i - 1)], energy["dangle3"][pair, at(j + 1)]])
    multi = energy["mismatch_multi"].clip(max=0)
    tables = {
        "hairpin": hairpin,
        "small": np.stack([small(a, b) for a in range(3) for b in range(3)], axis=-1).reshape(n, n, 3, 3),
        "outer": shapes(i, j),
        "inner": shapes(j, i),
        "closing": closing + stem + weak(pair) + multi[kind(j, i), at(j - 1), at(i + 1)],
        "branch": stem + weak(pair) + multi[pair, at(i - 1), at(j + 1)],
        "outermost": weak(pair) + dangling.clip(max=0),
    }
    for table in tables.values():
        table[pair < 0] = np.inf
    return tables


def folder(energy):
    size, unpaired = perplc.Log(-loop_sizes(energy) / KT), perplc.Log(-energy["ML_params"][0] / KT)
    return perplc.compile(PROGRAM, "auto").bind(size=size, unpaired=unpaired)


def fold(model, rna, energy):
    """The best structure's pairs and energy, the ensemble's energy, and the probability of each pair."""
    tables = {name: perplc.Log(-table / KT) for name, table in loop_energies(rna, energy).items()}
    best, ensemble = model.best(**tables), model(**tables).log_weight()
    probabilities, found = np.zeros((len(rna), len(rna))), model.posterior("pair", ("i", "j"), **tables)
    probabilities[: len(found), : found.shape[1]] = found[: len(rna), : len(rna)]
    return best.array("pair", ("i", "j")), -best.log_weight * KT / 100 + 0, -ensemble * KT / 100 + 0, probabilities


def dot_bracket(pairs, length):
    marks = ["."] * length
    for i, j in pairs:
        marks[i], marks[j] = "()"
    return "".join(marks)


def turner_2004():
    try:
        import RNA
    except ImportError:
        raise perplc.DataError("give --parameters, or `pip install ViennaRNA` for Turner's") from None
    with tempfile.TemporaryDirectory() as scratch:
        RNA.params_save(f"{scratch}/turner.par")
        return read_parameters(f"{scratch}/turner.par")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("fasta", nargs="?", help="default: a made-up RNA with a multiloop")
    parser.add_argument("--parameters", help="a ViennaRNA .par file")
    parser.add_argument("--picture", help="a file for the first dot plot: probabilities above, the best pairs below")
    options = parser.parse_args(arguments)

    energy = read_parameters(options.parameters) if options.parameters else turner_2004()
    model, sample = folder(energy), [("sample", "GGGCGCAGGCUUCGGCCAAGCGGAAACGCAUGCGUCC")]
    for number, (name, letters) in enumerate(perplc.read_sequences(options.fasta) if options.fasta else sample):
        rna = letters.upper().replace("T", "U")
        if wrong := re.search("[^ACGUNRYSWKMBDHVX]|^$", rna):
            raise perplc.DataError(f"{name} is not RNA: it has {'the letter ' + wrong[0] if rna else 'no letters'}")
        pairs, least, ensemble, probabilities = fold(model, rna, energy)
        print(f">{name}\n{rna}\n{dot_bracket(pairs, len(rna))} ({least:.2f})")
        print(f"{dot_bracket(np.argwhere(probabilities > 0.5), len(rna))} centroid; ensemble {ensemble:.2f} kcal/mol")
        if options.picture and number == 0:
            probabilities[pairs[:, 1], pairs[:, 0]] = 1
            draw_matrix(probabilities, rna, rna, labels=(name, name), measure="P(pair)").save(options.picture)


if __name__ == "__main__":
    try:
        main()
    except (perplc.PerplError, OSError) as error:
        sys.exit(str(error))
