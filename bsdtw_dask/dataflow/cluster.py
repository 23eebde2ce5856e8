"""The cluster that a command uses: the user's own, or one started here on loopback."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask.config
from dask.system import CPU_COUNT

from bsdtw_dask.dataflow.execution import active_client
from bsdtw_dask.errors import InputError
from bsdtw_dask.names import LOOPBACK

logger = logging.getLogger(__name__)
_PRELOAD = """
import atexit, gc, signal
signal.signal(signal.SIGINT, signal.SIG_IGN)  # it is for the command to stop its workers
gc.set_threshold(50_000)  # importing makes many objects, and no garbage
atexit.register(gc.freeze)
"""
_LOCAL_SETTINGS = {
    "distributed.scheduler.allowed-failures": 1,
    # Dask would close a worker for good if it is still restarting 15 seconds after it died.
    "distributed.deploy.lost-worker-timeout": "24h",
    # Dask watches itself less often than it would, since that takes the same cores as the work.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.tick.interval": "500ms",
    "distributed.worker.memory.monitor-interval": "250ms",
}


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
    if workers is None and scheduler is None and active_client():
        yield
        return
    address = scheduler or (None if workers else dask.config.get("scheduler-address", None))
    if small and not (address or workers) and dashboard is None:
        yield
        return
    from distributed import Client
    from distributed.utils import silence_logging_cmgr

    with ExitStack() as stack:
        # Dask's client logs tracebacks for a lost scheduler, which we report in one line.
        stack.enter_context(silence_logging_cmgr(logging.CRITICAL))
        if not address:
            if detecting:
                _compile_first()
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            address = stack.enter_context(_local_cluster(workers, dashboard))
        try:
            client = stack.enter_context(Client(address))
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"{address}: cannot connect to a Dask scheduler ({error}); check the address, and "
                "Dask's TLS settings if it uses them"
            ) from None
        if not client.nthreads():
            logger.warning("%s has no workers yet; waiting for some", address)
        if dashboard is not None:
            logger.warning("the dashboard is at %s", client.dashboard_link)
        yield


def _local_cluster(workers: int | None, dashboard: int | None) -> Any:
    from distributed import LocalCluster, Security
    from distributed.system import MEMORY_LIMIT

    # A new process would otherwise prefer a signal.py in the current folder to Python's own.
    os.environ["PYTHONSAFEPATH"] = "1"
    security = Security()
    count = workers or max(min(CPU_COUNT, MEMORY_LIMIT // 2**30), 1)
    return LocalCluster(
        n_workers=count,
        memory_limit=MEMORY_LIMIT // count,
        threads_per_worker=1,
        host=LOOPBACK,
        protocol="tls" if security.require_encryption else "tcp",
        security=security,
        dashboard_address=f"{LOOPBACK}:{dashboard or 0}",
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": dashboard is not None},
        silence_logs=logging.CRITICAL,
        preload=[_PRELOAD],
    )


def _compile_first() -> None:
    """Compile the default method here, so that each worker only loads it from the cache."""
    from bsdtw_dask.dataflow.derived.tasks import compile_kernels
    from bsdtw_dask.methods.engine.epochs import Channel, announce_compilation, run_epochs
    from bsdtw_dask.methods.settings import Settings
    from bsdtw_dask.methods.simulator import simulate

    if announce_compilation():
        samples = simulate(300, 50).samples
        channel = Channel(lambda first, stop: samples[first:stop], 50.0, "ppg")
        compile_kernels(run_epochs([channel], Settings(), range(1), 1)[0], samples)
