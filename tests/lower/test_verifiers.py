"""Each verifier objects to an IR that breaks its stage's invariants."""

from dataclasses import replace

import pytest

from lowering import LIST, affine, first_grammar, linear
from perplc_ir import core, fgg
from perplc_ir.core_verify import verify_affine, verify_linear, verify_mufree
from perplc_ir.domains import BOOL, Data, Node
from perplc_ir.source import NOWHERE, InvalidIR

F = core.Local("f", core.Function(BOOL, BOOL))
B = core.Local("b", BOOL)
TRUE = core.Construct(1, (), BOOL, NOWHERE)
FAIL = core.Amb((), BOOL, NOWHERE)


def call_f(argument=TRUE):
    return core.Apply(core.Use(F, NOWHERE), argument, BOOL, NOWHERE)


def either(*alternatives):
    return core.Amb(alternatives, BOOL, NOWHERE)


def with_f(program, body):
    identity = core.Lambda(B, core.Use(B, NOWHERE), F.type, NOWHERE)
    return replace(program, main=core.Let((core.Binding(F, identity),), body, BOOL, NOWHERE))


@pytest.mark.parametrize(
    ("body", "complaint"),
    [
        (call_f(call_f()), "used twice"),
        (core.Use(B, NOWHERE), "not in scope"),
        (core.Construct(2, (), BOOL, NOWHERE), "do not fit"),
        (call_f(core.Tuple((), core.UNIT, NOWHERE)), "do not fit"),
        (core.Call("missing", (), BOOL, NOWHERE), "do not fit"),
        (core.Literal((1, 0), BOOL, NOWHERE), "do not fit"),
        (core.Let((core.Binding(F, core.Use(F, NOWHERE)),), TRUE, BOOL, NOWHERE), "its own scope"),
    ],
)
def test_affine(body, complaint):
    with pytest.raises(InvalidIR, match=complaint):
        verify_affine(with_f(affine("True"), body))


@pytest.mark.parametrize(("body", "complaint"), [(TRUE, "f is not used"), (either(call_f(), TRUE), "leaves a local")])
def test_linear(body, complaint):
    verify_affine(with_f(affine("True"), body))
    with pytest.raises(InvalidIR, match=complaint):
        verify_linear(with_f(linear("True"), body))


def test_a_failing_branch_need_use_nothing():
    verify_linear(with_f(linear("True"), either(call_f(), FAIL)))
    with pytest.raises(InvalidIR):
        verify_linear(with_f(linear("True"), either(TRUE, FAIL)))


def test_mufree():
    with pytest.raises(InvalidIR, match="μ-free program has the type"):
        verify_mufree(linear(LIST + "Cons A Nil == Nil"))
    program = linear("True")
    loop = core.Datatype("Loop", (core.Constructor("Loop", (Data("Loop"),)),))
    with pytest.raises(InvalidIR, match="contains itself"):
        verify_mufree(replace(program, datatypes={**program.datatypes, "Loop": loop}))


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"arguments": (Node(2),)}, "do not fit"),
        ({"edges": (fgg.Edge(fgg.Call("missing"), ()),)}, "no nonterminal"),
        ({"weight": -1}, "negative"),
    ],
)
def test_fgg(change, complaint):
    grammar = first_grammar("True")
    with pytest.raises(InvalidIR, match=complaint):
        fgg.verify(replace(grammar, rules=(grammar.rules[0]._replace(**change),)))
