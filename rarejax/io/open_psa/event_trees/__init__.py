"""The event-tree layer of the Open-PSA format, with its alignments and substitutions.

| Module | Job |
| --- | --- |
| `reader` | Makes an `EventTree`, or the `System` of one gate in a phase or under substitutions |
| `catalogue` | The trees, sequences and rules, checked as they are written |
| `initiators` | Initiating events, and the consequences that group their sequences |
| `instructions` | What a path has met, and what each instruction does to that |
| `walk` | Every path from an initiator to a sequence |
| `flavours` | The fault trees and their data, as the settings along a path have changed them |
| `plant` | Phases and substitutions, which hold for every path |
"""
