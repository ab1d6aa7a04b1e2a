"""Find the weight that a query is about, once a call's sweeps are over. See `records.Query`."""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.ceilings import EMPTY, check_answer, log_add
from perplc.codegen.library.numbers import add_one, normalize, unmarked
from perplc_runtime.native.records import NOTHING, Batch, Run, Store


@inlined
def final_exponent(store: Store, cell: int, at: int) -> int:
    """Of an entry, once the sweeps are over. A store that is on demand is never made final."""
    if store.wide:
        return store.exponents[at]
    return store.exponents[cell] if store.on_demand else unmarked(store.exponents[cell])


@routine
def find_weight(run: Run, batch: Batch) -> None:
    """It goes into the batch, with a mantissa in [1, 2)."""
    query = batch.query
    batch.weights[run.call] = query.mantissa
    batch.exponents[run.call] = query.exponent
    normalize(batch.weights, batch.exponents, run.call)
    ceiling = EMPTY
    is_total = query.tensor < 0
    for number in range(run.output_count):
        store = run.outputs[number]
        if store.cell_count and (store.is_result if is_total else store.tensor == query.tensor):
            for at in range(0 if is_total else query.offset, store.size if is_total else query.offset + 1):
                exponent = final_exponent(store, 0, at)
                if exponent > NOTHING:
                    add_one(batch.weights, batch.exponents, run.call, store.weights[at], exponent)
                ceiling = log_add(ceiling, store.highest) if run.masked else EMPTY
    normalize(batch.weights, batch.exponents, run.call)
    if run.masked:
        check_answer(run, ceiling, batch.exponents[run.call], batch.margin)
