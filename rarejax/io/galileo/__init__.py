"""Reading dynamic fault trees in the Galileo format, as Storm, DFTCalc and FIG write it.

| Module | Its job |
| --- | --- |
| `syntax` | From text to statements, each with its line |
| `events` | From the keys of an event to a `BasicEvent` |
| `elements` | From the type of any other element to a gate or a rule |
| `reader` | From all the statements to a `DynamicTree` |
| `subjects` | The file among the other inputs and options of `rarejax.read` |
"""
