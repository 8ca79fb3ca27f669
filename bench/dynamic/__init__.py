"""Dynamic fault trees: the reference trees, and the time beside Storm."""
