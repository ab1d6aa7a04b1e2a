"""What to do with arbitrary bytes as each kind of file, and some good files to start from.

A target may return or raise a `PerplError`, and nothing else. None reads a file but the one that it writes, and none
loads object code from the bytes.
"""

import contextlib
import functools
import io
import json
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import format_samples
import perplc
from oracle import programs
from perplc.api.kernel import model_of
from perplc.api.loading import read_program
from perplc.engine.program import WEIGHT
from perplc.formats.phylogeny.alignments import read_alignment
from perplc.formats.phylogeny.newick import read_newick
from perplc.pipeline import Compilation
from perplc_runtime import kernel_file
from perplc_runtime.inputs import corpus
from perplc_runtime.support.errors import DataWarning
from perplc_runtime.support.files import seal
from perplc_runtime.support.text import decode_text

LIMITS = {"memory": "200M", "result_size": 10_000, "input_size": 2000, "numeral": 300, "blocks": 300, "nesting": 500}
"""Low, so that a short input cannot ask for a long computation."""

MODEL = """
extern data Symbol
data Rhs = Empty | Lexical Symbol | Binary Symbol (Maybe Bool)
data Tree = Leaf (Symbol, Nat) | Fork (List Tree) Rhs
extern rule : Symbol -> Rhs
extern step : Bool -> Bool
extern words : List Symbol
extern tree : Tree
(rule (head words), step True, case tree of Leaf _ => True | _ => False)
"""
CHAIN = """
extern data State
extern step : State -> State
extern w : List State
define go s xs = case xs of [] => s | x :: rest => observe step s == x in go x rest
go (head w) w
"""
SUGAR = r"""
import "other.ppl"
type Pair a = (a, a)
data Coin = Heads
            Tails
define odd (n: Nat) : Bool = unfold m = n in case m of
  0 => false
  Succ k => not (odd k)
{- a {- nested -} comment -}
let <_, f> = <(), \(x, _): Pair Bool. x> in
factor 1 - 1/3 in fix again. if bernoulli 0.5 && f (odd 0x3, [Heads] != Tails :: []) then (<1, 2>).2 + 1 = 3 else again
"""
ROWS = 'A\tBinary B (Just True)\t0.5\n# a comment\nB\tLexical "\'d"\t1e-3\nB\tEmpty\t1/4\n'
LATTICES = [
    "0 1 a 0.5\n0 1 <eps>\n1 2 b 1e2\n2 0 a 3\n2\n1 Infinity\n",
    "0\t1\t1\t2\t0.5\n1\t2\t0\t0\n2\t1.5\n=\n<eps> 0\na 1\nb 2\n",
    "utterance\n0 1 a 1.5,20,1_2\n1 0,0,\n",
]


class Target(NamedTuple):
    """`run` takes the bytes and a folder to write in."""

    run: Callable
    seeds: Callable


@functools.cache
def _model():
    return perplc.compile(MODEL, "numpy")


@functools.cache
def _bound_model():
    return _model().bind(Symbol=["A", "B", "'d"], rule={("A", "Empty"): 1}, step=np.eye(2))


def source(data, folder):
    imports = {"other.ppl": "define other = ()\n"}
    compilation = Compilation(decode_text(data, "main.ppl"), "main.ppl", imports=imports)
    compilation.show("ast")
    compilation.show("plan")


def source_seeds():
    short = sorted((programs.from_seed(seed).source for seed in range(200)), key=len)[:60]
    return [MODEL, CHAIN, SUGAR, *short]


def values(data, folder):
    model, path = _bound_model(), folder / ("corpus.fastq" if data.startswith(b"@") else "corpus")
    path.write_bytes(data)
    for encoder in model_of(model).runner().encode.inputs:
        for record in corpus.read_corpus(path, encoder, corpus.Reading(chars=len(data) % 7 == 0)):
            with contextlib.suppress(perplc.PerplError):
                if not isinstance(record.value, perplc.PerplError):
                    encoder.rows(record.value)
    _result().weight(decode_text(data, "value"))


@functools.cache
def _result():
    return _bound_model()(words=["A"], tree=("Leaf", ("A", 0)))


def value_seeds():
    trees = ['Fork [Leaf ("\'d", 3), Fork (Cons (Leaf (A, Succ 0)) Nil) Empty] (Binary A (Just False))']
    return [
        *trees,
        '["Leaf", ["A", 2]]\n["A", "B"]\n',
        "A B 'd\n[A, B]\n",
        ">one\nABA\nB\n",
        "(Lexical A, True, False)",
        "@r\nAB\n+\nII\n",
    ]


def tables(data, folder):
    for suffix in (".tsv", ".csv", ".json") if data[:1] != b"\x93" else (".npy",):
        (path := folder / f"table{suffix}").write_bytes(data)
        for parameter in ("rule", "step"):
            with contextlib.suppress(perplc.PerplError):
                model = _model().bind(**{parameter: path})
                model.save_table(parameter, folder / "saved.tsv")


def table_seeds():
    np.save(array := io.BytesIO(), np.eye(2))
    texts = ["[[0.5, 1], [0, 1e3]]", 'from,to,weight\nTrue,"False",inf\n', json.dumps([["A", ["Lexical", "B"], 0.5]])]
    texts += [",False,True\nFalse,0.7,0.3\nTrue,0.4,0.6\n", ",0,1,2\n0,True,False,0.5\n"]
    return [ROWS, ROWS.replace("\t", ","), ROWS.encode("utf-16"), array.getvalue(), *texts]


def _program_file(suffix):
    def run(data, folder):
        (path := folder / f"program{suffix}").write_bytes(data)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            _use(perplc.load_kernel(path, "numpy"))

    return run


def _imported(suffix):
    """Only read, for a format whose program is always the same and takes long to run."""

    def run(data, folder):
        (path := folder / f"program{suffix}").write_bytes(data)
        read_program(path)

    return run


def _data_file(read):
    def run(data, folder):
        (path := folder / "data").write_bytes(data)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            read(path)

    return run


def lattice(data, folder):
    """A symbol table may follow a line of `=`."""
    arcs, _, symbols = data.partition(b"=\n")
    (folder / "arcs").write_bytes(arcs)
    (folder / "symbols").write_bytes(symbols)
    weights = "probability" if len(data) % 5 == 0 else "cost"
    read = perplc.Lattice.read(folder / "arcs", folder / "symbols" if symbols else None, weights=weights)
    _chain()(w=read).log_weight()
    _chain().best(w=read).inputs["w"]


@functools.cache
def _chain():
    source = "extern data Word\nextern emit : Word\nextern w : List Word\n"
    source += "define all xs = case xs of [] => () | x :: rest => observe emit == x in all rest\nall w"
    return perplc.compile(source, "numpy").bind(emit={"a": 0.5, "b": 0.25}).reading(unknown="b")


def _lawn(*suffixes):
    return [format_samples.LAWN[suffix] for suffix in suffixes]


def _use(kernel):
    repr(kernel(**{name: [0, 0] if name != "w" else np.zeros(2, int) for name in kernel.inputs}))


def kernel(data, folder):
    """A file with a true seal, so that the parser is reached. Bytes that are no kernel file stand for its plan."""
    if not data.startswith(kernel_file.MAGIC):
        contents = _kernel_contents()
        data = kernel_file.pack(replace(contents, plans={WEIGHT: data}))
    (path := folder / "program.kernel").write_bytes(seal(data))
    _use(perplc.load_kernel(path, "numpy", plan_only=True))


@functools.cache
def _kernel_contents():
    model = perplc.compile(CHAIN, "numpy").bind(step={("A", "B"): 0.5, ("A", "A"): 0.25})
    return replace(kernel_file.unpack(model_of(model).packed(), "seed"), libraries=())


def kernel_seeds():
    dense = perplc.compile(CHAIN, "numpy").bind(State=2, step=np.eye(2))
    return [kernel_file.pack(_kernel_contents()), model_of(dense).packed(), _kernel_contents().plans[WEIGHT]]


TARGETS = {
    "source": Target(source, source_seeds),
    "values": Target(values, value_seeds),
    "tables": Target(tables, table_seeds),
    "grammars": Target(_program_file(".pcfg"), lambda: [format_samples.ENGLISH, format_samples.SLASHED]),
    "bif": Target(_program_file(".bif"), lambda: [format_samples.RAIN, *_lawn("bif")]),
    "hugin": Target(_program_file(".net"), lambda: _lawn("net")),
    "xml": Target(_program_file(".xml"), lambda: _lawn("xml", "xdsl", "xbn")),
    "dsl": Target(_program_file(".dsl"), lambda: _lawn("dsl")),
    "jgum": Target(_program_file(".jgum"), lambda: _lawn("jgum")),
    "uai": Target(
        _program_file(".uai"), lambda: [format_samples.MARKOV, "BAYES 2 2 2 2 1 0 # a\n2 0 1 # b\n2 1 0 4 1 0 .5 .5"]
    ),
    "hmmer": Target(_imported(".hmm"), lambda: [format_samples.PROFILE]),
    "treebank": Target(_program_file(".mrg"), lambda: [format_samples.TREES]),
    "newick": Target(_data_file(read_newick), lambda: ["(a:1,('b c':2e-1,d:3[x])95:0.5,e:1);"]),
    "lattice": Target(lattice, lambda: LATTICES),
    "alignment": Target(_data_file(read_alignment), lambda: [">a\nAC-T\n>b\nACNT\n", "2 4\na ACGT\nb AC-T\n"]),
    "fgg": Target(_program_file(".json"), lambda: [json.dumps(json.loads(format_samples.CHAIN))]),
    "kernel": Target(kernel, kernel_seeds),
}


def seeds_of(name):
    return [seed.encode() if isinstance(seed, str) else seed for seed in TARGETS[name].seeds()]
