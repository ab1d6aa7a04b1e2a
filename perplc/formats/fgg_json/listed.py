"""Give a result that is recursive or holds Ints a domain that a reader can understand: the values that occur.

The FGG's own result is a place that builds a value. The weight of one value is that of the place, times that of
unfolding it, and each of its recursive parts in turn, into just this value.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

from perplc.formats.spelling import Namespace
from perplc_ir.domains import Constructor, Data, Domain, Node, Pattern, field_domains, show_domain
from perplc_ir.fgg import FGG, Call, Edge, Nonterminal, Rule
from perplc_runtime.values.types import Code


def with_listed_result(grammar: FGG, values: Mapping[str, Code]) -> FGG:
    """`values` has the text and the code of every value of nonzero weight."""
    old = grammar.interface
    result = Data(Namespace(old.datatypes, "/").fresh(show_domain(old.result_type)))
    start = Namespace(grammar.nonterminals, "/").fresh("result")
    datatypes = {**old.datatypes, result.name: tuple(map(Constructor, values))}
    rules = [_rule(grammar, start, number, iter(code)) for number, code in enumerate(values.values())]
    return FGG(
        replace(old, datatypes=datatypes, result=result, result_type=result, unfolded={}),
        {**grammar.nonterminals, start: Nonterminal((result,))},
        (*grammar.rules, *rules),
        start,
    )


def _rule(grammar: FGG, start: str, number: int, cases: Iterator[int]) -> Rule:
    variables: list[Domain] = []
    edges: list[Edge] = []

    def pattern(domain: Domain) -> Pattern:
        if isinstance(domain, Data) and domain.name in grammar.unfolds:
            variable = len(variables)
            variables.append(domain)
            unfolded = pattern(grammar.interface.unfolded[domain.name])
            edges.append(Edge(Call(grammar.unfolds[domain.name]), (variable, unfolded)))
            return variable
        case = next(cases)
        return Node(case, tuple([pattern(field) for field in field_domains(domain, case, grammar.interface.datatypes)]))

    whole = pattern(grammar.interface.result)
    return Rule(start, (Node(number),), tuple(variables), (*edges, Edge(Call(grammar.start), (whole,))))
