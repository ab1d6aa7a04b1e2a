"""Draw balls from an urn: for each colour, the probability of drawing it each number of times.

    python urn.py urn.csv --draws 10                   # without replacement
    python urn.py urn.csv --draws 10 --put-back 2      # Pólya's urn

A row of the file is a colour and its number of balls, such as `red,5`.
"""

import argparse
import sys

import spreadsheet

import perplc

PROGRAM = """
extern ours : Int
extern balls : Int
extern draws : Int
extern change : Int

-- `seen` of the first `done` draws had our colour. Each draw changes the number of balls of its colour by `change`.
define draw (done : Int) (seen : Int) =
  if done >= draws then seen else
  if bernoulli ((ours + change * seen) / (balls + change * done)) then draw (done + 1) (seen + 1)
  else draw (done + 1) seen

draw 0 0
"""


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("urn", nargs="?", help="CSV or TSV; default: 5 red, 3 green and 2 blue balls")
    parser.add_argument("--draws", type=int, default=4, help="default: 4")
    parser.add_argument("--put-back", type=int, default=0, help="balls of the drawn colour that go in; default: 0")
    options = parser.parse_args(arguments)
    if min(options.draws, options.put_back) < 0:
        parser.error("--draws and --put-back cannot be negative")

    rows = (
        spreadsheet.read_table(options.urn, str, spreadsheet.count)
        if options.urn
        else [("red", 5), ("green", 3), ("blue", 2)]
    )
    colours, counts = zip(*rows)
    if colours[-1].lower() in ("total", "sum", "all"):
        raise perplc.DataError(f"{options.urn} ends in the row `{colours[-1]}`, which is no colour; delete it")
    if len(set(colours)) < len(colours):
        raise perplc.DataError(f"{options.urn} has two rows for {max(colours, key=colours.count)}")
    if sum(counts) < (1 if options.put_back else options.draws):
        raise perplc.DataError(f"cannot draw {options.draws} times from {sum(counts)} balls")
    model = perplc.compile(PROGRAM, "auto").bind(balls=sum(counts), draws=options.draws, change=options.put_back - 1)
    results = model.batch({"ours": counts})
    print("times", *colours, sep="\t")
    for times in range(options.draws + 1):
        print(times, *(f"{chance:.10g}" for chance in results.weight(times)), sep="\t")


if __name__ == "__main__":
    try:
        main()
    except (perplc.PerplError, OSError) as error:
        sys.exit(str(error))
