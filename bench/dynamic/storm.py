"""Storm's unreliability of one Galileo file, for a Python that has `stormpy`.

Run as `python storm.py FILE TIME...`. It prints the values and the CPU seconds as JSON.
"""

import json
import resource
import sys
import time

import stormpy
import stormpy.dft

MOST_SECONDS = 20
MOST_BYTES = 4 * 2**30

if __name__ == "__main__":
    path, *times = sys.argv[1:]
    start = time.process_time()
    resource.setrlimit(resource.RLIMIT_CPU, (MOST_SECONDS + 1, MOST_SECONDS + 1))
    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    tree = stormpy.dft.prepare_for_analysis(stormpy.dft.load_dft_galileo_file(path))
    text = ";".join(f'Pmin=? [F<={float(each):.20f} "failed"]' for each in times)
    environment = stormpy.dft.DftEnvironment()
    environment.analysis_environment.use_modularisation = True
    values = stormpy.dft.analyze_dft(tree, stormpy.parse_properties(text), environment=environment)
    print(json.dumps({"values": list(values), "seconds": time.process_time() - start}))
