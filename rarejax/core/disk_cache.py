"""Keeping compiled code between runs of Python."""

import os
from pathlib import Path

from rarejax.core.errors import ModelError
from rarejax.core.files import PathLike


def keep_compiled(folder: PathLike | None = None) -> Path:
    """Keep compiled code in `folder`, so that a later run of Python need not compile it again.

    This turns on JAX's persistent cache for the whole process, and for programs of any size. It is
    the only function in rarejax that changes a setting of JAX. The code in the folder is run, so
    let nobody else write there.

    Args:
        folder: By default `rarejax` in the user's cache folder: `$XDG_CACHE_HOME`, or else
            `~/.cache`.

    Returns:
        The folder. It only grows, and may be deleted at any time.

    Examples:
        >>> import rarejax as rj
        >>> rj.keep_compiled("compiled").name
        'compiled'
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    try:
        if folder is None:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rarejax"
        folder = Path(folder).expanduser().absolute()
        os.makedirs(folder, mode=0o700, exist_ok=True)
    except (OSError, RuntimeError) as error:
        raise ModelError(
            f"Cannot make a folder for compiled code: {error}. Give another."
        ) from None
    if not os.access(folder, os.W_OK):
        raise ModelError(f"{folder}: Cannot write compiled code there. Give another folder.")
    compilation_cache.reset_cache()  # JAX looks for a cache only once, at its first compilation.
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return folder
