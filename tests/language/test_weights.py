"""A weight that no double can hold keeps its logarithm."""

import math

import pytest

import perplc

TEN = math.log(10)
GROW = "extern n : Nat\ndefine grow r = amb {}\nobserve grow 0 == n in ()"
FAR_OUT = {
    "tiny": ("factor 1e-400 in ()", {}, -400 * TEN),
    "huge": ("amb (factor 1e400 in ()) (factor 1e-400 in ())", {}, 400 * TEN),
    "loop": ("define f = amb (factor 1e-400 in ()) (factor 0.5 in f)\nf", {}, math.log(2) - 400 * TEN),
    "branching": (
        "define f = amb (factor 1e-400 in ()) (factor 1.6e399 in let () = f in f)\nf",
        {},
        math.log(1.25) - 400 * TEN,
    ),
    "chart": (
        GROW.format("(factor 1e-400 in Succ r) (factor 1e400 in grow (grow r)) (factor 0.5 in grow r)"),
        {"n": 3},
        math.log(64) - 400 * TEN,
    ),
}


@pytest.mark.parametrize("backend", ["numpy", "native"])
@pytest.mark.parametrize("name", FAR_OUT)
def test_log_weight(name, backend):
    text, inputs, expected = FAR_OUT[name]
    assert perplc.compile(text, backend=backend)(**inputs).log_weight() == pytest.approx(expected, rel=1e-12)
