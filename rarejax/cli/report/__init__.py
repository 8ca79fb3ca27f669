"""`rarejax report`: one HTML page that an engineer can hand in.

| Module | Job |
| --- | --- |
| `writing` | Runs the estimate, calls each section in turn, and writes the files |
| `page`, `chapter` | The page, and the part of it that is about one top event |
| `result` | What failed, how likely that is, and how uncertain the data make it |
| `cut_sets`, `rankings`, `repair` | Which failures matter most |
| `sequences` | An event tree's ranked sequences, and its drawing |
| `pictures`, `diagnostics` | The curve and the structure, and how the run went |
"""
