"""The cluster that a command uses: the user's own, or one started here on loopback."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from numbers import Integral

import dask.config

from bsdtw_dask.dataflow.executor.execution import active_client
from bsdtw_dask.errors import InputError

logger = logging.getLogger(__name__)
SHORT_LOGS = {"distributed.admin.low-level-log-length": 4}
"""Dask would keep its last thousand messages on each connection, with the input of their tasks."""


@contextmanager
def connected(
    workers: int | None,
    scheduler: str | None,
    dashboard: int | None = None,
    small: bool = False,
    detecting: bool = False,
) -> Iterator[None]:
    """Make a Dask client the active one.

    Parameters
    ----------
    workers
        How many processes to start; by default one for each core and GiB.
    scheduler
        The address of a running scheduler, to use instead.
    dashboard
        A port for the local cluster's dashboard.
    small
        There is too little work to be worth starting processes, unless `workers` asks for them.
    detecting
        The work needs the engine, so it is compiled before any local worker starts.
    """
    if workers is not None and (scheduler or not isinstance(workers, Integral) or workers < 1):
        raise InputError(f"workers cannot be {workers!r}; give a number from 1 up, or a scheduler")
    if workers is None and scheduler is None and active_client():
        yield
        return
    address = scheduler or (None if workers else dask.config.get("scheduler-address", None))
    if small and not (address or workers) and dashboard is None:
        yield
        return
    from distributed import Client
    from distributed.utils import silence_logging_cmgr

    from bsdtw_dask.dataflow.executor.local_cluster import local_cluster

    with ExitStack() as stack:
        # Dask's client logs tracebacks for a lost scheduler, which we report in one line.
        stack.enter_context(silence_logging_cmgr(logging.CRITICAL))
        stack.enter_context(dask.config.set(SHORT_LOGS))
        if not address:
            if detecting:
                _compile_first()
            address = stack.enter_context(local_cluster(workers, dashboard))
        try:
            client = stack.enter_context(Client(address))
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"{address}: cannot connect to a Dask scheduler ({error}); check the address, and "
                "Dask's TLS settings if it uses them"
            ) from None
        if not client.nthreads():
            logger.warning("%s has no workers yet; waiting for some", address)
        yield


def _compile_first() -> None:
    """Compile the default method here, so that each worker only loads it from the cache."""
    from bsdtw_dask.methods.engine.epochs import announce_compilation
    from bsdtw_dask.methods.warming_up import compile_kernels

    if announce_compilation():
        compile_kernels()
