"""The gambler's ruin: from each purse, the probability of losing it all before a goal, and the expected number of bets.

    python ruin.py bet.csv --goal 100

A row of the file is a gain and its probability, such as `-1,19/37`. Play ends at or below 0, and at or above the goal.
"""

import argparse
import sys
from collections import Counter
from fractions import Fraction

import spreadsheet

import perplc
from perplc.draw import draw_track

PROGRAM = """
data Event = Ruin | Goal | Bet

extern goal : Int
extern worst : Int
extern outcomes : Int
extern bet : Fin outcomes

-- A run may also stop at any bet, so the weight of `Bet` is the expected number of bets.
define play purse =
  if purse <= 0 then Ruin else if purse >= goal then Goal else amb Bet (play (purse + worst + bet))

let purse = range 1 goal in (purse, play purse)
"""


def solve(gains, goal):
    """The weight of each purse and event."""
    worst = min(gains)
    bet = {gain - worst: chance for gain, chance in gains.items()}
    return perplc.compile(PROGRAM, "auto")(goal=goal, worst=worst, outcomes=max(bet) + 1, bet=bet)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("bet", nargs="?", help="CSV or TSV; default: a bet of 1 on red at roulette")
    parser.add_argument("--goal", type=int, default=10, help="default: 10")
    parser.add_argument("--picture", help="a file for the probability of ruin from each purse; needs perplc[draw]")
    options = parser.parse_args(arguments)
    if options.goal < 2:
        parser.error("--goal must be at least 2")

    gains, roulette = Counter(), [(1, Fraction(18, 37)), (-1, Fraction(19, 37))]
    for gain, chance in (
        spreadsheet.read_table(options.bet, spreadsheet.integer, spreadsheet.probability) if options.bet else roulette
    ):
        # A larger gain or loss ends the game just the same.
        gains[max(-options.goal, min(gain, options.goal))] += chance
    result = solve(spreadsheet.normalized(gains, options.bet), options.goal)
    print("purse\truin\tgoal\tbets")
    for purse in range(1, options.goal):
        print(purse, *(f"{result.weight((purse, event)):.10g}" for event in ("Ruin", "Goal", "Bet")), sep="\t")
    if options.picture:
        ruin = [1, *(result.weight((purse, "Ruin")) for purse in range(1, options.goal)), 0]
        draw_track(ruin, label="purse", measure="P(ruin)").save(options.picture)


if __name__ == "__main__":
    try:
        main()
    except (perplc.PerplError, OSError) as error:
        sys.exit(str(error))
