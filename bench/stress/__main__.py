"""`python -m bench.stress` runs generated problems once each, and shows those that went wrong."""

import argparse
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

from bench.common import ROOT, publish
from bench.stress import summary, trial
from tests.problems.stress import FAMILIES, kinds

STORE = ROOT / "bench" / "results" / "stress.jsonl"

# The published table uses seeds from here on. Look for faults below it, so that no fix is tuned on
# the problems that judge it.
HELD_OUT = 1_000_000
PROBLEMS_PER_FAMILY = 400

SUSPECT_Z = 3.0
SUSPECT_SECONDS = 15.0


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=FAMILIES)
    parser.add_argument("--first", type=int, default=HELD_OUT, help="the first seed")
    parser.add_argument("--count", type=int, default=PROBLEMS_PER_FAMILY, help="for each family")
    parser.add_argument("--kind", help="only the problems of this kind")
    parser.add_argument("--method", default="sampling")
    parser.add_argument("--cores", type=int, default=os.cpu_count())
    parser.add_argument("--verbose", action="store_true", help="show every problem")
    return parser.parse_args()


def wanted(arguments):
    for family in arguments.families:
        offered = kinds(family)
        for seed in range(arguments.first, arguments.first + arguments.count):
            if arguments.kind in (None, offered[seed % len(offered)].__name__):
                yield family, seed, arguments.method


def is_suspect(found):
    if found["status"] != "ok":
        return True
    return abs(found["z"]) > SUSPECT_Z or found["seconds"] > SUSPECT_SECONDS


def main():
    arguments = parse()
    STORE.parent.mkdir(exist_ok=True)
    trials = []
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(arguments.cores, context) as pool, STORE.open("w") as store:
        for found in pool.map(trial.run, *zip(*wanted(arguments), strict=True)):
            trials.append(found)
            print(json.dumps(found), file=store, flush=True)
            if arguments.verbose or is_suspect(found):
                print(summary.line(found), flush=True)
    print(summary.by("kind", trials))
    is_whole = tuple(arguments.families) == FAMILIES and arguments.kind is None
    if is_whole and arguments.first >= HELD_OUT and arguments.method == "sampling":
        publish("stress", summary.by("family", trials))


if __name__ == "__main__":
    main()
