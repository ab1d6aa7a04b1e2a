"""`perplc counts`: expectations under each input's posterior, or expected counts summed over a corpus."""

from __future__ import annotations

import argparse
import math
from typing import Any, NamedTuple

from perplc.api.kernel import Kernel
from perplc.batching.expectation import summed_counts
from perplc.cli import arguments, arrays, cases, corpora, flags, output, terminal
from perplc.cli.entries import entry_lines, json_entries
from perplc.cli.inputs import Case
from perplc.cli.main import UsageError
from perplc.engine.batch import Batch
from perplc.engine.model import Model
from perplc.formats.view import view_of
from perplc.queries.calls.call import Call
from perplc.support.progress import Progress
from perplc_runtime.support.errors import PerplError, QueryError

EXAMPLES = """
perplc counts cfg.ppl --param rule=rules.tsv --param start=S --input w="show me flights"
perplc counts english.pcfg --input w="show me flights" --marginals gen --entropy
perplc counts english.pcfg --corpus w=sentences.txt --total --json
perplc counts rna.kernel --input w=GGGAAACCC --posterior paired:w.start,w.end -o pairs.npy
"""


class Report(NamedTuple):
    """Some of an answer: its JSON, or else its lines."""

    fields: dict[str, Any]
    lines: list[str]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what to print (default: --counts)")
    group.add_argument("--counts", action="store_true", help="the expected uses of each table entry")
    group.add_argument("--grad", action="store_true", help="the derivative of the log weight by each table entry")
    group.add_argument(
        "--marginals",
        action="append",
        default=[],
        type=flags.argument_text,
        metavar="GLOBAL",
        help="the expected number of each call of this global",
    )
    group.add_argument("--entropy", action="store_true", help="the entropy over derivations, in nats")
    group.add_argument("--total", action="store_true", help="the counts summed over a corpus, as one answer")
    arrays.add_request(group, "--posterior", "the expected number of calls of a global, as an array over these axes")
    arrays.add_output(parser, "--posterior")
    parser.add_argument("--value", metavar="TEXT", help="condition on this result (default: on none)")
    flags.add_inputs(parser)
    flags.add_bindings(parser)
    flags.add_program(parser)
    flags.add_execution(parser)
    flags.add_scheduler(parser)


def run(options: argparse.Namespace) -> int:
    asks_more = options.grad or options.marginals or options.entropy
    if options.posterior and (asks_more or options.counts or options.total):
        raise UsageError("--posterior prints only its array")
    arrays.check_output(options, options.posterior, "--posterior")
    if options.total and asks_more:
        raise UsageError("--total adds up counts only")
    if options.scheduler and not options.total:
        raise UsageError("--scheduler is for --total")
    options.counts = options.counts or not asks_more
    model = arguments.load_model(options)
    value = arguments.result_value(model, options.value)
    if options.total:
        return _print_total(model, value, options)
    if options.posterior:
        return _write_posteriors(model, value, options)
    for name in options.marginals:
        from perplc.queries.expected_calls import instances_called

        instances_called(model, name)
    return cases.answer_each(
        model,
        options,
        lambda case: _answer(model, value, case, options),
        lambda case, reports: _print(case, reports, options.json),
    )


def _write_posteriors(model: Model, value: Any, options: argparse.Namespace) -> int:
    def posterior(case: Case) -> arrays.Array:
        return Kernel(model).posterior(name, axes, value, **cases.query_arguments(model, case, options))

    name, axes = options.posterior
    arrays.checked_axes(model, options.posterior)
    return arrays.write_each(model, options, posterior, arrays.posterior_form(options.posterior, bool(options.corpus)))


def _answer(model: Model, value: Any, case: Case, options: argparse.Namespace) -> list[Report]:
    given = cases.query_arguments(model, case, options)
    call = Batch.single(model, dict(case.values))
    (log_weight,), counts = summed_counts(model, call, value, options.threads, None, model.backend)
    if log_weight == -math.inf:
        raise QueryError(f"there is no derivation{' for this input' * bool(model.inputs)}: the weight is 0")
    reports = [_number("log weight", log_weight)]
    if options.entropy:
        reports.append(_number("entropy", Kernel(model).entropy(value, **given)))
    if options.counts:
        own = {name: column[0] for name, column in counts.items() if name not in call.model.resolved.blocks}
        tables = _by_arcs(call, _bound_tables(call.model, counts) | own)
        reports.append(_tables(call.model, tables, "counts", "count", options.json))
    if options.grad:
        tables = _by_arcs(call, Kernel(model).grad(value, **given))
        reports.append(_tables(call.model, tables, "grad", "derivative", options.json))
    if options.marginals:
        found = [Kernel(model).marginals(name, value, **given) for name in dict.fromkeys(options.marginals)]
        reports.append(_marginals([item for each in found for item in each.items() if item[1]]))
    return reports


def _print_total(model: Model, value: Any, options: argparse.Namespace) -> int:
    corpus = corpora.read_whole(options, model)
    batch = Batch.of(model, corpus.columns, len(corpus.places))
    with arguments.cluster(options) as pool, Progress("inputs", len(corpus.places)) as progress:
        found, counts = summed_counts(model, batch, value, options.threads, pool, model.backend, progress.advance)
    logs = found.tolist()
    skipped = [place for place, log in enumerate(logs) if log == -math.inf]
    if logs and len(skipped) == len(logs):
        raise QueryError("there is no derivation: every input has weight 0")
    corpus.warn_of_zeros(skipped)
    reports = [
        _number("log weight", math.fsum(log for log in logs if log > -math.inf)),
        _number("inputs", len(logs)),
        _number("skipped", len(skipped)),
        _tables(batch.model, _bound_tables(batch.model, counts), "counts", "count", options.json),
    ]
    _print(Case("", "", "", {}, PerplError()), reports, options.json)
    return corpus.status


def _by_arcs(call: Batch, tables: dict[str, Any]) -> dict[str, Any]:
    """A lattice's numbers, keyed by the text of each arc."""
    lattices = {name: call.columns[name][0].lattice.given for name in call.model.program.lattices}
    return tables | {name: dict(zip(each.texts(), tables[name].tolist())) for name, each in lattices.items()}


def _bound_tables(model: Model, tables: dict[str, Any]) -> dict[str, Any]:
    return view_of(model.program.origin.notes).tables({name: tables[name] for name in model.resolved.blocks})


def _number(name: str, number: float) -> Report:
    return Report({name.replace(" ", "_"): output.json_number(number)}, [f"{name} {number:.12g}"])


def _tables(model: Model, tables: dict[str, Any], field: str, noun: str, as_json: bool) -> Report:
    if any(_has_infinity(table) for table in tables.values()):
        # One that is truly infinite is an error of the query.
        terminal.warn(f"a {noun} printed as inf is finite, but outside the range of a double")
    if as_json:
        return Report({field: json_entries(model, tables, noun)}, [])
    return Report({}, entry_lines(model, tables, noun) or [f"every {noun} is 0" if tables else "there is no parameter"])


def _has_infinity(table: Any) -> bool:
    return math.inf in table.values() if isinstance(table, dict) else bool((table == math.inf).any())


def _marginals(counts: list[tuple[Call, float]]) -> Report:
    several = len({call.input for call, _ in counts if call.span}) > 1
    objects, rows = [], []
    for call, count in counts:
        where = {"span": call.span} | ({"input": call.input} if several else {})
        objects.append({"name": call.name, "args": call.args, "result": call.result, **where, "count": count})
        span = f"{call.input if several else ''}[{call.span[0]}:{call.span[1]}]" if call.span else ""
        rows.append((terminal.printable(call.label), span, f"{count:.12g}"))
    lines = list(terminal.table_lines(("call", "span", "count"), rows)) if rows else ["there is no call"]
    return Report({"marginals": objects}, lines)


def _print(case: Case, reports: list[Report], as_json: bool) -> None:
    if as_json:
        cases.print_json(case, {name: each for report in reports for name, each in report.fields.items()})
    else:
        cases.print_lines(case, (line for report in reports for line in report.lines))
