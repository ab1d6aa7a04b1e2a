"""Compare one variant of specialised code with NumPy, on a batch of mixed lengths and extreme weights."""

from random import Random
from unittest import mock

from fused_variants import answered, derivatives_agree, executor_for, walks_agree
from oracle.compare import MOST_SECONDS, Refused, arguments, attempt, build, is_affordable
from perplc.api.kernel import model_of
from perplc.codegen.fused import tiles
from perplc.engine.batch import Batch
from perplc.engine.specialising import load_batch_routines
from perplc_runtime.fused import routine
from perplc_runtime.fused.protocol import SCALINGS
from perplc_runtime.fused.tables import Unsuitable
from perplc_runtime.support.errors import QueryError

QUESTIONS = ("weights", "weights", "weights", "threads", "derivatives", "derivatives", "best", "samples")


def check(case):
    """What was checked, as a set of labels. It has "native" if specialised code gave some answer."""
    random = Random(case.source)
    load_batch_routines(may_compile=True)
    question, scaling = random.choice(QUESTIONS), random.choice([None, None, *SCALINGS[1:]])
    checked = random.random() < 0.8
    largest = random.choice([0, routine.LARGEST_WITHOUT_CHECKPOINTS])
    try:
        with (
            attempt(f"specialised {question}"),
            mock.patch.object(routine, "LARGEST_WITHOUT_CHECKPOINTS", largest),
            mock.patch.object(tiles, "LARGE_CHART", largest and tiles.LARGE_CHART),
        ):
            for data in (*case.stresses[:2], case):
                if used := _variants_used(data, question, scaling, random.choice([1, 1, 4]), checked):
                    return {"native", f"specialised: {question}", *(label for each in used for label in _labels(each))}
    except Refused:
        pass
    return set()


def _variants_used(case, question, scaling, copies, checked):
    """With several `copies` of each call, the lanes can run across calls. Only unchecked code is optimized."""
    model = build(case)
    calls = [arguments(call) for call in case.calls if is_affordable(model, call, MOST_SECONDS / 8)]
    calls = calls[-1:] if question == "threads" else calls * copies
    if not calls or not calls[0]:
        return []
    batch = Batch.of(model_of(model), {name: [call[name] for call in calls] for name in calls[0]})
    runner, executors = batch.model.runner(), []

    def executor_of(runner):
        executors.append(executor_for(runner, scaling and SCALINGS[SCALINGS.index(scaling) :], checked=checked))
        return executors[-1]

    try:
        if not runner.bound.live or batch.model.interface.unfolded:
            return []
        if question in ("best", "samples"):
            return walks_agree(batch, 2 * (question == "samples") or None, executor_of)
        if question == "derivatives":
            is_answered = derivatives_agree(batch, executor_of, skips_zeros=copies == 1)
        else:
            is_answered = answered(
                runner, executor_of(runner), batch.calls(runner.encode), 1 + 2 * (question == "threads")
            )
    except (Unsuitable, QueryError):
        return []
    return [variant for variant, count in executors[-1].variants.used.items() if count and is_answered]


def _labels(variant):
    flags = [
        name for name in ("across_rows", "logs", "has_masks", "in_threads", "checkpoints") if getattr(variant, name)
    ]
    return [f"specialised: {each}" for each in (f"scaling {variant.scaling}", *flags)]
