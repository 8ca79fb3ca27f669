"""Reading and writing files. The public functions are `rarejax.read` and `rarejax.write`.

`study` reads in three stages. `sources` finds what each file holds. Then `open_psa`, `networks` or
`tables.sets` builds the structure. Last, `assembly` joins it to the `component_data`. Every value
keeps its `Place`, so that a message can name the file and the line or cell.

Whatever a file holds is used, is known to be `harmless`, or is named in a warning or an error. All
the formats share one reading of `units` and `times`. Messages give their advice in the terms of
`rarejax.read`, as in `top='Loss'`, and the command line turns that into flags.
"""
