"""Results and checkpoints as files. docs/results.md gives the formats."""
