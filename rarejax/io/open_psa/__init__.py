"""The Open-PSA Model Exchange Format.

| Module | Job |
| --- | --- |
| `reader` | Reads the fault trees and their data, by way of all but the last two |
| `spelling` | Other programs' spellings, and the attributes that are not read |
| `elements` | The rules that every element follows |
| `definitions` | What the files define, and how a name is looked up |
| `gates` | Turns gates into a `Structure` |
| `expressions`, `values` | Check expressions and fold their constants |
| `measures`, `mission` | The units of expressions, and that of the mission time |
| `basic_events` | The probability of each event |
| `common_cause` | Expands common-cause groups into independent events |
| `components` | Turns the events' expressions into a `System` |
| `event_trees` | Event trees, phases and substitutions, over what `reader` has read |
| `writer` | Writes a model, by way of `writing_gates`, `writing_data` and `markup` |
"""
