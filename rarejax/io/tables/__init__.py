"""Component tables, cut-set lists and edge lists, from CSV, TSV and xlsx files."""
