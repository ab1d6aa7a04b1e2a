"""What `run` and `best` do for a Bayesian or Markov network: marginals, and the most probable explanation."""

from __future__ import annotations

import argparse
import json
import math
import os
import sys

from perplc.api.kernel import Kernel
from perplc.api.networks import NetworkModel, is_network
from perplc.cli import output, terminal
from perplc.cli.main import UsageError
from perplc.engine.model import Model
from perplc.support.progress import Progress
from perplc_runtime.results.result import show_weight
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import natural, quote
from perplc_runtime.values.notation import show_name


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("networks (.bif, .xml, .net, .uai and others)")
    group.add_argument("--query", action="append", default=[], metavar="VARIABLE", help="default: every variable")
    group.add_argument(
        "--evidence",
        action="append",
        default=[],
        metavar="VARIABLE=STATE|FILE",
        help="an observation, or an .evid file; default: the .evid file beside a .uai file",
    )
    group.add_argument("--no-evidence", action="store_true", help="ignore the .evid file beside a .uai file")


def applies(model: Model, options: argparse.Namespace) -> bool:
    if not is_network(model) and (options.query or options.evidence):
        raise UsageError("--query and --evidence are for a network: a file such as .bif, .xml, .net or .uai")
    if is_network(model) and (options.input or options.corpus):
        raise UsageError("a network has no input; give observations with --evidence VARIABLE=STATE")
    if is_network(model) and getattr(options, "exact", False):
        raise UsageError("--exact is not for a network; `perplc import` turns it into a program that takes it")
    return is_network(model)


def print_marginals(model: Model, options: argparse.Namespace) -> int:
    network = NetworkModel(Kernel(model))
    names = [network.variable(name) for name in options.query] or list(network.states)
    evidence = _evidence(network, options)
    with Progress("running", 1):
        marginals = network.marginals(evidence, names)
    if options.json:
        for name in names:
            weights = [
                {"value": _value(state), "weight": share, "log_weight": math.log(share)}
                for state, share in marginals[name].items()
                if share
            ]
            print(json.dumps({"variable": name, "weights": weights}))
        return 0
    rows = [
        (terminal.printable(name) * (number == 0), terminal.printable(state), f"{share:.10g}")
        for name in names
        for number, (state, share) in enumerate(marginals[name].items())
    ]
    print(*terminal.table_lines(("variable", "state", "probability"), rows), sep="\n")
    return 0


def print_explanation(model: Model, options: argparse.Namespace) -> int:
    network = NetworkModel(Kernel(model))
    names = [network.variable(name) for name in options.query] or list(network.states)
    evidence = _evidence(network, options)
    with Progress("running", 1):
        states, log_weight, log_posterior = network.most_probable(evidence)
    if options.json:
        logs = {"log_weight": output.json_number(log_weight), "log_posterior": log_posterior}
        print(json.dumps({"states": {name: states[name] for name in names}, **logs}))
        return 0
    rows = [(terminal.printable(name), terminal.printable(states[name])) for name in names]
    print(*terminal.table_lines(("variable", "state"), rows), sep="\n")
    print(f"\nlog weight {log_weight:.12g}; posterior {show_weight(math.exp(log_posterior), log_posterior, 10)}")
    return 0


def _value(state: str) -> str:
    return state if natural(state) is not None else show_name(state)


def _evidence(network: NetworkModel, options: argparse.Namespace) -> dict[str, str]:
    observed: dict[str, str] = {}
    for text in options.evidence or _evidence_beside(options):
        for name, state in network.observations(_observation(text, network)).items():
            if observed.setdefault(name, state) != state:
                raise DataError(f"{quote(name)} is observed as both {quote(observed[name])} and {quote(state)}")
    return observed


def _observation(text: str, network: NetworkModel) -> dict[str, str] | str:
    """Names may hold `=` themselves, as in `CO2=>=7.5`."""
    splits = [(text[:place].strip(), text[place + 1 :].strip()) for place, char in enumerate(text) if char == "="]
    known = [(name, state) for name, state in splits if name in network.states]
    if not known and (os.path.isfile(text) or text.lower().endswith(".evid")):
        return text
    if not splits:
        raise UsageError(f"--evidence takes VARIABLE=STATE or an .evid file, not {text!r}")
    return dict(known[-1:] or splits[:1])


def _evidence_beside(options: argparse.Namespace) -> list[str]:
    path = options.program.removesuffix(".gz")
    if options.no_evidence or not path.lower().endswith(".uai"):
        return []
    candidates = [stem + suffix for stem in (path, path[: -len(".uai")]) for suffix in (".evid", ".EVID")]
    found = list(filter(os.path.isfile, candidates))[:1]
    for name in found:
        print(f"perplc: using the evidence in {name}; --no-evidence leaves it out", file=sys.stderr)
    return found
