"""Run the census and publish it, print the rows of the models named, or recompute the truths."""

import argparse
import sys

from validation import census

parser = argparse.ArgumentParser(prog="python -m validation.census", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help="a model; by default all")
parser.add_argument("--truths", action="store_true", help="recompute and store the truths")
arguments = parser.parse_args()
if unknown := [name for name in arguments.names if name not in census.MODELS]:
    parser.error(f"no model {', '.join(unknown)}. The models are {', '.join(census.MODELS)}.")

if arguments.truths:
    census.store_truths(arguments.names or census.MODELS)
elif arguments.names:
    rows = [census.run(name) for name in arguments.names]
    print(census.table(rows))
    for row in rows:
        for outcome in dict.fromkeys((row.closed, row.sampled)):
            if outcome.reasons:
                print(f"\n{row.name}, {outcome.method or 'building'}: {outcome.reasons}")
else:
    sys.exit("The census's criterion is not met." if census.main() else 0)
