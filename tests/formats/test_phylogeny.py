import io
import itertools
import random

import numpy as np
import pytest

import perplc
from api_programs import write
from perplc.formats.phylogeny.alignments import read_alignment
from perplc.formats.phylogeny.newick import read_newick
from perplc_runtime.support.errors import DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error::perplc_runtime.support.errors.DataWarning")

GENES = ">mouse Mus musculus\nAC\ngt\n>Homo sapiens\nA-GR\n>rat\nACNT\n"


@pytest.fixture
def newick(tmp_path):
    return lambda text, **options: read_newick(write(tmp_path / "t.nwk", text), **options)


def branches_above(found):
    paths, waiting = {}, [(found.tree, set())]
    while waiting:
        (kind, branch, *rest), above = waiting.pop()
        if kind == "Leaf":
            paths[found.taxa[rest[0]]] = above | {branch}
        else:
            waiting += [(child, above | {branch}) for child in rest]
    return paths


def test_names_comments_and_support_values(newick):
    found = newick("[&R] ('it''s (a, b)':0.1[&&NHX:S=x],\n (B_1:2e-1, C : 0.3)95/0.9:0.4)root:7;\n")
    assert found.tree == ("Fork", 4, ("Leaf", 0, 0), ("Fork", 3, ("Leaf", 1, 1), ("Leaf", 2, 2)))
    assert found.taxa == ("it's (a, b)", "B_1", "C")
    assert (found.lengths.tolist(), found.labels[3:]) == ([0.1, 0.2, 0.3, 0.4, 0], ("95/0.9", "root"))


@pytest.mark.parametrize("seed", range(20))
def test_nodes_of_any_degree_keep_biopythons_distances(newick, seed):
    phylo, rng = pytest.importorskip("Bio.Phylo"), random.Random(seed)
    nodes = [f"t{number}:{rng.random():.3f}" for number in range(rng.randint(2, 12))]
    while len(nodes) > 1:
        children = [nodes.pop(rng.randrange(len(nodes))) for _ in range(rng.randint(1, min(5, len(nodes))))]
        nodes.append(f"({','.join(children)}){rng.randint(50, 100)}:{rng.random():.3f}")
    found, theirs = newick(nodes[0] + ";"), phylo.read(io.StringIO(nodes[0] + ";"), "newick")
    paths = branches_above(found)
    assert found.taxa == tuple(leaf.name for leaf in theirs.get_terminals())
    assert set().union(*paths.values()) == set(range(2 * len(paths) - 1)) and found.lengths[found.tree[1]] == 0
    for a, b in itertools.combinations(found.taxa, 2):
        assert found.lengths[list(paths[a] ^ paths[b])].sum() == pytest.approx(theirs.distance(a, b))


def test_a_deep_tree(newick):
    found = newick("(" * 20_000 + "t:1" + "".join(f",t{number}:1):1" for number in range(20_000)) + ";")
    assert (len(found.taxa), found.lengths.sum()) == (20_001, 40_000)


def test_doubtful_lengths_are_warned_of(newick):
    with pytest.warns(DataWarning, match="t.nwk:1:7: a branch has no length"):
        assert newick("(a:1,b)").lengths.tolist() == [1, 0, 0]
    with pytest.warns(DataWarning, match="t.nwk:1:8: a branch has the negative length -2"):
        newick("(a:1,b:-2);")


def test_one_of_several_trees_is_chosen(newick):
    assert newick("(a:1,b:1);\n(c:1,d:1);\n", index=1).taxa == ("c", "d")
    with pytest.raises(DataError, match="has no tree 2"):
        newick("(a:1,b:1);\n(c:1,d:1);\n", index=2)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "has no tree"),
        ("(a:1,\n(b:1,c:1);", r":2:10: expected `,` or `\)`, but found `;`"),
        ("(a:1,b:1));", r":1:10: expected `;`, but found `\)`"),
        ("(Homo sapiens:1,b:1);", ":1:7: .* goes in single quotes"),
        ("(a:x,b:1);", ":1:4: expected a branch's length, but found `x`"),
        ("(a:nan,b:1);", ":1:4: expected a branch's length"),
        ("(a:1,:1);", ":1:6: expected the name of a taxon"),
        ("(a:1,a:1);", ":1:6: the taxon `a` is in the tree twice"),
        ("(a:1,'b:1);", ":1:6: this quoted name is never closed"),
        ("(a:1[,b:1);", ":1:5: this comment is never closed"),
        ("(a:1,b:1);(a:1,b:1);", "has 2 trees: choose one"),
        ("#NEXUS\nbegin trees;", "is NEXUS"),
    ],
)
def test_a_malformed_tree_is_located(newick, text, complaint):
    with pytest.raises(DataError, match=complaint):
        newick(text)


def test_columns_come_in_the_order_of_the_taxa(tmp_path):
    path = write(tmp_path / "genes.fasta", GENES)
    columns = read_alignment(path, ["rat", "Homo_sapiens", "mouse"])
    assert (columns, columns.ambiguous) == (["AAA", "C-C", "NGG", "TRT"], {"R": "AG", "N": "ACGT", "-": "ACGT"})
    assert read_alignment(path, ["rat"]) == list("ACNT")
    assert read_alignment(path).taxa == ("mouse", "Homo", "rat")
    assert read_alignment(write(path, ">a\nUY\n")).ambiguous == {"Y": "CU"}
    assert read_alignment(write(path, ">a\nLNBR\n")).ambiguous == {"B": "DN"}
    assert read_alignment(write(path, ">a\nU~\n>b\nTA\n")).ambiguous == {"~": "ACGT", "U": "T"}
    assert read_alignment(write(path, ">a\nLU*\n")).ambiguous == {"U": "C", "*": "ACDEFGHIKLMNPQRSTVWY"}


@pytest.mark.parametrize("kind", ["clustal", "stockholm", "nexus", "phylip", "phylip-relaxed", "phylip-sequential"])
def test_the_formats_that_biopython_writes(tmp_path, kind):
    files = pytest.importorskip("Bio.AlignIO")
    fasta = write(tmp_path / "genes.fasta", ">a\n" + "AC-T" * 40 + "\n>b\n" + "GGNT" * 40 + "\n")
    files.convert(fasta, "fasta", tmp_path / "other", kind, "DNA")
    assert read_alignment(tmp_path / "other", ["b", "a"]) == ["GA", "GC", "N-", "TT"] * 40


@pytest.mark.parametrize(
    ("text", "taxa", "complaint"),
    [
        (GENES, ["mose"], "no sequence for `mose`; did you mean `mouse`"),
        (GENES + ">rat\nAAAA\n", ["rat"], ":8: this is a second sequence for `rat`"),
        (GENES + ">cat\nAAA\n", None, ":8: `cat` has 3 letters, but `mouse` has 4"),
        (GENES + ">cat\nAA7A\n", None, ":8: letter 3 of `cat` is `7`"),
        (GENES, "rat", "must be a list of names"),
        ("ACGT\n", None, ":1: a FASTA file starts with"),
        ("4294967296 4\na ACGT\n", None, ":1: the file cannot have this many"),
        ("1 4\na ACGT\n0 4\nb ACGT\n", None, ":3: the file cannot have this many"),
        ("\n", None, "has no sequence"),
        (">a\n>b\n", None, ":1: the sequences have no letters"),
    ],
)
def test_a_faulty_alignment_is_located(tmp_path, text, taxa, complaint):
    with pytest.raises(DataError, match=complaint):
        read_alignment(write(tmp_path / "genes.fasta", text), taxa)


LIKELIHOOD = """
data Base = A | C | G | T
data Tree = Leaf Int Int | Fork Int Tree Tree
extern branches : Int
extern root : Base
extern change : Fin branches -> Base -> Base
extern tree : Tree
extern column : List Base
define below parent node = case node of
  Leaf branch taxon => observe change branch parent == at column taxon in ()
  Fork branch left right => let base = change branch parent in let () = below base left in below base right
below root tree
"""


def jukes_cantor(length):
    return 0.25 + (np.eye(4) - 0.25) * np.exp(-4 / 3 * length)


def test_the_likelihood_of_an_alignment_with_gaps_on_a_star_tree(newick, tmp_path):
    found = newick("(rat:0.1,Homo_sapiens:0.5,mouse:0.2);")
    columns = perplc.read_alignment(write(tmp_path / "genes.fasta", GENES), found.taxa)
    change = np.array([jukes_cantor(length) for length in found.lengths])
    model = perplc.compile(LIKELIHOOD, "numpy").bind(tree=found.tree, change=change, root=[0.25] * 4)

    def expected(column):
        tips = [[base in columns.ambiguous.get(letter, letter) for base in "ACGT"] for letter in column]
        return np.prod([jukes_cantor(length) @ tip for length, tip in zip((0.1, 0.5, 0.2), tips)], axis=0).mean()

    weights = model.reading(ambiguous=columns.ambiguous).batch({"column": columns}).weight()
    assert weights == pytest.approx([*map(expected, columns)])


def test_a_phylip_file_that_is_cut_short_is_refused(tmp_path):
    pytest.importorskip("Bio")
    with pytest.raises(DataError, match="not one whole alignment in the phylip format"):
        read_alignment(write(tmp_path / "genes.phy", "3 9\na         ACGT\nb         AC\n"))


@pytest.mark.parametrize("text", ["2 4\na  ACGT\nb  ..-A\n", "2 5\na ACGT\nb ACGT\n"])
def test_a_phylip_file_has_as_many_letters_as_its_header_says(tmp_path, text):
    pytest.importorskip("Bio")
    with pytest.raises(DataError, match="not one whole alignment in the phylip format"):
        read_alignment(write(tmp_path / "genes.phy", text))


def test_double_quotes_and_nested_comments(newick):
    found = newick('("Homo sapiens, 2":1[&rates=[1,2],x=3],rat:2);')
    assert (found.taxa, found.lengths.tolist()) == (("Homo sapiens, 2", "rat"), [1, 2, 0])


def test_sequences_are_read_from_fasta_and_fastq(tmp_path):
    path = tmp_path / "reads"
    assert list(perplc.read_sequences(write(path, ">a first\nAC\ngt\n\n>b\n"))) == [("a", "ACgt"), ("b", "")]
    assert list(perplc.read_sequences(write(path, "\n@a\nAC\n+\n@!\n"))) == [("a", "AC")]
    for text, complaint in ("", "has no sequence"), ("\nACGT", "reads:2: a FASTA file starts"):
        with pytest.raises(DataError, match=complaint):
            list(perplc.read_sequences(write(path, text)))


def test_added_branches_are_told_from_the_files_own(newick):
    found = newick("((a:1,b:1):0,c:0,(d:1):1);")
    assert [branch for branch, added in enumerate(found.added) if added] == [found.tree[2][1]] == [5]
