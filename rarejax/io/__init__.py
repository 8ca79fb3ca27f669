"""Reading and writing files. The public functions are `rarejax.read` and `rarejax.write`.

`read` works in three stages. `sources` finds what each file holds. Then `open_psa`, `networks` or
`tables.sets` builds the structure. Last, `assembly` joins it to the data of the component tables.
Every value keeps its `Place`, so that an error can name the file and the line or cell.
"""
