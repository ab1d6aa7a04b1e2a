"""What text parses as. The printer shows the structure, with parentheses and without layout."""

import os
import re

import pytest

from perplc.support.diagnostics import CompileError
from perplc.syntax import parse, prelude, table
from perplc_ir import ast
from perplc_ir.source import NOWHERE, InvalidIR
from source_programs import elaborated, rejection


def shown(text):
    return ast.show(parse(text)).replace("\n", " ").strip().removesuffix(";")


READINGS = {
    # Precedence.
    "a || b && c == d :: e + f * g h": "a || (b && (c == (d :: (e + (f * g h)))))",
    "a == b = c": "a == b == c",
    "a - b - c": "(a - b) - c",
    "a :: b :: c": "a :: b :: c",
    "amb a b == c": "amb a b == c",
    "a and if b then c else d and e": "a && (if b then c else d && e)",
    "\\x. a == b": "\\x. a == b",
    "f p.1.2 q": "f p.1.2 q",
    "\\x.1": "\\x. 1",
    "\\x:Nat.0x1F": "\\(x : Nat). 0x1F",
    "\\(): Unit. e": "\\(() : Unit). e",
    "fail : A & B -> C D": "(fail : <A, B> -> C D)",
    "let <x,>=<y> in let (a, b,) = x in a": "let <x> = <y> in let (a, b) = x in a",
    "unfold m = n in m": "let m = n in m",
    "case a of A -> case b of B -> c | D -> e": "case a of A -> (case b of B -> c | D -> e)",
    # Comments and white space.
    "\ufeffa {- {- -- -} -} b -- {-\r\n c": "a b c",
    # Without semicolons, an unindented line ends a declaration.
    "define f = g\n  x\nf\ny": "define f = g x; f y",
    "define f =\nlet x = a in\nx\nf;": "define f = let x = a in x; f",
    "    data T = A\n    define f = g\n      x\n    f": "data T = A; define f = g x; f",
    "data T =\n  A\n  B T\n    T\n  | C\nA": "data T = A | B T T | C; A",
    "data V\ntype T a = a\nextern data W\nextern e : W\ne": "data V; type T a = a; extern data W; extern e : W; e",
    # With them, layout means nothing.
    "define f = g\nx;\nf": "define f = g x; f",
    "data T = A\n         B;\nA": "data T = A B; A",
    "define\ntype x = x;\ntype": "define type x = x; type",
    "case a of\n  A -> case b of B -> c\n  | D -> e": "case a of A -> (case b of B -> c | D -> e)",
    "case a of Cons\n          x y -> fail : F\n          A -> B": "case a of Cons x y -> (fail : F A -> B)",
    # A branch on a line of its own joins the case that it lines up with.
    "case a of\n  A => case b of B => c\n  D => e": "case a of A => (case b of B => c) | D => e",
    "case a of\n  A => case b of B => c\n                 D => e": "case a of A => (case b of B => c | D => e)",
    "case a of\n  A => case b of B => c\n              D => e": "case a of A => (case b of B => c | D => e)",
    "case a of\n  | A => case b of B => c\n  | D => e": "case a of A => (case b of B => c) | D => e",
    "case a of A => case b of\n  B => c\n  D => e": "case a of A => (case b of B => c | D => e)",
    "case a of\n  A -> f\n    x\n  (b, [c]) -> e": "case a of A -> f x | (b, [c]) -> e",
    "case a of\n A => let x = case b of B => c in x\n D => e": (
        "case a of A => (let x = case b of B => c in x) | D => e"
    ),
    "if c then case a of A => b\n                    C => d\nelse e": "if c then case a of A => b | C => d else e",
    # A contextual word is a name wherever the program binds it.
    "let x = observe c in e in x": "let x = observe c in e in x",
    "\\observe. let x = observe c in x": "\\observe. let x = observe c in x",
    "define f = g and x; define and = y; f": "define f = g and x; define and = y; f",
    "define f and = g and x; a and b": "define f and = g and x; a && b",
    "observe (and a b)": "observe (and a b)",
    "data T = and; f and x": "data T = and; f and x",
    "\\x : fix a. x": "\\(x : fix a). x",
    "(fix p.1, fix p. 1)": "(fix p.1, fix p. 1)",
    "define unfold x = x; unfold import type": "define unfold x = x; unfold import type",
}


@pytest.mark.parametrize("text", READINGS)
def test_reading(text):
    assert shown(text) == READINGS[text]
    assert shown(READINGS[text]) == READINGS[text]


@pytest.mark.parametrize(
    "text",
    [
        "",
        ";",
        "a;;",
        "a; b",
        "x²",
        "factor .5 in a",
        "factor 5. in a",
        "let NaN = a in b",
        "define Bool = a; b",
        "a {-",
    ],
)
def test_not_programs(text):
    with pytest.raises(CompileError, match=r"^<string>:1:\d+: error: "):
        parse(text)


def test_spans_count_characters_from_one():
    call = parse("{- é\n -} 雪 (a,\n  b)", "f.ppl").main
    assert call.span == ("f.ppl", 2, 5, 3, 5)
    assert call.arguments[0].fields[1].span == ("f.ppl", 3, 3, 3, 4)


def test_the_stored_table_is_the_grammars():
    assert f'"checksum":{table.checksum()},' in table.STORED.read_text()
    assert table.load() == table.derive()


def test_golden_tree(golden):
    text = (table.GRAMMAR.parents[2] / "examples" / "epda.ppl").read_text()
    golden("language/epda.ast", ast.show(parse(text)))


@pytest.mark.parametrize(
    "corrupt",
    [
        lambda name: ast.Name("a", NOWHERE),
        lambda name: ast.Tuple((name,), name.span),
        lambda name: ast.Equal((name,), name.span),
        lambda name: ast.Apply(name, (), name.span),
        lambda name: ast.Amb((ast.Operation("%", name, name, name.span),), name.span),
    ],
)
def test_the_verifier_objects(corrupt):
    program = parse("a")
    with pytest.raises(InvalidIR):
        ast.verify(ast.ParsedProgram((), corrupt(program.main), program.sources))


def test_the_preludes_index_is_complete():
    declarations = parse(prelude.TEXT + "()").declarations
    indexed = {prelude.declaration(place).span for place in [*prelude.TYPES.values(), *prelude.VALUES.values()]}
    assert {span[1:] for span in indexed} == {declaration.span[1:] for declaration in declarations}
    elaborated(prelude.TEXT + "()")


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    return str(folder / "main.ppl")


def test_imports_are_relative_and_can_be_replayed(tmp_path):
    files = {
        "main.ppl": 'import "lib/a.ppl"\nimport "lib/b.ppl";\n(a, b)',
        "lib/a.ppl": 'import "../base.ppl"\ndefine a = Base\nundefined_but_ignored',
        "lib/b.ppl": f'import "{tmp_path.as_posix()}/lib/../base.ppl"\ndefine b = Base',
        "base.ppl": "data T = Base",
    }
    main = os.path.relpath(write(tmp_path, files))
    program = parse(files["main.ppl"], main)
    assert [each.name.text for each in program.declarations] == ["T", "a", "b"]
    assert {text.strip() for text in program.sources.values()} == set(files.values())
    for name in files:
        (tmp_path / name).unlink()
    assert ast.show(parse(files["main.ppl"], main, program.sources)) == ast.show(program)


@pytest.mark.parametrize(
    ("library", "message"),
    [
        ('import "main.ppl"', r"lib.ppl:1:1: error: these imports form a cycle"),
        ('import "absent.ppl"', r"lib.ppl:1:1: error: cannot import .*absent.ppl: there is no such file"),
        ('import "."', r"not a regular file"),
        ('import "a\\u0000b"', r"cannot import"),
        ("\0\1\2", r"main.ppl:1:1: error: cannot import"),
        ("define a = (", r"lib.ppl:1:13: error: expected"),
        ("define a = True True", r"lib.ppl:1:17: error: .*\n.*\n1 \| define a = True True"),
    ],
)
def test_faults_in_imports(tmp_path, library, message):
    text = 'import "lib.ppl"\n()'
    assert re.search(message, str(rejection(text, write(tmp_path, {"main.ppl": text, "lib.ppl": library}))))


def test_a_word_that_an_import_binds_is_a_name_only_where_it_is_imported(tmp_path):
    files = {
        "logic.ppl": "define and a b = if a then b else False",
        "folds.ppl": 'import "logic.ppl"\ndefine apply f a b = f a b',
        "other.ppl": "define both a b = a and b",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    main = 'import "folds.ppl"\nimport "other.ppl"\n(apply and True False, both True True)'
    assert ast.show_node(parse(main, str(tmp_path / "main.ppl")).main).startswith("(apply and True False")
    assert elaborated(main, file=str(tmp_path / "main.ppl"))
