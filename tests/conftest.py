import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest

from jaxins.cli import main

jax.config.update("jax_enable_x64", True)
_QUICK_COMPILING = {
    "jax_disable_most_optimizations": True,  # Three times as quick on the tests' small programs.
    "jax_traceback_in_locations_limit": 0,
    "jax_persistent_cache_min_compile_time_secs": 0.02,
}
_FLAGS = "--xla_disable_hlo_passes=tree_reduction_rewriter"  # It makes several kernels of each sum.
if jax.__version_info__[:2] == (0, 10):  # Later versions do not know this flag.
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
gc.set_threshold(100_000)  # Tracing makes many objects that last.


def pytest_configure(config):
    """Workers and subprocesses compile alike and share their programs, for this run only."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    for name, value in _QUICK_COMPILING.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture
def outside_file():
    """Other people's data is not in the repository, so tests that read it may have to skip."""

    def find(name):
        if not (SHARED_DATA / name).exists():
            pytest.skip(f"{name} is outside data, and ../shared/data does not hold it")
        return SHARED_DATA / name

    return find


@pytest.fixture
def jaxins(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder, and give its exit code and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, "".join(capsys.readouterr())

    return run


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each program holds memory maps, and a process may have only so many."""
    yield
    jax.clear_caches()
