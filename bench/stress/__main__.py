"""`python -m bench.stress` runs generated problems once each, and shows those that went wrong.

With no options it runs the held-out problems. Each family's are kept, and the table is published
once every family has them.
"""

import argparse
import functools
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

from bench.common import ROOT, publish
from bench.stress import summary, trial
from tests.problems.stress import FAMILIES, kinds

STORE = ROOT / "bench" / "results"

# The published table uses seeds from here on. Look for faults below it, so that no fix is tuned on
# the problems that judge it.
HELD_OUT = 2_000_000

# The families whose problems compile often have fewer.
COUNTS = {
    "system": 300,
    "lifetime": 300,
    "repairable": 130,
    "repairable_over_time": 96,
    "degradation": 700,
    "limit_state": 600,
    "dynamic": 64,
}

SUSPECT_Z = 3.0
SUSPECT_SECONDS = 15.0


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=FAMILIES)
    parser.add_argument("--first", type=int, default=HELD_OUT, help="the first seed")
    parser.add_argument("--count", type=int, help="the number of seeds for each family")
    parser.add_argument("--kind", help="only the problems of this kind")
    parser.add_argument("--method", default="sampling")
    parser.add_argument("--cores", type=int, default=os.cpu_count())
    parser.add_argument("--verbose", action="store_true", help="show every problem")
    return parser.parse_args()


def is_suspect(found):
    if found["status"] != "ok":
        return True
    return abs(found["z"]) > SUSPECT_Z or found["seconds"] > SUSPECT_SECONDS


def trials_of(family, arguments):
    offered = kinds(family)
    seeds = [
        seed
        for seed in range(arguments.first, arguments.first + (arguments.count or COUNTS[family]))
        if arguments.kind in (None, offered[seed % len(offered)].__name__)
    ]
    # Problems of one kind go together, so that they find their compiled code.
    seeds.sort(key=lambda seed: seed % len(offered))
    run = functools.partial(trial.run, family, method=arguments.method)
    with ProcessPoolExecutor(arguments.cores, multiprocessing.get_context("spawn")) as pool:
        for found in pool.map(run, seeds):
            if arguments.verbose or is_suspect(found):
                print(summary.line(found), flush=True)
            yield found


def stored(family):
    return STORE / f"stress-{family}.json"


def main():
    arguments = parse()
    is_whole = arguments.count is None and arguments.kind is None
    is_held_out = is_whole and arguments.first >= HELD_OUT and arguments.method == "sampling"
    STORE.mkdir(exist_ok=True)
    for family in arguments.families:
        trials = list(trials_of(family, arguments))
        print(summary.by("kind", trials), flush=True)
        if is_held_out:
            stored(family).write_text(json.dumps(trials))
    if is_held_out and all(stored(family).exists() for family in FAMILIES):
        trials = [each for family in FAMILIES for each in json.loads(stored(family).read_text())]
        publish("stress", summary.by("family", trials))


if __name__ == "__main__":
    main()
