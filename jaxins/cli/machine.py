"""The options that say where and how a command computes."""

import contextlib
import dataclasses
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Annotated

from jaxins.cli.options import option_in
from jaxins.errors import InputError, InputWarning

_option = option_in("Machine")
_HEARTBEAT_SECONDS = 30


@dataclasses.dataclass
class MachineOptions:
    device: Annotated[
        str | None, _option("cpu|gpu|tpu", "All local ones are used. Default: the fastest kind.")
    ] = None
    float32: Annotated[bool, _option(None, "Single precision: good to 1e-4.", "--float32")] = False
    coordinator: Annotated[
        str | None, _option("HOST:PORT", "Of process 0, to share the work among several.")
    ] = None
    processes: Annotated[int, _option("N", "How many run this same command.")] = 1
    process_id: Annotated[int, _option("N", "From 0. Only process 0 writes.")] = 0

    @contextlib.contextmanager
    def started(self) -> Iterator[None]:
        """It must come before any computation."""
        import jax

        from jaxins.io.staging import together
        from jaxins.runtime.devices import on_platform

        if (self.coordinator is None) != (
            self.processes == 1
        ) or not 0 <= self.process_id < self.processes:
            raise InputError("give --coordinator, --processes and a --process-id below it, or none")
        if self.coordinator is not None:
            jax.distributed.initialize(
                self.coordinator,
                self.processes,
                self.process_id,
                cluster_detection_method="deactivate",
                coordinator_bind_address=self.coordinator,
                heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
            )
        try:
            with (
                on_platform(self.device),
                jax.enable_x64(not self.float32),
                warnings.catch_warnings(),
            ):
                warnings.filterwarnings("ignore", "jaxins is working from float32")
                yield
        except (InputError, InputWarning) as error:
            if self.coordinator is None:
                raise
            with together() as outputs:
                outputs.discard()
            # An orderly exit would wait for processes that may be gone.
            print(f"Error: {error}", file=sys.stderr, flush=True)
            os._exit(1)
