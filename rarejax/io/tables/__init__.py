"""Component tables and lists of sets, from CSV, TSV and xlsx files as people save them.

| Stage | Modules |
| --- | --- |
| From bytes to a `Sheet` of cells | `delimited`, `workbook`, `sheets` |
| From a sheet to a `Table`, by finding and understanding its header | `columns`, `table` |
| From a row to a probability or a law | `data_columns`, `numbers`, `units`, `laws` |
| From a table to the parts of a model | `components`, `sets` |
"""
