"""Padded batches and `Posterior`, against a list of every derivation and against finite differences."""

import itertools
import math

import numpy as np
import pytest

import perplc
from perplc import Log, Scores
from perplc.engine.runner import Runner
from small_models import SMALL
from training_samples import crf, random_hmm

torch = pytest.importorskip("torch")
Posterior, log_weight = (getattr(pytest.importorskip("perplc.torch"), name) for name in ("Posterior", "log_weight"))
LENGTHS = [3, 1, 2]


def normal(*shapes, seed=0):
    random = np.random.default_rng(seed)
    return [torch.tensor(random.normal(size=shape), requires_grad=True) for shape in shapes]


def padded(emit):
    return torch.where((torch.arange(emit.shape[1]) < torch.tensor(LENGTHS)[:, None])[..., None], emit, math.nan)


def posterior(emit, step, log=True, model=None):
    emit, step = (emit, step) if log else (emit.exp(), step.exp())
    return Posterior(model or crf(), {"n": torch.tensor(LENGTHS), "emit": padded(emit)}, {"step": step}, log=log)


def paths(emit, step):
    """For each row, every labelling and its score."""
    for row, n in zip(emit, LENGTHS):
        tags = torch.tensor([*itertools.product(range(2), repeat=n)])
        start = torch.tensor([0.25, 0.5], dtype=emit.dtype).log()[tags[:, 0]]
        yield tags, start + row[torch.arange(n), tags].sum(1) + step[tags[:, :-1], tags[:, 1:]].sum(1)


@pytest.mark.parametrize(("log", "is_bound"), [(True, False), (False, False), (False, True)])
def test_every_answer_and_its_gradient_match_a_list_of_the_paths(log, is_bound, monkeypatch):
    monkeypatch.setattr("perplc.torch.problem.SMALL_TABLE", 0 if is_bound else 100)
    leaves = emit, step, other_emit, other_step = normal((3, 4, 2), (2, 2), (3, 4, 2), (2, 2))
    logs, others = ([each.log_softmax(0) for _, each in paths(*pair)] for pair in (leaves[:2], leaves[2:]))
    totals = torch.stack([scores.logsumexp(0) for _, scores in paths(emit, step)])
    counts = torch.autograd.grad(totals.sum(), [emit, step], create_graph=True)
    ours = posterior(emit, step, log)
    pairs = [
        (ours.log_weight, totals),
        (ours.marginals["emit"], counts[0]),
        (ours.marginals["step"], counts[1]),
        (ours.entropy, torch.stack([-p.exp() @ p for p in logs])),
        (
            ours.kl(posterior(other_emit, other_step, log)),
            torch.stack([p.exp() @ (p - q) for p, q in zip(logs, others)]),
        ),
    ]
    for found, expected in pairs:
        torch.testing.assert_close(found, expected)
        (mix,) = normal(expected.shape, seed=1)
        options = {"retain_graph": True, "materialize_grads": True}
        torch.testing.assert_close(*(torch.autograd.grad(each, leaves, mix, **options) for each in (found, expected)))


def test_gradcheck_with_scores_a_sparse_table_and_cycles():
    model = SMALL["cfg"].model()

    def answers(rule, scores, other):
        inputs = {"w": [Scores(scores), "b"]}
        found, second = (Posterior(model, inputs, {"rule": each - 2.5}, log=True) for each in (rule, other))
        return torch.cat([found.marginals["rule"], found.marginals["w"][0].ravel(), found.entropy, found.kl(second)])

    assert torch.autograd.gradcheck(answers, [0.2 * each for each in normal(18, (2, 2), 18)], fast_mode=True)


@pytest.mark.parametrize("value", [{}, {"value": [False]}])
def test_gradcheck_of_a_program_with_no_input(value):
    model = perplc.compile("extern a : Bool; define go = if a then a :: go else amb [] [a]; go", "numpy")

    def answers(a):
        found = Posterior(model, {}, {"a": a - 2}, log=True, **value)
        return found.marginals["a"], found.entropy

    assert torch.autograd.gradcheck(answers, normal(2))


def test_a_tensor_keeps_the_names_that_an_earlier_table_gave():
    named = SMALL["hmm"].model()
    (emit,) = normal((2, 2))
    for model in (named, named.bind(emit=np.ones((2, 2)))):
        found = log_weight(model, {"w": ["a b"]}, {"emit": emit}, log=True)
        assert found.item() == pytest.approx(named.bind(emit=Log(emit))(w="a b").log_weight())


@pytest.mark.parametrize("shift", [-1e4, -1e9, 1e9])
def test_a_constant_added_to_every_logarithm_costs_only_its_rounding(shift):
    emit, step = ((each * 64).round() / 64 for each in normal((3, 4, 2), (2, 2)))
    plain, shifted = posterior(emit, step), posterior(emit + shift, step)
    assert torch.allclose(shifted.marginals["emit"], plain.marginals["emit"], rtol=1e-13, atol=0)
    found, expected = (
        [each.entropy, *torch.autograd.grad(each.entropy.sum(), emit, retain_graph=True)] for each in (shifted, plain)
    )
    for one, other in zip(found, expected):
        assert torch.allclose(one, other, rtol=0, atol=abs(shift) * 1e-14)


def test_entropy_counts_the_weights_in_the_program():
    source = """extern n : Int; extern t : Fin n -> ();
        let k = range 0 n in let () = t k in factor (k + 1) in factor (1 / (n - k)) in amb (factor 3 in ()) ()"""
    (t,) = normal((1, 3))
    found = Posterior(perplc.compile(source, "numpy"), {"t": t}, log=True).entropy
    logs = torch.cat([t[0] + torch.tensor([1 / 3, 1, 3], dtype=t.dtype).log() + math.log(c) for c in (3, 1)])
    expected = torch.distributions.Categorical(logits=logs).entropy()
    torch.testing.assert_close(found[0], expected)
    torch.testing.assert_close(torch.autograd.grad(found, t), torch.autograd.grad(expected, t))


def test_the_best_derivation_and_samples():
    emit, step = normal((3, 4, 2), (2, 2))
    found = posterior(emit, step)
    best, steps = torch.zeros_like(emit), torch.zeros_like(step)
    for row, (tags, scores) in enumerate(paths(emit, step)):
        path = tags[scores.argmax()]
        best[row, torch.arange(len(path)), path] = 1
        for pair in itertools.pairwise(path):
            steps[pair] += 1
    assert torch.equal(found.argmax["emit"], best)
    assert torch.equal(found.argmax["step"], steps)
    draws = found.sample(400, seed=0)
    assert torch.equal(draws["emit"].sum((2, 3)), torch.tensor([LENGTHS] * 400, dtype=emit.dtype))
    assert torch.equal(draws["emit"], found.sample(400, seed=0)["emit"])
    for name, mean in found.marginals.items():
        torch.testing.assert_close(draws[name].mean(0), mean, atol=0.15, rtol=0)


def test_the_best_derivation_of_a_sparse_table_and_of_scores():
    model, scores = SMALL["cfg"].model(), torch.tensor([[0.9, 0.1], [0.2, 0.7]], dtype=torch.float64)
    rule = torch.tensor([*model.tables["rule"].values()], dtype=torch.float64)
    found = Posterior(model, {"w": [Scores(scores)]}, {"rule": rule}).argmax
    expected = model.best(w=Scores(scores)).counts
    assert found["rule"].tolist() == [expected["rule"].get(key, 0) for key in model.tables["rule"]]
    assert found["w"][0].tolist() == expected["w"].tolist()


def test_the_best_derivation_with_a_fin_inside_a_datatype():
    source = """data Arc a = Stop | To a; extern n : Int; extern arc : Fin n -> Arc (Fin n);
        define go i = case arc i of Stop => () | To j => observe j > i in go j;
        go 0"""
    arc = torch.full((1, 3, 4), 0.1)
    arc[0, 0, 3] = arc[0, 2, 0] = 0.9
    assert torch.equal(Posterior(perplc.compile(source, "numpy"), {"arc": arc}).argmax["arc"], (arc > 0.5).float())


def test_rows_of_weight_zero_and_infinite_divergence():
    emit, step = normal((3, 4, 2), (2, 2))
    mask = torch.zeros_like(emit)
    mask[0, 0, 0] = mask[1, 0] = -math.inf
    whole, masked = posterior(emit, step), posterior(emit + mask, step)
    assert masked.entropy.isnan().tolist() == (masked.log_weight == -math.inf).tolist() == [False, True, False]
    assert not masked.marginals["emit"][1].any()
    assert not masked.argmax["emit"][1].any()
    assert whole.kl(masked).tolist() == pytest.approx([math.inf, math.nan, 0], nan_ok=True)
    assert masked.kl(whole)[0].item() == pytest.approx((whole.log_weight - masked.log_weight)[0].item())
    loss = masked.entropy.nansum() + whole.kl(masked)[2] + masked.kl(whole).nansum()
    assert all(each.isfinite().all() for each in torch.autograd.grad(loss, [emit, step]))


def test_kl_needs_the_same_inputs():
    (emit,) = normal((3, 4))
    one, other = (Posterior(random_hmm(), {"w": [words]}, {"emit": emit}, log=True) for words in ([0, 1], [0, 2]))
    with pytest.raises(perplc.DataError, match="differ in their inputs"):
        one.kl(other)


@pytest.mark.parametrize("shift", [-800, 800, -1e9])
@pytest.mark.parametrize("as_column", [False, True])
def test_logarithms_of_any_size(shift, as_column):
    model = perplc.compile("extern c : Bool; let _ = c in ()", "numpy")
    logs = torch.tensor([shift, shift - 1], dtype=torch.float64, requires_grad=True)
    found = log_weight(model, {"c": Log(logs[None])}) if as_column else log_weight(model, {}, {"c": logs}, log=True)
    assert found.item() == pytest.approx(logs.logsumexp(0).item(), rel=1e-14)
    assert torch.autograd.grad(found, logs)[0].tolist() == pytest.approx([0.731059, 0.268941], abs=1e-6)


def test_float16_gives_float32():
    emit = torch.full((3, 4), -3000.0, dtype=torch.float16, requires_grad=True)
    found = log_weight(random_hmm(), {"w": [[0] * 30]}, {"emit": emit}, log=True)
    found.backward()
    assert (found.dtype, found.item()) == (torch.float32, pytest.approx(-90_000))
    assert (emit.grad.dtype, emit.grad.sum().item()) == (torch.float16, pytest.approx(30, rel=1e-2))


def test_a_list_of_tensors_is_a_column():
    emit, step = normal((3, 4, 2), (2, 2))
    found = log_weight(crf(), {"emit": [row[:n] for row, n in zip(emit, LENGTHS)]}, {"step": step}, log=True)
    expected = posterior(emit, step).log_weight
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(torch.autograd.grad(found.prod(), emit), torch.autograd.grad(expected.prod(), emit))


@pytest.mark.parametrize("settings", [{}, {"problem.SMALL_TABLE": 0, "derivatives.LONG_ROW": 0}])
def test_backward_runs_no_plan(settings, monkeypatch):
    for name, setting in {"derivatives.WORK_PER_ENTRY": 0, **settings}.items():
        monkeypatch.setattr(f"perplc.torch.{name}", setting)
    leaves, mix = normal((3, 4, 2), (2, 2)), torch.tensor([2.0, -1.0, 0.5], dtype=torch.float64)
    found = log_weight(crf(), {"n": LENGTHS, "emit": padded(leaves[0])}, {"step": leaves[1]}, log=True)
    monkeypatch.delattr(Runner, "accumulate")
    monkeypatch.delattr(Runner, "run")
    expected = torch.stack([scores.logsumexp(0) for _, scores in paths(*leaves)])
    torch.testing.assert_close(torch.autograd.grad(found, leaves, mix), torch.autograd.grad(expected, leaves, mix))


def test_a_posterior_is_safe_from_later_edits():
    emit, rows = normal((3, 4))[0], [np.array([0, 1])]
    found, expected = (Posterior(random_hmm(), {"w": rows}, {"emit": emit}, log=True) for _ in range(2))
    entropy = expected.entropy
    emit.data.zero_()
    rows[0][0] = 3
    with torch.no_grad():
        assert torch.equal(found.entropy, entropy)
    assert found.entropy.requires_grad


@pytest.mark.parametrize(
    ("inputs", "complaint"),
    [
        ({"n": [2, 5], "emit": torch.ones(2, 4, 2)}, "at index 1 .*shorter than its extent"),
        ({"n": [2, 2], "emit": torch.tensor([1.0, math.nan])[:, None, None].expand(2, 2, 2)}, "at index 1 .*NaN"),
        ({"n": [2], "emit": torch.ones(2, 4, 2)}, "as many values"),
        ({"n": [2], "emit": torch.ones(1, 4, 3)}, "shape"),
        ({"n": [2], "emit": torch.ones(1, 4, 2), "step": torch.ones(1, 2, 2)}, "given twice"),
    ],
)
@pytest.mark.parametrize("with_gradient", [False, True])
def test_faults_are_named(inputs, complaint, with_gradient):
    with pytest.raises(perplc.DataError, match=complaint):
        log_weight(crf(), inputs, {"step": torch.ones(2, 2, requires_grad=with_gradient)})
