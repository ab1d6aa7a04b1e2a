"""Check specialised code against NumPy on random machines that read two long lists.

    PYTHONPATH=tests python -m oracle.grids FIRST_SEED COUNT

The soak's programs seldom have levels that fill a vector, or inputs that outlast a period of the exponents.
"""

import collections
import sys
from random import Random
from unittest import mock

import numpy as np

import perplc
from fused_variants import answered, derivatives_agree, executor_for, walks_agree
from perplc.api.kernel import model_of
from perplc.engine.batch import Batch
from perplc_runtime.fused import routine

HEAD = """extern data L; extern x : List L; extern y : List L
extern both : L -> L -> (); extern one : L -> (); extern other : L -> ()
"""
MOVES = {
    "let () = both (at x i) (at y j) in": (1, 1),
    "let () = one (at x i) in": (1, 0),
    "let () = other (at y j) in": (0, 1),
    "let () = both (at x i) (at x (i + 1)) in": (2, 0),
    "let () = both (at x (i + 1)) (at y j) in": (2, 1),
    "observe at x i == at y j in": (1, 1),
}
ENDS = ("i == len x && j == len y", "i == len x && j == len y", "i == len x", "i >= len x - 1 && j == len y")


def source_of(random):
    """Each state is a function. It may be kept to a band, and may start anywhere on one edge."""
    count, band, lines = random.randint(1, 4), random.choice([None, None, 3, 14]), []
    inside = "i <= len x && j <= len y" + (f" && i - j <= {band} && j - i <= {band}" if band else "")
    for state in range(count):
        moves = [*MOVES][:3] if state == 0 else random.sample([*MOVES], random.randint(1, 3))
        ways = [f"(observe {random.choice(ENDS)} in ())"] * (state == 0 or random.random() < 0.5)
        for number, move in enumerate(moves):
            (down, right), to = MOVES[move], (state + number) % count
            ways.append(f"(factor {random.randint(1, 9)}/10 in {move} s{to} (i + {down}) (j + {right}))")
        lines.append(f"define s{state} i j = observe {inside} in {'amb ' * (len(ways) > 1)}{' '.join(ways)}")
    return HEAD + "\n".join([*lines, random.choice(["s0 0 0", "s0 0 0", "s0 0 (range 0 (len y + 1))"])])


def check(seed):
    """The variants that answered."""
    random, rng = Random(seed), np.random.default_rng(seed)
    scaling, question = random.choice(["none", "level", "column", "cell"]), random.choice(["weights", "sums", "best"])
    scale = 2.0 ** random.choice({"none": [0], "level": [0, -8, 3], "column": [0, -8, 3]}.get(scaling, [-30, 9]))
    tables = {name: scale * rng.uniform(0.1, 1, (3,) * axes) for name, axes in (("both", 2), ("one", 1), ("other", 1))}
    model = perplc.compile(source_of(random), "numpy").bind(L=3, **tables)
    lengths = [(n, max(0, n + random.randint(-3, 3))) for n in (random.randint(0, 5), random.randint(6, 60))]
    lengths *= random.choice([1, 1, 4])
    batch = Batch.of(model_of(model), {"xy"[k]: [rng.integers(3, size=each[k]) for each in lengths] for k in range(2)})
    executors, checked = [], random.random() < 0.7

    def executor_of(runner):
        executors.append(executor_for(runner, scaling, checked=checked))
        return executors[-1]

    with mock.patch.object(routine, "LARGEST_WITHOUT_CHECKPOINTS", random.choice([0, 1 << 30])):
        if question == "best":
            walks_agree(batch, None, executor_of)
        elif question == "sums":
            derivatives_agree(batch, executor_of)
        else:
            runner, threads = batch.model.runner(), random.choice([1, 1, 3])
            calls = batch.calls(runner.encode)
            answered(runner, executor_of(runner), calls[-1:] if threads > 1 else calls, threads)
    return [(question, variant) for each in executors for variant, count in each.variants.used.items() if count]


def main():
    first, count = map(int, sys.argv[1:])
    seen = collections.Counter()
    for seed in range(first, first + count):
        print(seed, end=" ", flush=True)
        for question, variant in check(seed):
            flags = [name for name in ("across_rows", "in_threads", "checkpoints") if getattr(variant, name)]
            seen.update(["answered", question, variant.scaling, *flags])
    print(f"\n{dict(seen)}")


if __name__ == "__main__":
    main()
