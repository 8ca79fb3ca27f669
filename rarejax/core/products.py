"""Matrix products in NumPy that leave BLAS's threads asleep."""

import numpy as np

from rarejax.core.types import Float

# OpenBLAS wakes its threads for products with more multiplications than this. They then spin for a
# tenth of a second, which doubles a pilot's CPU time, and on a busy machine each small product
# waits milliseconds for them.
_ONE_THREAD = 2**18
# Narrower pieces run slowly, and a product that needs them is worth the threads.
_FEWEST_COLUMNS = 16


def on_one_thread(
    a: Float[np.ndarray, "*stack rows inner"], b: Float[np.ndarray, "*stack inner columns"]
) -> Float[np.ndarray, "*stack rows columns"]:
    """`a @ b`, in pieces along the longer side of the result."""
    rows, inner = a.shape[-2:]
    columns = b.shape[-1]
    piece = _ONE_THREAD // max(min(rows, columns) * inner, 1)
    if max(rows, columns) <= piece or piece < _FEWEST_COLUMNS:
        return a @ b

    product = np.empty((*a.shape[:-1], columns), np.result_type(a, b))
    for start in range(0, max(rows, columns), piece):
        part = slice(start, start + piece)
        if rows > columns:
            np.matmul(a[..., part, :], b, out=product[..., part, :])
        else:
            np.matmul(a, b[..., part], out=product[..., part])
    return product
