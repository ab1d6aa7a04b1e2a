"""The distribution of a roll of dice, in the notation of role-playing games.

python dice.py "4d6kh3 + 1d4 - 2"      # the highest 3 of 4 six-sided dice, plus a four-sided die, less 2
python dice.py 2d20kl1 --exact --picture roll.png      # the lower of two; needs perplc[draw]
"""

import argparse
import re
import sys

import numpy as np

import perplc
from perplc.draw import draw_track

DEFINITIONS = """
define total (dice : Int) (faces : Int) = if dice <= 0 then 0 else
  let sum = uniform 1 (faces + 1) + total (dice - 1) faces in
  observe sum <= {most} in sum

-- The sum of the highest `keep` dice. None is above `face`, and `lower` of them are known to be below it.
define highest (keep : Int) (dice : Int) (lower : Int) (face : Int) =
  if keep <= 0 || face <= 0 then 0 else
  if lower >= dice then highest keep dice 0 (face - 1) else
  if bernoulli (1 / face) then
    let sum = face + highest (keep - 1) (dice - 1) lower face in observe sum <= {most} in sum
  else highest keep dice (lower + 1) face
"""
TERM = re.compile(r"([-+])(?:(\d*)d(\d+)(?:k([hl]?)(\d+))?|(\d+))")


def program(roll):
    text, terms, most = re.sub(r"^(?![-+])", "+", "".join(roll.lower().split())), [], 0
    if TERM.sub("", text):
        raise perplc.DataError(f"cannot read `{roll}`: a roll is a sum of terms like 3d6, 4d6kh3, 2d20kl1 and 5")
    for sign, dice, faces, end, keep, constant in TERM.findall(text):
        if constant:
            terms.append(f"{sign} {int(constant)}")
            continue
        dice, faces = int(dice or 1), int(faces)
        keep = int(keep) if keep else dice
        if faces < 1 or keep > dice:
            raise perplc.DataError(f"cannot keep {keep} of {dice} dice with {faces} faces")
        most, term = max(most, keep * faces), f"highest {keep} {dice} 0 {faces}"
        # The lowest dice are the highest when each is turned over.
        term = f"total {dice} {faces}" if keep == dice else f"({keep * (faces + 1)} - {term})" if end == "l" else term
        terms.append(f"{sign} {term}")
    return DEFINITIONS.format(most=most) + f"\n(0 : Int) {' '.join(terms)}\n"


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("roll", nargs="?", default="4d6kh3", help="default: 4d6kh3")
    parser.add_argument("--exact", action="store_true", help="print fractions")
    parser.add_argument("--picture", help="a file for the chance of each total or more")
    options = parser.parse_args(arguments)

    kernel = perplc.compile(program(options.roll))
    totals, chances = zip(*sorted((kernel.exact() if options.exact else kernel()).items()))
    at_least = np.cumsum(chances[::-1])[::-1]
    print("total\tprobability\tat least")
    for total, *row in zip(totals, chances, at_least):
        print(total, *(chance if options.exact else f"{chance:.10g}" for chance in row), sep="\t")
    if options.picture:
        lines = np.array([chances, at_least], float).T
        draw_track(lines, ["exactly", "at least"], totals, label="total", measure="probability").save(options.picture)


if __name__ == "__main__":
    try:
        main()
    except (perplc.PerplError, OSError) as error:
        sys.exit(str(error))
