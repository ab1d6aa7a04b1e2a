"""The meaning of FGG JSON by brute force, written from the format's definition, and documents to try it on."""

import itertools
import math

import numpy as np


def document(domains, terminals, nonterminals, rules, start="S"):
    """A domain is a size or names; a terminal is `(type, weights)`; a rule is `(lhs, nodes, externals, *edges)`."""
    return {
        "grammar": {
            "terminals": {name: {"type": list(nodes)} for name, (nodes, _) in terminals.items()},
            "nonterminals": {name: {"type": list(nodes)} for name, nodes in nonterminals.items()},
            "start": start,
            "rules": [
                {
                    "lhs": lhs,
                    "rhs": {
                        "nodes": [{"label": label} for label in nodes],
                        "edges": [{"label": label, "attachments": list(places)} for label, *places in edges],
                        "externals": list(externals),
                    },
                }
                for lhs, nodes, externals, *edges in rules
            ],
        },
        "interpretation": {
            "domains": {
                label: {"class": "range", "size": values}
                if type(values) is int
                else {"class": "finite", "values": values}
                for label, values in domains.items()
            },
            "factors": {
                name: {"function": "finite", "weights": weights}
                for name, (_, weights) in terminals.items()
                if weights is not None
            },
        },
    }


def axis_size(axis, sizes):
    if isinstance(axis, dict):
        return axis["before"] + axis_size(axis["term"], sizes) + axis["after"]
    return sizes[axis] if isinstance(axis, int) else math.prod(axis_size(part, sizes) for part in axis)


def expand(weights, shape):
    if not isinstance(weights, dict):
        return np.array(weights, float).reshape(shape)
    physical = np.array(weights["physical"], float)
    sizes, seen = [*weights.get("expand", []), *physical.shape], set()

    def index(axis, point):
        if isinstance(axis, int):
            seen.add(axis)
            return point[axis]
        if isinstance(axis, dict):
            return axis["before"] + index(axis["term"], point)
        total = 0
        for part in axis:
            total = total * axis_size(part, sizes) + index(part, point)
        return total

    assert [axis_size(axis, sizes) for axis in weights["vaxes"]] == list(shape)
    dense = np.full(shape, float(weights.get("default", 0)))
    for point in itertools.product(*map(range, sizes)):
        dense[tuple(index(axis, point) for axis in weights["vaxes"])] = np.broadcast_to(physical, sizes)[point]
    assert seen == set(range(len(sizes))) or 0 in sizes
    return dense


def evaluate(content, rounds=200):
    """The start symbol's tensor after some rounds of plain iteration. It asserts every rule of the format."""
    grammar, meaning = content["grammar"], content["interpretation"]
    sizes = {
        label: len(d["values"]) if d["class"] == "finite" else d["size"] for label, d in meaning["domains"].items()
    }
    assert not grammar["terminals"].keys() & grammar["nonterminals"].keys()
    types = {name: each["type"] for name, each in (grammar["terminals"] | grammar["nonterminals"]).items()}
    shapes = {name: tuple(sizes[label] for label in labels) for name, labels in types.items()}
    assert meaning["factors"].keys() == grammar["terminals"].keys()
    factors = {name: expand(factor["weights"], shapes[name]) for name, factor in meaning["factors"].items()}
    old = {name: np.zeros(shapes[name]) for name in grammar["nonterminals"]}
    for _ in range(rounds):
        new = {name: np.zeros(shapes[name]) for name in old}
        for rule in grammar["rules"]:
            labels, externals = [node["label"] for node in rule["rhs"]["nodes"]], rule["rhs"].get("externals", [])
            assert [labels[node] for node in externals] == types[rule["lhs"]]
            operands = [np.ones(()), []]
            for node, label in enumerate(labels):
                operands += [np.ones(sizes[label]), [node]]
            for edge in rule["rhs"]["edges"]:
                assert [labels[node] for node in edge["attachments"]] == types[edge["label"]]
                operands += [(factors | old)[edge["label"]], edge["attachments"]]
            for place, node in enumerate(externals):
                operands += [np.eye(sizes[labels[node]]), [node, len(labels) + place]]
            new[rule["lhs"]] += np.einsum(
                *operands, [len(labels) + k for k in range(len(externals))], optimize="greedy"
            )
        if all(np.array_equal(old[name], new[name]) for name in old):
            break
        old = new
    return old[grammar["start"]]
