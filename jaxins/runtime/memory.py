"""Ask the C library to hand freed memory back. Where it is not glibc, nothing happens."""

import contextlib
import ctypes
import gc

_MMAP_THRESHOLD = -3  # glibc's number for that setting.


def release_memory() -> None:
    """The compiler frees hundreds of megabytes, which glibc keeps unless it is asked for them."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def keep_memory_level() -> None:
    """Between the batches of a long file. From now on glibc returns large arrays once freed.

    That is a little slower, but otherwise the gaps between such arrays grow with every batch.
    """
    gc.collect()
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).mallopt(_MMAP_THRESHOLD, 2**20)
    release_memory()
