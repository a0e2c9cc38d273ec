"""Run batches of work, with joblib and a progress bar where they are installed."""

import importlib
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from types import ModuleType
from typing import Any

MOST_BATCHES = 100
QUIET_SECONDS = 2
"""A shorter run shows no progress bar."""


def optional(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def run_tasks(
    task: Callable[[int], Any], count: int, n_jobs: int | None, progress: bool, unit: str
) -> list[Any]:
    """Return ``task(0), ..., task(count - 1)``, whichever way they are spread over workers."""
    if n_jobs is not None and (not isinstance(n_jobs, int) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    size = -(-count // MOST_BATCHES)
    batches = [range(start, min(start + size, count)) for start in range(0, count, size)]
    finished: Iterable[list[Any]]
    if n_jobs == 1:
        finished = (_run_batch(task, batch) for batch in batches)
    elif joblib := optional("joblib"):
        calls = (joblib.delayed(_run_batch)(task, batch) for batch in batches)
        finished = joblib.Parallel(n_jobs=n_jobs, return_as="generator")(calls)
    else:
        raise ImportError("n_jobs needs joblib: install ivjack with its parallel extra.")

    tqdm = optional("tqdm") if progress else None
    outcomes: list[Any] = []
    with (
        tqdm.tqdm(total=count, unit=unit, delay=QUIET_SECONDS, leave=False)
        if tqdm
        else nullcontext() as bar
    ):
        for batch in finished:
            outcomes += batch
            if bar is not None:
                bar.update(len(batch))
    return outcomes


def _run_batch(task: Callable[[int], Any], batch: range) -> list[Any]:
    return [task(number) for number in batch]
