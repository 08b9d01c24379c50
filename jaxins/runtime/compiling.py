"""How programs are compiled. On a CPU that takes as long as running them on a million rows."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from jaxins.runtime.memory import release_memory

Result = TypeVar("Result")
_TUNING = (
    ("xla_cpu_prefer_vector_width", 512),  # Whole AVX-512 registers.
    # One kernel for each sum, and one core for each kernel, as every core has its own block.
    ("xla_disable_hlo_passes", "tree_reduction_rewriter,cpu-parallel-task-assigner"),
    ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
)
# They compile in half the time, but leave a kernel that works in place unvectorised.
_OLDER_EMITTERS = (("xla_cpu_use_fusion_emitters", False),)


def compiled(function: Callable[..., Result], runs_once: bool = False) -> Callable[..., Result]:
    """`eqx.filter_jit` with tuned compiler options. It cannot be called within `jit`.

    A small program that `runs_once` is not worth optimising.
    """

    def jit(traced: Callable[..., Result]) -> Callable[..., Result]:
        options = cpu_options() | _if_known(_OLDER_EMITTERS)
        if runs_once:
            options["xla_backend_optimization_level"] = 0
        return eqx.filter_jit(traced, compiler_options=options)  # type: ignore[call-overload]

    return releasing_memory(function, jit)


def releasing_memory(
    function: Callable[..., Result],
    jit: Callable[[Callable[..., Result]], Callable[..., Result]] = eqx.filter_jit,
) -> Callable[..., Result]:
    """`jit(function)`, made at its first call. A call that compiles hands back what that freed."""
    this_thread = threading.local()

    def traced(*arguments: Any, **named: Any) -> Result:
        this_thread.has_traced = True  # Python runs this only for a program that is new.
        return function(*arguments, **named)

    traced.__name__ = getattr(function, "__name__", "program")  # JAX names the program after it.

    @functools.cache
    def program() -> Callable[..., Result]:
        return jit(traced)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Result:
        this_thread.has_traced = False
        result = program()(*arguments, **named)
        if this_thread.has_traced:
            release_memory()
        return result

    return call


def cpu_options() -> dict[str, Any]:
    return _if_known(_TUNING)


@functools.cache
def _if_known(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Compiler options come and go with the versions of XLA."""
    try:
        jax.jit(lambda: 0, compiler_options=dict(options))()
    except jax.errors.JaxRuntimeError:
        return {}
    return dict(options)
