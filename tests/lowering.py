"""Take source text through the lowering passes, verifying each, and run core programs directly as an oracle."""

import itertools
from collections import defaultdict

from brute_force import BruteForce
from perplc import lower, syntax, types
from perplc_ir import core, core_verify, fgg
from perplc_ir.core_walk import TypeFacts
from perplc_ir.domains import FALSE, TRUE, Node, Open, substitute
from perplc_ir.interface import node_variants
from perplc_runtime.inputs.encoder import InputEncoder
from perplc_runtime.values.names import Names
from perplc_runtime.values.types import Types

LIST = "data Letter = A | B;\ndata List a = Nil | Cons a (List a);\n"


def affine(text):
    program = types.elaborate(syntax.parse(text, "test.ppl"))
    core_verify.verify_affine(program)
    return program


def linear(text):
    program = lower.linearize(affine(text))
    core_verify.verify_linear(program)
    return program


def mufree_programs(text, most=8, forced=None):
    program = linear(text)
    for order in itertools.islice(lower.orders(program, forced), most):
        mufree = lower.eliminate(program, order)
        core_verify.verify_mufree(mufree)
        yield mufree


def grammar_of(mufree):
    grammar = lower.to_fgg(mufree)
    fgg.verify(grammar)
    return grammar


def first_grammar(text, forced=None):
    return grammar_of(next(mufree_programs(text, forced=forced)))


class Given:
    """A program's externs, from Python values: a list of names for an open type, and a mapping for a table."""

    def __init__(self, interface, **externs):
        self.types = Types(interface.datatypes, {name: Names(name, externs[name]) for name in interface.open_types})
        self.tables = {
            each.name: {
                tuple(map(self.types.node, key if len(each.domains) > 1 else [key], each.domains)): weight
                for key, weight in externs[each.name].items()
            }
            for each in interface.parameters
            if each.name in externs
        }
        self.rows = {
            each.name: InputEncoder(each, [], self.types).rows(externs[each.name])
            for each in interface.inputs
            if each.known is None
        }
        self.interface = interface

    def solve(self, grammar):
        return BruteForce(grammar, self.tables, self.rows, self.types.sizes)

    def whole(self, name):
        """An input as one value."""
        root = next(each.type for each in self.interface.inputs if each.name == name)
        variants = node_variants(root, self.interface.datatypes)

        def at(position):
            number, *leaves = self.rows[name][position]
            children = variants[number].children
            return substitute(
                variants[number].pattern, [at(x) if k in children else Node(x) for k, x in enumerate(leaves)]
            )

        return at(0)


class Runs:
    """Every run of an affine program, by value, whose calls nest at most `depth` deep. Nothing is lowered."""

    def __init__(self, program, given, depth=12):
        self.program, self.given, self.facts = program, given, TypeFacts(program.datatypes)
        self.all = list(self.run(program.main, {}, depth))

    def weights(self):
        totals = defaultdict(float)
        for value, weight, _ in self.all:
            totals[self.text(value, self.program.main.type)] += weight
        return dict(totals)

    def text(self, value, type, nested=False):
        if isinstance(type, Open):
            return str(value.case)
        head = "" if isinstance(type, core.Tensor) else self.program.datatypes[type.name].constructors[value.case].name
        texts = [self.text(*field, bool(head)) for field in zip(value.fields, self.facts.fields(type, value.case))]
        text = " ".join([head, *texts]) if head else f"({', '.join(texts)})"
        return f"({text})" if nested and head and texts else text

    def each(self, terms, values, depth):
        for row in itertools.product(*[list(self.run(term, values, depth)) for term in terms]):
            weight, calls = 1.0, ()
            for _, factor, more in row:
                weight, calls = weight * factor, calls + more
            yield tuple(value for value, _, _ in row), weight, calls

    def run(self, term, values, depth):
        """(value, weight, calls), where a call is (name, finite arguments, finite result, calls)."""
        for parts, weight, calls in self.each(self.strict_parts(term), values, depth):
            for value, factor, more in self.finish(term, parts, values, depth):
                yield value, weight * factor, calls + more

    def strict_parts(self, term):
        match term:
            case core.Call() | core.Lookup():
                return term.arguments
            case core.Construct() | core.Tuple():
                return term.fields
            case core.Apply(function, argument):
                return function, argument
            case core.Project(part) | core.Case(part) | core.Fold(part) | core.Unfold(_, part):
                return (part,)
            case core.Let(((_, part), *_)):
                return (part,)
            case core.Equal(operands):
                return operands
        return ()

    def finish(self, term, parts, values, depth):
        match term:
            case core.Call(name):
                called = self.program.definitions[name]
                runs = self.run(called.body, dict(zip(called.parameters, parts)), depth - 1) if depth else ()
                for value, weight, calls in runs:
                    typed = zip([*parts, value], [*called.parameters, term])
                    *args, result = [each if self.facts.copyable(of.type) else None for each, of in typed]
                    visible = called.source and not called.hidden
                    yield value, weight, ((called.source, tuple(args), result, calls),) if visible else calls
            case core.Lookup(name):
                yield from (
                    (key[-1], weight, ()) for key, weight in self.given.tables[name].items() if key[:-1] == parts
                )
            case core.Apply():
                (function, captured), argument = parts
                yield from self.run(function.body, captured | {function.parameter: argument}, depth)
            case core.Project(_, index):
                yield from self.run(parts[0][0].components[index], parts[0][1], depth)
            case core.Case(_, branches):
                fields, body = branches[parts[0].case]
                yield from self.run(body, values | dict(zip(fields, parts[0].fields)), depth)
            case core.Unfold(local, _, body):
                yield from self.run(body, values | {local: parts[0]}, depth)
            case core.Let(((target, _), *rest), body):
                bound = {target: parts[0]} if isinstance(target, core.Local) else dict(zip(target, parts[0].fields))
                yield from self.run(core.Let(rest, body, term.type, term.span) if rest else body, values | bound, depth)
            case core.Amb(alternatives):
                for alternative in alternatives:
                    yield from self.run(alternative, values, depth)
            case core.Factor(weight, body):
                yield from (
                    (value, factor * weight, calls) for value, factor, calls in self.run(body, values, depth) if weight
                )
            case _:
                yield self.value(term, parts, values), 1.0, ()

    def value(self, term, parts, values):
        match term:
            case core.Use(local):
                return values[local]
            case core.Construct() | core.Tuple():
                return Node(getattr(term, "case", 0), parts)
            case core.Lambda() | core.AdditiveTuple():
                return term, values
            case core.Fold():
                return parts[0]
            case core.Equal():
                return TRUE if len(set(parts)) == 1 else FALSE
            case core.Read(name):
                return self.given.whole(name)
            case core.Literal(cases, type):
                return self.literal(type, iter(cases))

    def literal(self, type, cases):
        case = next(cases)
        return Node(case, tuple([self.literal(field, cases) for field in self.facts.fields(type, case)]))
