"""The stack of an OxiDD manager's thread, in a process whose address space is capped.

OxiDD reserves a gigabyte for each manager. That costs nothing until `ulimit -v` or a batch system
caps the address space, and then a few managers abort the process. OxiDD reads another size from
the environment as it makes each manager.
"""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator

_VARIABLE = "OXIDD_STACK_SIZE"
# Derived: an operation recurses once for each variable, and its frames are well under a kilobyte.
_BYTES_PER_VARIABLE = 2048
_LEAST_BYTES = 8 * 2**20
_OXIDD_DEFAULT = 2**30
_LOCK = threading.Lock()


def _is_capped() -> bool:
    if sys.platform == "win32":
        return False
    import resource

    soft_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return soft_limit != resource.RLIM_INFINITY


@contextlib.contextmanager
def sized_for(variables: int) -> Iterator[None]:
    """A context in which a new manager gets the stack that it needs, unless the user has said."""
    with _LOCK:
        is_ours = _is_capped() and _VARIABLE not in os.environ
        if is_ours:
            size = min(_LEAST_BYTES + _BYTES_PER_VARIABLE * variables, _OXIDD_DEFAULT)
            os.environ[_VARIABLE] = str(size)
        try:
            yield
        finally:
            if is_ours:
                del os.environ[_VARIABLE]
