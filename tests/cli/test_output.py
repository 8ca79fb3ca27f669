import math

import numpy as np

from rarejax.cli.output import print_json


def test_json_is_strict(capsys):
    print_json({"interval": (np.float32(0.5), math.inf), "errors": np.array([math.nan])})
    assert capsys.readouterr().out == '{"interval": [0.5, "inf"], "errors": [null]}\n'
