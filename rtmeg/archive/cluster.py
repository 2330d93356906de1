"""Runs tasks on Dask distributed."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from rtmeg.archive.tasks import Outcome, Task, failure, run_task
from rtmeg.errors import InputError

_LOOPBACK = "127.0.0.1"
_PATIENCE = 10  # seconds for a scheduler to answer


@contextmanager
def connect(jobs: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of the `scheduler`, or of a new cluster of `jobs` processes on loopback."""
    try:
        import distributed
    except ImportError:
        raise InputError("--jobs and --scheduler need Dask: pip install distributed.") from None
    with ExitStack() as stack:
        address = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=jobs,
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                worker_dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_PATIENCE))
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
        yield client


def run_tasks(client: Any, tasks: Sequence[Task]) -> Iterator[tuple[Task, Outcome]]:
    """Outcomes as they come. Dask gives a killed worker's task to another, a few times over."""
    from distributed import as_completed

    futures = dict(zip(client.map(run_task, tasks, pure=False), tasks, strict=True))
    for future in as_completed(futures):
        try:
            yield futures[future], future.result()
        except Exception as error:
            yield futures[future], failure(error)
