"""The PyTorch function against finite differences and the model's own queries."""

import math
import runpy
from pathlib import Path

import numpy as np
import pytest

import perplc
from api_programs import python
from perplc import Scores
from small_models import SMALL, kernel
from training_samples import random_hmm

torch = pytest.importorskip("torch")
log_weight = pytest.importorskip("perplc.torch").log_weight


def positive(*shapes, scale=1.0):
    random = np.random.default_rng(0)
    return [torch.tensor(scale * random.uniform(0.2, 1, shape), requires_grad=True) for shape in shapes]


@pytest.mark.parametrize("log", [False, True])
def test_gradcheck_of_dense_tables_and_scores(log):
    model = kernel("hmm").bind(backend="native")

    def function(start, step, emit, first, second):
        inputs = {"w": [Scores(first), [0, 2], Scores(second), []]}
        found = log_weight(model, inputs, {"start": start, "step": step, "emit": emit}, log=log)
        return found, found @ torch.tensor([2.0, -1.0, -0.5, 3.0], dtype=torch.float64)

    assert torch.autograd.gradcheck(function, positive(2, (2, 2), (2, 3), (3, 3), (1, 3)))


def test_gradcheck_of_a_sparse_table_with_cycles():
    model = SMALL["cfg"].model()
    tensors = positive(len(model.tables["rule"]), (2, 2), scale=0.1)
    assert torch.autograd.gradcheck(
        lambda rule, scores: log_weight(model, {"w": [Scores(scores), "b"]}, {"rule": rule}), tensors, fast_mode=True
    )


def test_a_program_with_no_input_and_a_result_value():
    model = perplc.compile("extern flip : Bool; define go = if flip then True else not go; go")
    (flip,) = positive(2, scale=0.5)
    found = log_weight(model, tables={"flip": flip}, value=True)
    assert (found.shape, found.item()) == ((), pytest.approx(math.log(flip[1].item() / (1 - flip[0].item() ** 2))))
    assert torch.autograd.gradcheck(lambda each: log_weight(model, tables={"flip": each}, value=True), [flip])


def test_a_grammar_takes_a_weight_for_each_of_its_own_rules(tmp_path):
    (path := tmp_path / "g.pcfg").write_text("S -> 'a' S 'b' [0.5] | 'c' [0.5]\n")
    rule = torch.tensor([0.25, 0.5], requires_grad=True)
    found = log_weight(perplc.load_kernel(path, backend="numpy"), {"w": ["a a c b b"]}, {"rule": rule})
    found.backward()
    assert (found.dtype, found.item()) == (torch.float32, pytest.approx(math.log(1 / 32)))
    assert rule.grad.tolist() == pytest.approx([8, 2])


def test_weights_of_zero_give_no_nan():
    model = random_hmm(states=2, words=2)
    emit = torch.tensor([[1.0, 0.0], [0.5, 0.0]], dtype=torch.float64, requires_grad=True)
    found = log_weight(model, {"w": [[0], [1], Scores([[1, 1]])]}, {"emit": emit})
    found.sum().backward()
    bound = model.bind(emit=emit.detach())
    assert found[1] == -math.inf
    assert emit.grad.numpy() == pytest.approx(bound.grad(w=[0])["emit"] + bound.grad(w=Scores([[1, 1]]))["emit"])
    assert emit.grad[0, 1] > 0


def test_changing_a_tensor_after_the_forward_pass_changes_nothing():
    model, (scores,) = random_hmm(), positive((2, 4))
    expected = model.grad(w=Scores(scores))["w"]
    found = log_weight(model, {"w": [Scores(scores)]})
    scores.data.zero_()
    found.backward()
    assert scores.grad.numpy() == pytest.approx(expected)


@pytest.mark.parametrize("buffer", [np.array, torch.tensor, list])
def test_refilling_the_inputs_after_the_forward_pass_changes_nothing(buffer):
    model, (emit,), rows = random_hmm(), positive((3, 4)), buffer([[0, 1]])
    found = log_weight(model, {"w": rows}, {"emit": emit})
    rows[0][0] = 3
    found.backward()
    assert emit.grad.numpy() == pytest.approx(model.bind(emit=emit.detach()).grad(w=[0, 1])["emit"])


def total(emit):
    return log_weight(random_hmm(), {"w": [[0, 1], [2]]}, {"emit": emit}).sum()


def test_a_second_derivative_is_refused_and_never_zero():
    (emit,) = positive((3, 4))
    (first,) = torch.autograd.grad(total(emit), emit, create_graph=True)
    assert torch.equal(first, torch.autograd.grad(total(emit), emit)[0])
    for differentiate in (
        lambda: (first.square().sum() + emit.sum()).backward(),
        lambda: torch.autograd.functional.hessian(total, emit),
        lambda: torch.autograd.functional.jvp(total, emit, emit),
    ):
        with pytest.raises(RuntimeError, match="differentiate twice"):
            differentiate()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_any_strides_and_precision_and_edits_in_place(dtype):
    (base,) = positive((4, 3))
    emit = base.to(dtype).T * 1
    assert not emit.is_contiguous()
    expected = random_hmm().bind(emit=emit.detach().double()).grad(w=[0, 1])["emit"]
    found = log_weight(random_hmm(), {"w": [[0, 1]]}, {"emit": emit})
    emit.zero_()
    found *= 2
    found.backward()
    assert found.dtype == torch.promote_types(dtype, torch.float32)
    assert base.grad.T.numpy() == pytest.approx(2 * expected, rel=max(1e-12, torch.finfo(dtype).eps))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_modes_without_gradients(mode):
    (emit,) = positive((3, 4))
    with mode():
        found = total(emit)
    assert (found.requires_grad, found.item()) == (False, total(emit).item())


def test_a_compiled_training_step_does_not_trace_perplc():
    model, (emit,) = random_hmm(), positive((3, 4))

    def loss():
        return log_weight(model, {"w": [[0, 1]]}, {"emit": emit.exp()}).sum()

    (expected,) = torch.autograd.grad(loss(), emit)
    assert torch.equal(torch.autograd.grad(torch.compile(loss, backend="eager")(), emit)[0], expected)
    if torch.__version__ >= "2.13":  # The tracer of 2.3 fails on entering the backward pass.
        torch.compile(lambda: loss().backward(), backend="eager")()
        assert torch.equal(emit.grad, expected)


def test_a_pytorch_that_cannot_use_this_numpy_is_named(monkeypatch):
    def from_numpy(array):
        raise RuntimeError("Numpy is not available")

    monkeypatch.setattr(torch, "from_numpy", from_numpy)
    with pytest.raises(perplc.PerplError, match=r"PyTorch .* cannot use NumPy"):
        runpy.run_path(perplc.torch.__file__)


@pytest.mark.parametrize(
    ("tables", "complaint"),
    [
        ({"rules": torch.ones(3)}, "no parameter"),
        ({"rule": torch.ones(3)}, "mapping of 18 entries"),
        ({"rule": -torch.ones(18)}, "negative"),
        ({"rule": torch.ones(2, 5)}, "shape"),
        ({"rule": torch.ones(18, device="meta")}, "no values"),
        ({"rule": "rules.tsv"}, "must be a tensor"),
    ],
)
def test_faults_are_named(tables, complaint):
    with pytest.raises(perplc.DataError, match=complaint):
        log_weight(SMALL["cfg"].model(), {"w": ["a"]}, tables)


def test_torch_is_optional():
    code = """
import sys
sys.modules["torch"] = sys.modules["distributed"] = None
import perplc
perplc.fit, perplc.Scores
try:
    import perplc.torch
except perplc.PerplError as error:
    print(error)
"""
    assert "pip install 'perplc[torch]'" in python(code)


def test_the_neural_pcfg_learns():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "neural_pcfg.py"))
    losses = example["train"](steps=25)
    assert losses[-1] < 0.7 * losses[0]
