"""Give each `==` of unknown outcome a nonterminal with a rule for each outcome, so that a derivation shows which."""

from __future__ import annotations

from dataclasses import replace

from perplc_ir.domains import BOOL, FALSE, TRUE
from perplc_ir.fgg import FGG, Call, Edge, Equal, Nonterminal, Rule


def with_outcomes(grammar: FGG) -> FGG:
    names: dict[Equal, str] = {}

    def edge(old: Edge) -> Edge:
        if not isinstance(old.label, Equal) or not isinstance(old.arguments[2], int):
            return old
        return Edge(Call(names.setdefault(old.label, f"#equal{len(names)}")), old.arguments)

    rules = [rule._replace(edges=tuple(map(edge, rule.edges))) for rule in grammar.rules]
    nonterminals = dict(grammar.nonterminals)
    for label, name in names.items():
        operands = label.domain, label.domain
        nonterminals[name] = Nonterminal((*operands, BOOL))
        rules += [Rule(name, (0, 1, outcome), operands, (Edge(label, (0, 1, outcome)),)) for outcome in (TRUE, FALSE)]
    return replace(grammar, nonterminals=nonterminals, rules=tuple(rules))
