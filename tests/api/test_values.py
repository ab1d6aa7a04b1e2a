import itertools

import numpy as np
import pytest

from perplc_ir.domains import BOOL, UNIT, Constructor, Data, Open, Product, domain_values, match, variants
from perplc_ir.interface import FIRST_LEAF, PARENT, VARIANT, Input
from perplc_runtime.inputs.encoder import InputEncoder
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import Names
from perplc_runtime.values.notation import parse_value, show_value
from perplc_runtime.values.placement import place
from perplc_runtime.values.types import Types

WORD, STATE = Open("Word"), Open("State")
RHS, WORDS, NAT, TREE, PAIRS, SNOC, ROSE = map(Data, ["Rhs", "Words", "Nat", "Tree", "Pairs", "Snoc", "Rose"])
DATATYPES = {
    "Bool": (Constructor("False"), Constructor("True")),
    "Rhs": (Constructor("Empty"), Constructor("Lexical", (WORD,)), Constructor("Binary", (STATE, BOOL))),
    "Words": (Constructor("Nil"), Constructor("Cons", (WORD, WORDS))),
    "Snoc": (Constructor("Snoc", (SNOC, WORD)), Constructor("Lin")),
    "Nat": (Constructor("Zero"), Constructor("Succ", (NAT,))),
    "Tree": (Constructor("Leaf", (RHS,)), Constructor("Fork", (TREE, TREE))),
    "Pairs": (Constructor("End"), Constructor("More", (RHS, NAT, PAIRS))),
    "Rose": (Constructor("Rose", (BOOL, Data("Roses"))),),
    "Roses": (Constructor("Nil"), Constructor("Cons", (ROSE, Data("Roses")))),
}
TYPES = Types(DATATYPES, {"Word": Names("Word", ["a", "'d", "[", "]", "7"]), "State": Names("State", 3)})
COLUMNS = [VARIANT, PARENT, FIRST_LEAF, FIRST_LEAF + 1]


def encoder(domain):
    return InputEncoder(Input("w", domain), COLUMNS, TYPES)


def plain(encoded):
    return encoded[0], [column.tolist() for column in encoded[1]]


@pytest.mark.parametrize(
    ("domain", "value", "text"),
    [
        (BOOL, True, "True"),
        (UNIT, (), "()"),
        (Product((WORD, BOOL)), ("a", False), "(a, False)"),
        (RHS, "Empty", "Empty"),
        (RHS, ("Lexical", "'d"), 'Lexical "\'d"'),
        (RHS, ("Lexical", "7"), 'Lexical "7"'),
        (RHS, ("Binary", 2, True), "Binary 2 True"),
        (WORDS, (), "[]"),
        (WORDS, ("a", "["), '[a, "["]'),
        (SNOC, ("a", "'d"), '[a, "\'d"]'),
        (NAT, 3, "3"),
        (PAIRS, (("Empty", 2), (("Lexical", "a"), 0)), "[(Empty, 2), (Lexical a, 0)]"),
        (TREE, ("Fork", ("Leaf", "Empty"), ("Leaf", ("Lexical", "a"))), "Fork (Leaf Empty) (Leaf (Lexical a))"),
        (ROSE, ("Rose", True, (("Rose", False, ()),)), "Rose True [Rose False []]"),
    ],
)
def test_python_and_text_agree(domain, value, text):
    assert show_value(value, domain, TYPES) == text
    for given in (value, parse_value(text)):
        assert repr(TYPES.from_code(TYPES.code(given, domain), domain)) == repr(value)


@pytest.mark.parametrize("text", ["", "(a", "a)", "a, b", '"a', '"\\q"', "[a,,b]", "(a]"])
def test_bad_text_is_refused(text):
    with pytest.raises(DataError):
        parse_value(text)


def test_splitting_and_placing_follow_the_canonical_order():
    domain = Product((RHS, BOOL, Product((RHS, UNIT))))
    parts, split = variants(domain, DATATYPES), TYPES.splitter(domain)
    for index, node in enumerate(domain_values(domain, DATATYPES, TYPES.sizes)):
        leaves = []
        part = parts[split(TYPES.from_node(node, domain), leaves)]
        offset, strides, _ = place(part, domain, DATATYPES, TYPES.sizes)
        assert match(part.pattern, node, {})
        assert offset + sum(map(int.__mul__, strides, leaves)) == index


@pytest.mark.parametrize(("domain", "length"), list(itertools.product([WORDS, SNOC], [0, 1, 4, 600])))
def test_the_fast_path_for_lists_equals_the_general_one(domain, length):
    indices = np.arange(length) % 2
    words = [["a", "'d"][index] for index in indices]
    of = encoder(domain)
    expected = plain(of.columns(of.rows(words)))
    for form in (words, tuple(words), " ".join(words), indices, indices.astype(np.uint8), np.array(words, str)):
        assert plain(of.encode(form)) == expected


def test_a_nat_and_a_tree_are_numbered_in_preorder():
    for two in (2, "2", "Succ (Succ Zero)", ("Succ", 1)):
        assert plain(encoder(NAT).encode(two)) == (2, [[1, 1, 0], [0, 0, 1], [1, 2, 0], [0, 0, 0]])
    tree = "Fork (Fork (Leaf Empty) (Leaf (Binary 2 True))) (Leaf (Lexical 7))"
    columns = [[3, 3, 0, 2, 1], [0, 0, 1, 1, 0], [1, 2, 0, 2, 4], [4, 3, 0, 1, 0]]
    assert plain(encoder(TREE).encode(tree)) == (4, columns)


def test_brackets_are_words_where_the_model_has_them():
    of = encoder(WORDS)
    assert of.indices("[ a ]").tolist() == [2, 0, 3]
    assert of.indices('[a, "]"]').tolist() == of.indices('Cons a (Cons "]" Nil)').tolist() == [0, 3]
    assert of.indices("[]").tolist() == []


def test_a_very_deep_tree_needs_no_recursion():
    depth = 50_000
    text = "Fork (Leaf Empty) (" * depth + "Leaf Empty" + ")" * depth
    value = TYPES.from_code(TYPES.code(parse_value(text), TREE), TREE)
    assert encoder(TREE).encode(value)[0] == 2 * depth
    assert show_value(value, TREE, TYPES) == text


@pytest.mark.parametrize(
    ("domain", "value", "complaint"),
    [
        (WORDS, ["a", "A"], "word 2: `A` is not a value of Word; did you mean `a`"),
        (WORDS, np.array([0, 5]), "5 at index 1 is out of range"),
        (WORDS, np.array([-1]), "out of range"),
        (WORDS, np.array([2**32], np.uint64), "out of range"),
        (WORDS, np.array([0.5]), "not a value of Word"),
        (WORDS, np.zeros((2, 2), int), "shape"),
        (WORDS, [["a"]], "not a value of Word"),
        (WORDS, None, "expected a sequence"),
        (WORDS, {"a"}, "expected a sequence"),
        (NAT, -1, "integer from 0"),
        (NAT, True, "integer from 0"),
        (TREE, ("Fork", "Leaf"), "`Fork` takes 2 fields, but has 1"),
        (TREE, ("Lef", "Empty"), "did you mean `Leaf`"),
        (TREE, ("Leaf", ("Binary", 3, True)), "integers from 0 to 2"),
    ],
)
def test_a_bad_input_is_named(domain, value, complaint):
    with pytest.raises(DataError, match=complaint):
        encoder(domain).encode(value)


def test_an_integer_that_could_be_a_name_is_not_guessed():
    faces = Names("Face", ["1", "2", "3"])
    with pytest.raises(DataError, match="ambiguous"):
        faces.find(1)
    assert faces.find("1") == 0
