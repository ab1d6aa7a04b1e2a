"""Inputs and numbers in the forms that users have them in: none is misread, and none is narrowed in silence."""

import math
import pickle
import sys
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

import perplc
from api_programs import BAG
from perplc import DataError, Log, Scores
from perplc.api.kernel import model_of
from perplc.engine.batch import Batch

BASES = {"A": 0.5, "C": 0.25, "G": 0.125, "T": 0.0625}
ACGT = math.prod(BASES.values())


@pytest.fixture(scope="module")
def bag():
    return perplc.compile(BAG, backend="numpy")


@pytest.fixture(scope="module")
def dna(bag):
    return bag.bind(emit=BASES)


def python_calls(function):
    calls = []
    function()
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code.co_name))
    try:
        function()
    finally:
        sys.setprofile(None)
    return len(calls)


@pytest.mark.parametrize(
    "given",
    ["ACGT", "acgt", "aCgT", "AC\nGT\n", "AC\r\ngt", "AC GT", "a c g t", " ACGT", b"ACGT", bytearray(b"ac\ngt")],
)
def test_letters_are_read_as_in_fasta(dna, given):
    assert dna(w=given).weight() == dna.bind(w=given)().weight() == ACGT
    assert dna.batch({"w": [given, "A", given, ""]}).weight().tolist() == [ACGT, 0.5, ACGT, 1]


def test_biopython_sequences(dna):
    seq, record = pytest.importorskip("Bio.Seq"), pytest.importorskip("Bio.SeqRecord")
    forms = [seq.Seq("acgt"), seq.MutableSeq("ACGT"), record.SeqRecord(seq.Seq("ACGT"))]
    assert [dna(w=form).weight() for form in forms] == dna.batch({"w": forms}).weight().tolist() == [ACGT] * 3
    with pytest.raises(DataError, match="not defined"):
        dna(w=seq.Seq(None, 4))
    with pytest.raises(DataError, match="needs a list of values"):
        dna.batch({"w": forms[0]})


def test_an_unknown_letter_is_named_with_its_place(dna):
    for given in ("AC\nGNT", b"acgNt", "ACGN" + "é"):
        with pytest.raises(DataError, match="in the input `w`: letter 4: `N` is not a value of Word"):
            dna(w=given)
    with pytest.raises(DataError, match="at index 2 of the batch, in the input `w`: letter 2: `N`"):
        dna.batch({"w": ["A", "CC", "GN", "T"]})


def test_case_and_words_keep_their_meaning(bag):
    both = bag.bind(emit={"a": 2, "A": 3, " ": 5})
    assert [both(w=text).weight() for text in ("aA", "aa A", "a A")] == [6, 60, 6]
    words = bag.bind(emit={"a": 2, "cat": 3})
    for text in ("A", "a aa"):
        with pytest.raises(DataError, match="word"):
            words(w=text)
    amino = bag.bind(emit={"N": 2, "I": 3, "L": 5})
    assert amino.batch({"w": ["Nil", "NIL", "nil", "[]"]}).weight().tolist() == [1, 30, 30, 1]


def test_a_word_stands_for_unknown_ones(bag, tmp_path):
    plain = bag.bind(emit={"the": 0.5, "<unk>": 0.25})
    model = plain.reading(unknown="<unk>")
    model.save(tmp_path / "model.kernel")
    for each in (model, model.bind(), pickle.loads(pickle.dumps(model)), perplc.load_kernel(tmp_path / "model.kernel")):
        assert each(w="the zebra", backend="numpy").weight() == 0.125
    assert model.batch({"w": [["the", "gnu"], ["yak"], []]}).weight().tolist() == [0.125, 0.25, 1]
    assert model.counts(w=["gnu", "yak"])["emit"] == {"the": 0, "<unk>": 2}
    assert bag.bind(emit=BASES | {"N": 3}).reading(unknown="N")(w="aXy").weight() == 4.5
    with pytest.raises(DataError, match="zebra"):
        plain(w="the zebra")
    with pytest.raises(DataError, match="out of range"):
        model(w=np.array([2]))
    with pytest.raises(DataError, match=r"`unknown` must be a word that the model has.*did you mean `<unk>`"):
        plain.reading(unknown="<UNK>")
    with pytest.raises(DataError, match="list of symbols"):
        perplc.compile("True").reading(unknown="x")


def test_a_code_stands_for_any_of_its_symbols(dna):
    model = dna.reading(ambiguous={"N": "ACGT", "R": ["A", "G"]})
    expected = [0.25 * 0.625, 0.9375, ACGT]
    assert [model(w=text).weight() for text in ("Cr", "N", "acgt")] == pytest.approx(expected)
    assert model.batch({"w": ["Cr", ["N"], np.arange(4)]}).weight() == pytest.approx(expected)
    assert pickle.loads(pickle.dumps(model.bind(w="CR")))().weight() == pytest.approx(expected[0])
    for ambiguous, complaint in [({"A": "CG"}, "one of the symbols"), ({"N": "AZ"}, "`Z`"), ("N", "maps codes")]:
        with pytest.raises(DataError, match=complaint):
            dna.reading(ambiguous=ambiguous)
    with pytest.raises(DataError, match="letter 2: `X`"):
        model(w="NX")


def test_a_raw_matrix_is_pointed_to_scores(dna):
    for matrix in (np.ones((3, 4)), [[0.1, 0.2, 0.3, 0.4]], Log(np.zeros((3, 4)))):
        with pytest.raises(DataError, match=r"perplc\.Scores\("):
            dna(w=matrix)


def test_a_data_frame_is_a_batch(dna):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"w": ["AC", ["G"], ""]}, index=[2, 0, 1])
    for given in (frame, frame.to_dict(), frame.to_dict("list"), {"w": frame["w"]}):
        assert dna.batch(given).weight().tolist() == [0.125, 0.125, 1]
    same = perplc.compile("extern a : Nat; extern b : Nat; if a == b then () else fail", backend="numpy")
    assert same.batch(pandas.DataFrame({"a": [1, 2], "b": [1, 3]})).weight().tolist() == [1, 0]
    assert same.batch({"a": {"x": 1, "y": 2}, "b": {"y": 2, "x": 1}}).weight().tolist() == [1, 1]
    with pytest.warns(perplc.DataWarning, match="paired by position"):
        shuffled = {"a": pandas.Series([1, 2]), "b": pandas.Series([2, 1], [1, 0])}
        assert same.batch(shuffled).weight().tolist() == [0, 0]
    with pytest.raises(DataError, match="labels"):
        same.batch({"a": {"x": 1}, "b": {"y": 1}})
    with pytest.raises(DataError, match="at index 1 of the batch"):
        dna.batch(pandas.DataFrame({"w": ["A", None]}))


@pytest.mark.parametrize("form", ["text", "arrays", "matrix", "words"])
def test_no_python_runs_for_each_row_or_letter(dna, form):
    model = model_of(dna)

    def encode(count):
        rows = {"text": ["ACGT"] * count, "arrays": [np.arange(4)] * count, "words": [["A", "C"]] * count}
        batch = {"w": rows.get(form, np.zeros((count, 3), int))}
        return python_calls(lambda: Batch.of(model, batch).calls(model.runner().encode))

    assert encode(10) == encode(1000)
    assert python_calls(lambda: model.runner().encode({"w": "acgt\n" * 1000})) < 60


def test_masked_entries_weigh_nothing(bag):
    masked = np.ma.array([0.25, 9999], mask=[0, 1])
    assert bag.bind(emit=masked).tables["emit"].tolist() == [0.25, 0]
    assert bag.bind(emit=Log(masked))(w=[1]).weight() == 0
    assert bag.bind(emit=dict(enumerate(masked)))(w=[1]).weight() == 0
    assert bag(emit=masked, w=[1]).weight() == 0
    for column in ([masked, masked], np.ma.stack([masked, masked])):
        assert bag.batch({"emit": column, "w": [[0], [1]]}).weight().tolist() == [0.25, 0]
    assert bag.bind(emit=[1, 1])(w=Scores([masked, masked])).weight() == 0.0625
    with pytest.raises(DataError, match="masked"):
        bag.bind(emit=[1, 1])(w=np.ma.array([0, 1], mask=[0, 1]))
    with pytest.raises(DataError, match=r"index 1 .* masked"):
        perplc.compile("extern n : Int; n", backend="numpy").batch({"n": np.ma.array([0, 1], mask=[0, 1])})


def test_scores_may_have_labels(dna):
    pandas = pytest.importorskip("pandas")
    rows = [{"T": 2, "A": 1}, {"T": 0, "A": 3}]
    for matrix in (rows, pandas.DataFrame(rows), pandas.DataFrame([[1, 0, 0, 2], [3, 0, 0, 0]])):
        assert dna(w=Scores(matrix)).weight() == dna.bind(w=Scores(matrix))().weight() == 0.625 * 1.5
    with pytest.raises(DataError, match="`U` is not a value of Word"):
        dna(w=Scores([{"U": 1}]))


@pytest.mark.parametrize("logs", [[-800, -801], [800, 801], [-1e9, -1e9 - 1], [0, 1]])
def test_logarithms_of_any_size(bag, logs):
    table, share = np.array(logs, float), 1 / (1 + math.exp(logs[1] - logs[0]))
    for model in (bag.bind(emit=Log(table)), pickle.loads(pickle.dumps(bag.bind(emit=Log(dict(enumerate(logs))))))):
        assert model(w=[0, 1, 1]).log_weight() == pytest.approx(logs[0] + 2 * logs[1], rel=1e-14)
        assert model.grad(w=[0, 1, 1])["emit"][1] == pytest.approx(2)
    assert bag(emit=Log(table), w=[0, 1]).log_weight() == pytest.approx(sum(logs), rel=1e-14)
    ones = bag.bind(emit=[1, 1])
    assert ones(w=Scores(Log([table]))).log_weight() == pytest.approx(np.logaddexp(*logs), rel=1e-14)
    assert ones.grad(w=Scores(Log([table])))["w"][0] == pytest.approx([share, 1 - share])
    assert bag.bind(emit=Log(table)).tables["emit"].table.tolist() == logs


def test_logarithms_that_are_no_weight(bag):
    assert bag.bind(emit=Log([-math.inf, -2e12])).batch({"w": [[0], [1]]}).log_weight().tolist() == [-math.inf] * 2
    assert bag.bind(emit=Log([0, 1])).bind(emit=[2, 3])(w=[0]).weight() == 2
    for table, complaint in [([0, math.nan], r"at \[1\]: the logarithm is NaN"), ([0, 1e300], "out of range")]:
        with pytest.raises(DataError, match=complaint):
            bag.bind(emit=Log(table))
    with pytest.raises(DataError, match="logarithms, so its weights are not fractions"):
        bag.bind(emit=Log([0, 1])).exact(w=[0])


def test_weights_beyond_the_doubles_are_kept(bag):
    tiny = -400 * math.log(10)
    tables = [{0: Fraction(1, 10**400), 1: 1}, {0: Decimal("1e-400"), 1: 1}]
    if np.finfo(np.longdouble).maxexp > 1024:
        tables += [np.array([np.longdouble("1e-400"), 1]), [Decimal("1e-400"), 1]]
        with pytest.raises(DataError, match="outside the range of a double"):
            bag(emit=tables[2], w=[0])
    for table in tables:
        model = bag.bind(emit=table)
        for each in (model, pickle.loads(pickle.dumps(model)), bag.bind(**model.tables)):
            assert each(w=[0, 1]).log_weight() == pytest.approx(tiny, rel=1e-14)


def test_short_floats_are_widened(bag):
    torch = pytest.importorskip("torch")
    for table in (np.float16([0.5, 2]), torch.tensor([0.5, 2], dtype=torch.bfloat16, requires_grad=True)):
        assert bag.bind(emit=table)(w=[0] * 40).weight() == bag(emit=table, w=[0] * 40).weight() == 0.5**40


def test_subnormals_survive_a_library_that_flushes_them(bag):
    torch, single = pytest.importorskip("torch"), np.float32([1e-40, 1])
    tables, expected = [[1e-310, 1], {0: 1e-310, 1: 1}], math.log(1e-310)
    if not torch.set_flush_denormal(True):
        pytest.skip("this processor cannot flush")
    try:
        found = [bag.bind(emit=table)(w=[0]).log_weight() for table in tables]
        found += [bag(emit=tables[0], w=[0]).log_weight(), bag.bind(emit=single)(w=[0]).log_weight()]
        still_flushes = sys.float_info.min / 2 == 0
    finally:
        torch.set_flush_denormal(False)
    assert found == pytest.approx([expected] * 3 + [math.log(single[0])], rel=1e-14)
    assert still_flushes
