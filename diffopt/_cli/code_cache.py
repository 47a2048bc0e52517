"""JAX's cache of compiled code, kept between runs of the command."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

_MAX_BYTES = 2**29
_COMPLAINT = "Error (reading|writing) persistent compilation cache"


def keep_compiled_code() -> None:
    """Turn the cache on, unless the user has set it up or cannot have one."""
    import jax
    import platformdirs

    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(OSError):
        folder = platformdirs.user_cache_dir("diffopt", ensure_exists=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", folder)
            jax.config.update("jax_compilation_cache_max_size", _MAX_BYTES)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
            _start_afresh_if_damaged(Path(folder))


def _start_afresh_if_damaged(folder: Path) -> None:
    """A killed run can leave half an entry. JAX never replaces it, nor says which one it is."""
    show = warnings.showwarning

    def empty_or_show(message: Any, *details: Any, **more: Any) -> None:
        if not re.match(_COMPLAINT, str(message)):
            show(message, *details, **more)
            return
        for file in [*folder.glob("*-cache"), *folder.glob("*-atime")]:
            with contextlib.suppress(OSError):
                file.unlink()

    warnings.filterwarnings("always", _COMPLAINT)
    warnings.showwarning = empty_or_show
