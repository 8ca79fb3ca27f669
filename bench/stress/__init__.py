"""Generated problems, each run once against its exact answer."""
