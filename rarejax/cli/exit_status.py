"""The exit statuses of the command."""

OK = 0
ESTIMATE_NOT_OK = 1
BAD_INPUT = 2
INTERRUPTED = 130
"""What a shell reports for a process that Ctrl-C has ended."""
