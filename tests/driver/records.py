"""The classes that stored files name, with their fields as first released."""

import json
from pathlib import Path

RECORDS = json.loads((Path(__file__).parent / "stored" / "records.json").read_text())


def records_in(data):
    """Those that encoded `data` holds."""
    found = (
        {data["record"]: list(data["fields"])}
        if isinstance(data, dict) and "record" in data
        else {}
    )
    for item in data.values() if isinstance(data, dict) else data if isinstance(data, list) else ():
        found |= records_in(item)
    return found
