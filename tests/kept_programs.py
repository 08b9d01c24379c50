"""Compiled programs that outlast a run of the tests.

JAX names each by a hash of its code, its options and the compiler, so none can go stale. But JAX
writes them in place. So each run has a folder of its own, and only whole files are kept from it.
"""

import contextlib
import os
import shutil
import tempfile
import time
from pathlib import Path

_LIFETIME_SECONDS = 7 * 24 * 3600  # Or the programs of old code would pile up.


def start_run(root):
    """A new folder that holds the programs kept so far."""
    (root / "kept").mkdir(parents=True, exist_ok=True)
    for program in filter(_is_old, (root / "kept").iterdir()):
        program.unlink(missing_ok=True)
    for abandoned in filter(_is_old, root.glob("run-*")):
        shutil.rmtree(abandoned, ignore_errors=True)
    folder = Path(tempfile.mkdtemp(prefix="run-", dir=root))
    _link(root / "kept", folder)
    return folder


def end_run(folder, keep):
    """`keep` says that no process was stopped, perhaps in the midst of writing."""
    if keep:
        _link(folder, folder.parent / "kept")
    shutil.rmtree(folder, ignore_errors=True)


def _is_old(path):
    with contextlib.suppress(FileNotFoundError):  # Another run has just removed it.
        return time.time() - path.stat().st_mtime > _LIFETIME_SECONDS
    return False


def _link(source, target):
    for program in source.glob("*"):
        with contextlib.suppress(OSError):  # It is there already, or this disk has no links.
            os.link(program, target / program.name)
