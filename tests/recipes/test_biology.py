"""The recipes for biology, against hmmlearn, pyhmmer, Biopython, ViennaRNA and Felsenstein's pruning."""

from pathlib import Path

import numpy as np
import pytest

import perplc


def fasta(**sequences):
    return "".join(f">{name} a sequence\n{letters}\n" for name, letters in sequences.items())


def test_cpg_islands(recipe, file, picture):
    hmm, cpg = pytest.importorskip("hmmlearn.hmm"), recipe("biology/cpg_islands")
    dna, tables = cpg.sample()[0][1][900:1200], cpg.tables()
    theirs = hmm.CategoricalHMM(8)
    theirs.startprob_, theirs.transmat_, theirs.emissionprob_ = (
        tables["start"],
        tables["step"],
        np.tile(np.eye(4), (2, 1)),
    )
    observed = [["ACGT".index(base)] for base in dna]
    island, posterior = np.flatnonzero(theirs.predict(observed) >= 4), theirs.predict_proba(observed)[:, 4:].sum(axis=1)
    score = round(1000 * posterior[island].mean())
    assert 150 < len(island) < 250
    bed = cpg.run(file("dna.fasta", fasta(chr1="NNN" + dna.lower() + "NA", empty="")), "--min-length", 50, *picture)
    assert bed == [f"chr1\t{island[0] + 3}\t{island[-1] + 4}\tCpG\t{score}"]
    assert "letter 2 of p is E" in cpg.refusal(file("protein.fasta", fasta(p="MEL")))


def test_windows_of_a_long_sequence_fit_together(recipe):
    cpg = recipe("biology/cpg_islands")
    model, dna = perplc.compile(cpg.PROGRAM, "numpy").bind(**cpg.tables()), "AT" * 12 + "CG" * 15 + "TA" * 12
    whole = cpg.decode(model, dna)
    cpg.decode.__globals__.update(WINDOW=30, MARGIN=len(dna))
    assert whole[0].any() and np.array_equal(cpg.decode(model, dna), whole)


def test_profile_search(recipe, file, picture):
    pyhmmer, search = pytest.importorskip("pyhmmer"), recipe("biology/profile_search")
    assert all(path.is_file() for path in search.sample())
    alphabet, core = pyhmmer.easel.Alphabet.amino(), "MKWVCHYFDEPGWRNC"
    background = pyhmmer.plan7.Background(alphabet)
    targets = {"twice": f"AS{core}SSTA{core[:9]}{core[10:]}", "none": "GGGGSA"}
    core, *block = (
        pyhmmer.easel.TextSequence(name=name, sequence=text).digitize(alphabet)
        for name, text in {"core": core, **targets}.items()
    )
    profile, *_ = pyhmmer.plan7.Builder(alphabet, seed=1).build(core, background)
    with open("core.hmm", "wb") as out:
        profile.write(out)
    pipeline = pyhmmer.plan7.Pipeline(alphabet, background, bias_filter=False, null2=False, F1=1, F2=1, F3=1)
    hit = pipeline.search_hmm(profile, pyhmmer.easel.DigitalSequenceBlock(alphabet, block))[0]
    found = [line.split("\t") for line in search.run("core.hmm", file("p.fasta", fasta(**targets)), *picture)[1:]]
    assert len(found) == 2
    for (name, bits, *rest), theirs in zip(found, (domain.alignment for domain in hit.domains), strict=True):
        assert (name, float(bits)) == ("twice", pytest.approx(hit.pre_score, abs=0.02))
        ends = theirs.hmm_from, theirs.hmm_to, theirs.target_from, theirs.target_to
        assert rest == [*map(str, ends), theirs.target_sequence]
    assert "p has the letter 1" in search.refusal("core.hmm", file("bad.fasta", fasta(p="MK1")))


def test_alignment(recipe, file, picture):
    bio = pytest.importorskip("Bio.Align")
    align = recipe("biology/align")

    def check(lines, x, y, matrix):
        theirs = bio.PairwiseAligner(open_gap_score=-10, extend_gap_score=-0.5)
        theirs.substitution_matrix = bio.substitution_matrices.load(matrix)
        best = theirs.align(x, y)
        assert float(lines[0].split("score=")[1]) == best.score
        assert (lines[1], lines[3]) in [tuple(each) for each in best]

    ((_, x),), ((_, y),) = align.sample()
    check(align.run(), x, y, "BLOSUM62")
    x, ys = "TTGACCGTAGCATG", {"shifted": "CCGTAGCATGAAAC", "short": "GACCGTG"}
    files = file("x.fasta", fasta(x=x)), file("y.fasta", fasta(**ys))
    lines = align.run(*files, "--band", 4, *picture)
    check(lines[:4], x, ys["shifted"], "NUC.4.4")
    check(lines[4:], x, ys["short"], "NUC.4.4")
    assert align.run(*files, "--band", 0)[1:4:2] == [x, ys["shifted"]]
    assert "x has the letter J" in align.refusal(file("j.fasta", fasta(x="MJ")), files[1])
    assert "BLOSUM62" in align.refusal(*files, "--matrix", "BLOSUM63")


def test_rna_folding(recipe, file, picture):
    vienna, script = pytest.importorskip("RNA"), recipe("biology/rna_fold")
    details, energy = vienna.md(pf_smooth=0), script.turner_2004()
    _, rna, best, centroid = script.run(*picture)
    theirs = vienna.fold_compound(rna, details)
    assert best == "{} ({:.2f})".format(*theirs.mfe()) and ")..(" in best
    assert centroid == f"{theirs.pf() and theirs.centroid()[0]} centroid; ensemble {theirs.pf()[1]:.2f} kcal/mol"
    # A weak structure, so that loops of all shapes matter.
    rna = "GUCAGUAUGCNUAGCAUUCGAUGU"
    theirs = vienna.fold_compound(rna, details)
    *_, ensemble, probabilities = script.fold(script.folder(energy), rna, energy)
    assert ensemble == pytest.approx(theirs.pf()[1], abs=1e-5)
    assert probabilities == pytest.approx(np.array(theirs.bpp())[1:, 1:], rel=1e-5, abs=1e-14)
    assert "p is not RNA" in script.refusal(file("p.fasta", fasta(p="MEL")))
    assert "no whole ViennaRNA parameter file" in script.refusal("--parameters", "p.fasta")


def test_tree_likelihood(recipe, file):
    phylo, linalg = pytest.importorskip("Bio.Phylo"), pytest.importorskip("scipy.linalg")
    script, genes = recipe("biology/tree_likelihood"), {"a": "ACGTAAC", "b": "AC-TGAC", "c": "GCRTATC", "d": "TCGCATC"}
    paths = file("tree.nwk", "((a:0.1,b:0.2)90:0.15,'c':0.3,d:0.4);"), file("genes.fasta", fasta(**genes))
    counts = np.array(["".join(genes.values()).count(base) for base in "ACGT"])
    frequencies = counts / counts.sum()
    rates = np.array([[0, 1, 3, 1], [1, 0, 1, 3], [3, 1, 0, 1], [1, 3, 1, 0]]) * frequencies
    rates = (rates - np.diag(rates.sum(axis=1))) / (frequencies @ rates.sum(axis=1))
    speeds = [0.03338775, 0.25191592, 0.82026848, 2.89442785]  # Four classes of a gamma distribution of shape 1/2.

    def below(clade, speed):
        if clade.is_terminal():
            return np.array([[b in {"-": "ACGT", "R": "AG"}.get(a, a) for a in genes[clade.name]] for b in "ACGT"])
        return np.prod([linalg.expm(rates * speed * c.branch_length) @ below(c, speed) for c in clade], axis=0)

    def pruning(tree):
        return np.log(np.mean([frequencies @ below(tree.root, speed) for speed in speeds], axis=0)).sum()

    tree, lines = phylo.read("tree.nwk", "newick"), script.run(*paths, "--kappa", 3, "--gamma", 0.5)
    value = pruning(tree)
    assert float(lines[0].split()[-1]) == pytest.approx(value, abs=1e-5) and len(lines) == 2 + 5
    for first, last, length, derivative in map(str.split, lines[2:]):
        clade = tree.common_ancestor(first, last)
        clade.branch_length += 1e-7
        assert float(derivative) == pytest.approx((pruning(tree) - value) / 1e-7, abs=1e-4)
        clade.branch_length = float(length)
    assert "no sequence for `e`" in script.refusal(file("other.nwk", "(a:1,e:1);"), "genes.fasta")


def test_optimized_branch_lengths(recipe, file):
    pytest.importorskip("scipy")
    script = recipe("biology/tree_likelihood")
    paths = file("tree.nwk", "('a b':1,c:1);"), file("genes.fasta", ">a b\nACGTACGT\n>c\nACGTACTG\n")
    script.run(*paths, "--kappa", 1, "--optimize", "fitted.nwk")
    fitted = perplc.read_newick("fitted.nwk")
    jukes_cantor = -3 / 4 * np.log(1 - 4 / 3 * 2 / 8)
    assert fitted.taxa == ("a b", "c") and fitted.lengths.sum() == pytest.approx(jukes_cantor, abs=1e-4)
    found = perplc.read_newick(script.sample(Path())[0])
    assert script.newick(found, found.lengths) == Path("tree.nwk").read_text()[:-1] + ":0;\n"
