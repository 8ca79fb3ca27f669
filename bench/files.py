"""Files at the limits of `rarejax.io.limits`, under a cap on memory.

Each kind of file is made just within its limit and past it, and is given to a new process whose
address space is capped. The first must be read, and the second refused with the status 2.

`python -m bench.files WORD` runs only the kinds whose names hold that word, and publishes nothing.
"""

import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import openpyxl

from bench.common import ROOT, publish, table
from rarejax.io import limits

CAP_IN_KILOBYTES = 3_500_000
READ = """
import resource, sys, warnings
resource.setrlimit(resource.RLIMIT_AS, ({cap}, {cap}))
warnings.simplefilter("ignore")
import rarejax as rj
from rarejax.cli import main
try:
    status = {call}
except rj.ModelError as error:
    print(error, file=sys.stderr)
    status = 2
peak = next(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line)
print(peak, file=sys.stderr)
sys.exit(status if isinstance(status, int) else 0)
"""


def reading(path, **options):
    return f"rj.read({str(path)!r}, **{options!r})"


def command(*words):
    return f"main({list(map(str, words))!r})"


def written(path, lines):
    with path.open("w", encoding="utf-8") as file:
        file.writelines(f"{line}\n" for line in lines)
    return path


def members(row, count):
    return [f"E{(row * 7919 + k * 104729) % 5000}" for k in range(count)]


def cells_of_sets(folder, size):
    rows = (",".join(members(row, 5)) for row in range(int(size * limits.CELLS) // 5))
    return reading(written(folder / "sets.csv", ["cut set", *rows]), probability=0.01)


def rows_of_sets(folder, size):
    count = int(size * limits.LISTED_SETS)
    rows = (f"E{row},E{(row + 1) % count},E{(row + 2) % count}" for row in range(count))
    return reading(written(folder / "sets.csv", ["cut set", *rows]), probability=0.01)


def members_in_cells(folder, size):
    rows = ("*".join(members(row, 20)) for row in range(int(size * limits.CELLS) // 20))
    return reading(written(folder / "sets.csv", ["cut set", *rows]), probability=0.01)


def component_rows(folder, size):
    count = int(size * limits.COMPONENTS)
    rows = (f"E{row},{row + 1}e-6,per year,3,8" for row in range(count))
    data = written(folder / "data.csv", ["name,rate,unit,EF,mttr (h)", *rows])
    sets = written(folder / "sets.csv", ["cut set", *(f"E{row}" for row in range(count))])
    return reading(sets, components=str(data))


def long_cells(folder, size):
    # One such character makes Python keep four bytes for every other.
    rows = (f"E{row},0.1,🔧{'x' * 1000}" for row in range(int(size * limits.FILE_BYTES) // 1018))
    data = written(folder / "data.csv", ["name,probability,description", *rows])
    return reading(written(folder / "sets.csv", ["cut set", "E0"]), components=str(data))


def workbook_cells(folder, size):
    """The sheet is written directly, since openpyxl would take minutes."""
    openpyxl.Workbook().save(folder / "empty.xlsx")
    header = '<row><c t="inlineStr"><is><t>cut set</t></is></c></row>'
    rows = (
        "<row>" + "".join(f"<c><v>{name[1:]}</v></c>" for name in members(row, 5)) + "</row>"
        for row in range(int(size * limits.WORKBOOK_CELLS) // 5)
    )
    namespace = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    sheet = (
        f'<worksheet xmlns="{namespace}"><sheetData>{header}{"".join(rows)}</sheetData></worksheet>'
    )
    path = folder / "sets.xlsx"
    with zipfile.ZipFile(folder / "empty.xlsx") as empty, zipfile.ZipFile(path, "w") as full:
        for name in empty.namelist():
            content = sheet if name.endswith("sheet1.xml") else empty.read(name)
            full.writestr(name, content, zipfile.ZIP_DEFLATED, 1)
    return reading(path, probability=0.01)


def edges(folder, size):
    rows = (f"Node {i},Node {i + 1},0.001" for i in range(int(size * limits.COMPONENTS)))
    path = written(folder / "edges.csv", ["source,target,probability", *rows])
    return reading(path, terminals=["Node 0", "Node 9"])


def gml_words(folder, size):
    count = int(size * limits.CELLS) // 16
    nodes = (f"node [ id {i} ]" for i in range(count + 1))
    links = (f"edge [ source {i} target {i + 1} probability 0.001 x 1 ]" for i in range(count))
    return reading(written(folder / "net.gml", ["graph [", *nodes, *links, "]"]), terminals=[0, 9])


def graphml_elements(folder, size):
    count = int(size * limits.ELEMENTS) // 4
    key = '<key id="p" attr.name="probability"/>'
    data = '<data key="p">0.001</data>'
    nodes = (f'<node id="{i}">{data}</node>' for i in range(count + 1))
    links = (f'<edge source="{i}" target="{i + 1}">{data}</edge>' for i in range(count))
    lines = [f"<graphml>{key}<graph>", *nodes, *links, "</graph></graphml>"]
    return reading(written(folder / "net.graphml", lines), terminals=[0, 9])


def tree(folder, gate, definitions):
    lines = ["<opsa-mef>", f'<define-gate name="top">{gate}</define-gate>', *definitions]
    return written(folder / "tree.xml", [*lines, "</opsa-mef>"])


def events(names):
    return "".join(f'<basic-event name="{name}"/>' for name in names)


def tree_elements(folder, size):
    names = [f"E{i}" for i in range(int(size * limits.ELEMENTS) // 5)]
    law = '<exponential><float value="1e-6"/><system-mission-time/></exponential>'
    definitions = (
        f'<define-basic-event name="{name}">{law}</define-basic-event>' for name in names
    )
    return reading(tree(folder, f"<or>{events(names)}</or>", definitions))


def groups(folder, count, members_of_each):
    factors = f'<factor><float value="{1 / members_of_each}"/></factor>' * members_of_each
    names = [[f"G{group}M{i}" for i in range(members_of_each)] for group in range(count)]
    definitions = (
        f'<define-CCF-group name="G{group}" model="alpha-factor"><members>{events(each)}</members>'
        f'<distribution><float value="1e-3"/></distribution>{factors}</define-CCF-group>'
        for group, each in enumerate(names)
    )
    gate = "<or>" + "".join(f"<and>{events(each)}</and>" for each in names) + "</or>"
    return tree(folder, gate, definitions)


def one_group(folder, size):
    path = groups(folder, 1, limits.EVENTS_OF_A_GROUP.bit_length() - 1 + (size > 1))
    return command("estimate", path, "--rtol", 0.1)


def many_groups(folder, size):
    return reading(groups(folder, int(size * limits.COMMON_CAUSE_EVENTS) // 63, 6))


def listed_sets(folder, size):
    width = int((size * limits.LISTED_SETS) ** (1 / 3))
    trains = (
        "<or>" + events(f"T{train}E{i}" for i in range(width)) + "</or>" for train in range(3)
    )
    path = tree(folder, f"<and>{''.join(trains)}</and>", [])
    return command("cutsets", path, "--probability", 0.01, "--cutoff", 1e-9, "--csv", folder / "o")


KINDS = {
    "Cells of a list of sets": cells_of_sets,
    "Rows and names of a list of sets": rows_of_sets,
    "Members within cells": members_in_cells,
    "Cells of a workbook": workbook_cells,
    "Rows of a component table": component_rows,
    "Bytes": long_cells,
    "Edges of a list": edges,
    "Words of GML": gml_words,
    "Elements of GraphML": graphml_elements,
    "Elements of a fault tree": tree_elements,
    "One common-cause group, estimated": one_group,
    "Events of many common-cause groups": many_groups,
    "Cut sets above a cutoff, listed": listed_sets,
}


def run(make, size):
    """The exit status, seconds and peak megabytes for a file of `size` times the limit."""
    with tempfile.TemporaryDirectory() as folder:
        code = READ.format(cap=CAP_IN_KILOBYTES * 1024, call=make(Path(folder), size))
        before = os.times()
        done = subprocess.run(
            [sys.executable, "-c", code],
            cwd=ROOT,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
        )
    seconds = sum(os.times()[2:4]) - sum(before[2:4])
    *messages, peak = done.stderr.decode().splitlines() or [""]
    print(
        f"{make.__name__} {size}: {done.returncode}, {seconds:.1f} CPU s, {peak[:80]}",
        *messages[-1:],
        flush=True,
    )
    # A process that has run out of memory does not get as far as its peak.
    return (done.returncode, seconds, int(peak) // 1024) if peak.isdecimal() else (-1, seconds, 0)


if __name__ == "__main__":
    rows = []
    for name, make in KINDS.items():
        if all(word.lower() in name.lower() for word in sys.argv[1:]):
            status, _, peak = run(make, 0.99)
            refusal, seconds, _ = run(make, 1.1)
            peak = peak if status in (0, 1) else "failed"
            rows.append((name, peak, f"{seconds:.1f}" if refusal == 2 else "failed"))
    header = "limit", "peak when read (MB)", "time to refuse (CPU s)"
    if sys.argv[1:]:
        print(table(header, rows))
    else:
        publish("files", table(header, rows))
    sys.exit(any("failed" in row for row in rows))
