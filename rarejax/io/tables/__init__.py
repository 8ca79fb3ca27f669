"""Component tables and lists of sets, from CSV, TSV and xlsx files as people save them.

| Stage | Modules |
| --- | --- |
| From bytes to a `Sheet` of cells | `delimited`, `workbook`, `sheets` |
| From a sheet to a `Table`, by understanding its header | `columns`, `choices`, `table` |
| From a cell to a number and its unit | `numbers`, `figures`, `stated_units`, `conversion` |
| From a row to a probability or a law | `row_meaning`, `row_data`, `laws`, `uncertainty` |
| Running those two stages over a table | `data_columns` |
| From a table to the parts of a model | `components`, `sets` and the three `set_` modules |
| Naming whatever is left | `unread` |
"""
