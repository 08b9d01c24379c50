"""How the engine's programs are compiled. On a CPU that takes as long as a million policies do."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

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
    """`eqx.filter_jit` with the engine's compiler options. It cannot be called within `jit`.

    A small program that `runs_once` is not worth optimising.
    """

    @functools.cache
    def program() -> Any:
        options = cpu_options() | _if_known(_OLDER_EMITTERS)
        options |= {"xla_backend_optimization_level": 0} if runs_once else {}
        return eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]

    return functools.wraps(function)(lambda *args, **named: program()(*args, **named))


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
