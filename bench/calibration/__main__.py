"""`python -m bench.calibration` fills the matrix. Finished cells are kept, so a stopped run
resumes. Name families, or methods, to measure only their tables or rows.
"""

import argparse
import json
import multiprocessing
import os
import re
from concurrent.futures import ProcessPoolExecutor, as_completed

from bench.calibration import summary
from bench.calibration.cells import FAMILIES, cells, measure, on_one_core
from bench.common import ROOT, publish, published

STORE = ROOT / "bench" / "results" / "calibration.jsonl"


def stored():
    found = {}
    for line in STORE.read_text().splitlines() if STORE.exists() else ():
        if line.endswith("]"):  # A killed run may leave half a line.
            found.update([json.loads(line)])
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=FAMILIES)
    parser.add_argument("--fresh", action="store_true", help="forget the finished cells")
    parser.add_argument(
        "--again", default="$^", metavar="PATTERN", help="repeat the cells whose names match"
    )
    parser.add_argument("--method", action="append", help="measure only this method's row")
    parser.add_argument("--all", action="store_true", help="every problem that each method accepts")
    parser.add_argument("--cores", type=int, default=os.cpu_count())
    arguments, context = parser.parse_args(), multiprocessing.get_context("spawn")
    STORE.parent.mkdir(exist_ok=True)
    if arguments.fresh:
        STORE.unlink(missing_ok=True)
    wanted, done, cores = list(cells(arguments.families, arguments.all)), stored(), context.Queue()
    if arguments.method:
        wanted = [cell for cell in wanted if cell.method in arguments.method]
    for core in (available := sorted(os.sched_getaffinity(0))[-arguments.cores :]):
        cores.put(core)
    due = [
        cell for cell in wanted if str(cell) not in done or re.search(arguments.again, str(cell))
    ]
    with ProcessPoolExecutor(
        len(available), context, on_one_core, (cores, STORE.parent / "compiled")
    ) as pool:
        futures = {pool.submit(measure, cell): str(cell) for cell in due}
        for future in as_completed(futures):
            name = futures[future]
            if future.exception() is not None:
                done[name] = {"failed": repr(future.exception())[:200]}
            else:
                done[name] = future.result()
                with STORE.open("a") as file:
                    file.write("\n" + json.dumps([name, done[name]]))
            if done[name]:
                print(
                    *summary.line(name, done[name]),
                    f"{done[name].get('seconds', 0):.0f} s",
                    flush=True,
                )
    for family in arguments.families:
        names = [str(cell) for cell in wanted if cell.family == family]
        matrix = {name: done[name] for name in names if done.get(name)}
        earlier = published(f"calibration-{family}") if arguments.method else ""
        publish(f"calibration-{family}", summary.report(matrix, earlier))


if __name__ == "__main__":
    main()
