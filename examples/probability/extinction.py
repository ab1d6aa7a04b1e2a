"""The probability that a branching process dies out, from one individual of each kind.

    python extinction.py offspring.csv --generations 10

A row of the file is a parent's kind, its children and their probability. `cell,cell cell,0.6` and `cell,2,0.6` both say
that a cell divides with probability 0.6. No children is `0` or an empty cell. A kind with no row has no children.
"""

import argparse
import sys
from collections import Counter, defaultdict
from fractions import Fraction

import spreadsheet

import perplc

PROGRAM = """
extern data Kind
extern data Brood

extern brood : Kind -> Brood
-- A brood's first child, and the rest of it.
extern first : Brood -> Maybe (Kind, Brood)
extern founder : Kind
"""
EVER = """
-- Only finite runs have weight, so the weight of `dies` is the probability of extinction.
define dies kind = all_die (brood kind)
define all_die children = case first children of
  Nothing           => ()
  Just (kind, rest) => let () = dies kind in all_die rest

let kind = founder in let () = dies kind in kind
"""
WITHIN = """
extern generations : Int

define dies (left : Int) kind = observe left > 0 in all_die (left - 1) (brood kind)
define all_die left children = case first children of
  Nothing           => ()
  Just (kind, rest) => let () = dies left kind in all_die left rest

let kind = founder in let left = range 1 (generations + 1) in let () = dies left kind in (left, kind)
"""
SAMPLE = [
    ("adult", "", Fraction(1, 4)),
    ("adult", "adult young young", Fraction(3, 4)),
    ("young", "", Fraction(1, 2)),
    ("young", "adult", Fraction(1, 2)),
]


def bindings(rows):
    broods = defaultdict(Counter)
    for parent, text, chance in rows:
        broods[parent][(parent,) * int(text) if text.isdecimal() else tuple(sorted(text.split()))] += chance
    for kind in sorted({child for counts in broods.values() for children in counts for child in children} - {*broods}):
        print(f"warning: {kind} has no row, so it has no children", file=sys.stderr)
        broods[kind][()] = 1
    numbers, brood, first = {}, {}, {(0, "Nothing"): 1}
    for parent, counts in broods.items():
        for children, chance in spreadsheet.normalized(counts, f"the children of {parent}").items():
            rest = 0
            for child in children:
                number = numbers.setdefault((child, rest), len(numbers) + 1)
                first[number, ("Just", (child, rest))], rest = 1, number
            brood[parent, rest] = chance
    kinds = list(broods)
    return {"Kind": kinds, "Brood": len(numbers) + 1, "brood": brood, "first": first, "founder": [1] * len(kinds)}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("offspring", nargs="?", help="CSV or TSV; default: a population of adults and young")
    parser.add_argument("--generations", type=int, default=0, help="also give extinction by each of these")
    options = parser.parse_args(arguments)

    given = bindings(
        spreadsheet.read_table(options.offspring, str, str, spreadsheet.probability) if options.offspring else SAMPLE
    )
    print("generation", *given["Kind"], sep="\t")
    if options.generations > 0:
        within = perplc.compile(PROGRAM + WITHIN, "auto").bind(**given)(generations=options.generations)
        for generation in range(1, options.generations + 1):
            print(generation, *(f"{within.weight((generation, kind)):.10g}" for kind in given["Kind"]), sep="\t")
    print("ever", *(f"{chance:.10g}" for chance in perplc.compile(PROGRAM + EVER).bind(**given)().array()), sep="\t")


if __name__ == "__main__":
    try:
        main()
    except (perplc.PerplError, OSError) as error:
        sys.exit(str(error))
