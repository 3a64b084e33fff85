"""One command on several hosts."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from .console import is_first_process

Value = TypeVar("Value")


def join() -> None:
    """Connect to the other processes of the job. This must come before JAX computes anything."""
    try:
        jax.distributed.initialize()
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"--distributed could not join a job ({error}): start it with srun or mpirun.") from error


def on_first_process(check: Callable[[], Value], otherwise: Value) -> Value:
    """Run `check` where the output is written. If it refuses, the other processes stop too and do not wait for ever."""
    value, refusal = otherwise, None
    try:
        value = check() if is_first_process() else otherwise
    except (OSError, ValueError) as error:
        refusal = error
    if jax.distributed.is_initialized():
        from jax.experimental import multihost_utils

        if multihost_utils.broadcast_one_to_all(np.array(refusal is not None)) and refusal is None:
            refusal = ValueError("The first process cannot write the output: see its error.")
    if refusal is not None:
        raise refusal
    return value
