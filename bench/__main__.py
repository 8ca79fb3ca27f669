"""`python -m bench` measures every figure in docs/ again. Run it on a quiet machine."""

import subprocess
import sys
import time

SCRIPTS = (
    "first_answer",
    "stress",
    "trees",
    "exact",
    "event_trees",
    "rare",
    "batches",
    "stacks",
    "lifetime",
    "repairable",
    "repairable.reference",
    "degradation",
    "limit_state",
    "limit_state.coverage",
    "dynamic",
    "process",
    "kernels",
    "files",
)


def succeeds(script, *arguments):
    start = time.perf_counter()
    status = subprocess.run([sys.executable, "-m", f"bench.{script}", *arguments]).returncode
    print(f"\nbench.{script} took {(time.perf_counter() - start) / 60:.1f} minutes.", flush=True)
    return status == 0


if __name__ == "__main__":
    commands = [["calibration", "--fresh"], *([name] for name in SCRIPTS)]
    failed = [command[0] for command in commands if not succeeds(*command)]
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
