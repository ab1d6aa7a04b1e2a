"""An FGG's rules as factor graphs, one to a frame.

As in the paper, a circle is a variable (dark if it is external), a square box a factor and a rounded box a nonterminal.
Constructors are written in place, in the boxes' arguments.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator

from perplc.api.kernel import Kernel, model_of
from perplc.support.dot import BLUE, INK, YELLOW, graph, text
from perplc.support.picture import Picture
from perplc_ir.domains import pattern_variables, show_domain, show_pattern
from perplc_ir.fgg import FGG, Call, Edge, Rule, label_domains, show_label
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import quote, suggestion

MOST_RULES = 120
COLUMNS = 3


def draw_rules(grammar: Kernel | FGG, only: Collection[str] = ()) -> Picture:
    """The rules of the nonterminals or definitions in `only`, or of all."""
    grammar = model_of(grammar).program.compilation.fgg if isinstance(grammar, Kernel) else grammar
    owners = {name: {name, nonterminal.definition} for name, nonterminal in grammar.nonterminals.items()}
    known = sorted({owner for names in owners.values() for owner in names if owner})
    for name in only:
        if name not in known:
            raise DataError(f"there is no nonterminal or definition {quote(name)}{suggestion(name, known)}")
    rules = [rule for rule in grammar.rules if not only or not owners[rule.lhs].isdisjoint(only)]
    statements = [line for number, rule in enumerate(rules[:MOST_RULES]) for line in _frame(number, rule, grammar)]
    if len(rules) > MOST_RULES:
        note = text(f"and {len(rules) - MOST_RULES:,} more rules; choose some with --only NAME")
        statements.append(f"more [shape=plaintext, label={note}]")
    return graph("graph", f'pack=12, packmode="array_tu{COLUMNS}", ranksep=0.35, nodesep=0.2', statements)


def _frame(number: int, rule: Rule, grammar: FGG) -> Iterator[str]:
    def variables(edge: Edge) -> list[int]:
        return list(dict.fromkeys(v for pattern in edge.arguments for v in pattern_variables(pattern)))

    head = Edge(Call(rule.lhs), rule.arguments)
    used = dict.fromkeys(v for edge in (head, *rule.edges) for v in variables(edge))
    names = {variable: f"v{k}" for k, variable in enumerate(used)}

    def caption(edge: Edge) -> tuple[str, str]:
        places = zip(edge.arguments, label_domains(edge.label, grammar))
        arguments = (show_pattern(*place, grammar.interface.datatypes, names.__getitem__) for place in places)
        return show_label(edge.label).removeprefix("@"), f"[{', '.join(arguments)}]"

    name, arguments = caption(head)
    yield f"subgraph cluster{number} {{"
    yield f'  label={text(f"{name} {arguments} →")}; labeljust=l; style=rounded; color="#bbbbbb"'
    for variable in used:
        colours = f'fillcolor="{INK}", fontcolor=white' if variable in variables(head) else "fillcolor=white"
        label = text(names[variable], show_domain(rule.variables[variable]))
        yield f"  r{number}v{variable} [shape=ellipse, style=filled, margin=0.02, fontsize=9, {colours}, label={label}]"
    if rule.weight != 1 or not (rule.edges or used):
        weight = f"{float(rule.weight):.6g}" if 1e-300 < rule.weight < 1e300 else str(rule.weight)
        yield f'  r{number}w [shape=box, style=filled, fillcolor="{YELLOW}", height=0.3, label={text(weight)}]'
    for k, edge in enumerate(rule.edges):
        style, fill = ("rounded,filled", BLUE) if isinstance(edge.label, Call) else ("filled", YELLOW)
        yield f'  r{number}e{k} [shape=box, style="{style}", fillcolor="{fill}", label={text(*caption(edge))}]'
        for variable in variables(edge):
            ends = [f"r{number}v{variable}", f"r{number}e{k}"]
            yield "  " + " -- ".join(ends if variable in variables(head) else reversed(ends))
    yield "}"
