"""Plain lines on the terminal: findings on standard output, and messages on standard error."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np


def is_first_process() -> bool:
    """Whether this process writes and prints. Unlike `jax.process_index`, it starts no back end in a single process."""
    return not jax.distributed.is_initialized() or jax.process_index() == 0


def say(text: str) -> None:
    if is_first_process():
        print("\n".join(map(_printable, text.split("\n"))))


def say_written(files: Sequence[Path]) -> None:
    say(f"Wrote {files[0]}" + f" to {files[-1].name} ({len(files)} files)" * (len(files) > 1))


def tell(message: str) -> None:
    """One line on standard error, above the progress bar if there is one."""
    from tqdm import tqdm

    tqdm.write(_printable(" ".join(message.split())), file=sys.stderr)


@contextlib.contextmanager
def plain_messages() -> Iterator[None]:
    """Show warnings, and the package's log from INFO up, without source lines."""
    log, handler = logging.getLogger("motusjax"), _Handler()
    level, propagate = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            # A cache that cannot be used costs time and nothing else.
            warnings.filterwarnings("ignore", ".*persistent compilation cache")
            warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if is_first_process():
            tell("warning: " * (record.levelno >= logging.WARNING) + record.getMessage())


def _printable(line: str) -> str:
    """Names from files may hold control characters, or bytes that are not text."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)


# One command on several hosts.


Value = TypeVar("Value")


def join_hosts() -> None:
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
