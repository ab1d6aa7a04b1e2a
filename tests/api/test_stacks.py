"""A batch of short lists is encoded and read all at once, and must equal its calls made one at a time."""

import numpy as np
import pytest

import perplc
from perplc.api.kernel import model_of
from perplc.engine.batch import Batch
from perplc_runtime.inputs.stacks import CallStack
from plain_loops import sample


@pytest.mark.parametrize("form", [list, tuple, lambda row: np.array(row, np.uint8)])
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(("name", "value"), [("cfg", ()), ("align", ()), ("next_word", (1,))])
def test_a_stack_equals_its_calls(name, value, threads, form):
    _, bindings, inputs = case = sample(name)
    model = perplc.load_kernel(case.path).bind(**bindings)
    columns = {key: [form(row[key]) for row in inputs * 4] for key in inputs[0]}
    assert isinstance(Batch.of(model_of(model), columns).calls(model_of(model).runner().encode), CallStack)
    results, singles = model.batch(columns, threads=threads), [model(**row) for row in inputs * 4]
    assert results.log_weight(*value).tolist() == [single.log_weight(*value) for single in singles]
    assert results[2:5].weight().tolist() == [single.weight() for single in singles[2:5]]
    assert results[-1].items() == singles[-1].items()


def test_a_fault_in_a_stack_names_its_row():
    _, bindings, _ = case = sample("cfg")
    with pytest.raises(perplc.DataError, match=r"at index 3 of the batch.* 7 at index 1"):
        perplc.load_kernel(case.path).bind(**bindings).batch({"w": [[0], [1], [], [0, 7], [1]]})
