"""`python -m bench` measures every figure in docs/ again. Run it on a quiet machine."""

import subprocess
import sys

SCRIPTS = (
    "trees",
    "rare",
    "batches",
    "lifetime",
    "repairable",
    "repairable.reference",
    "degradation",
    "limit_state",
    "limit_state.coverage",
    "kernels",
)

if __name__ == "__main__":
    commands = [[f"bench.{name}"] for name in SCRIPTS] + [["bench.calibration", "--fresh"]]
    failed = [
        command[0] for command in commands if subprocess.run([sys.executable, "-m", *command]).returncode
    ]
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
