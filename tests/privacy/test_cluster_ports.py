"""What another user gets from the ports of the cluster that a command starts."""

import re
import socket
import urllib.request

import psutil
import pytest
from distributed import Client, Security, get_client

from bsdtw_dask.cli.console import showing_progress
from bsdtw_dask.dataflow.executor.cluster import connected
from tests.privacy.strangers import run_as_stranger, statuses

PAGES = ("/", "/status", "/info/main/logs.html", "/json/identity.json", "/metrics", "/proxy/1/a/")
SOCKET = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}


def listening():
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [one for process in family if process.is_running() for one in _sockets(process)]
    return {one.laddr for one in sockets if one.status == psutil.CONN_LISTEN}


def _sockets(process):
    try:
        return process.net_connections()
    except psutil.NoSuchProcess:
        return []


def answering(ports):
    """Those at which a stranger can call Dask, without keys or with keys of their own."""
    imports = """
import asyncio, distributed, distributed.comm.tcp
own = distributed.Security.temporary().get_connection_args("client")
own["ssl_context"].verify_mode = 0
async def call(address, **options):
    async with distributed.rpc(address, timeout=1, connection_args=options) as server:
        return await asyncio.wait_for(server.identity(), 5)
async def call_all(ports):
    calls = [call(f"{way}://127.0.0.1:{port}", **options)
             for port in ports for way, options in (("tcp", {}), ("tls", own))]
    answers = await asyncio.gather(*calls, return_exceptions=True)
    return [ports[k // 2] for k, answer in enumerate(answers) if isinstance(answer, dict)]
"""
    warm_up = f"asyncio.run(call_all({ports[:1]}))"
    found = run_as_stranger(imports + warm_up, f"print(*asyncio.run(call_all({ports})))")
    return set(map(int, found.split()))


@pytest.mark.parametrize("dashboard", [None, 0])
def test_no_port_serves_a_stranger(cluster, capsys, dashboard):
    open_port, before = int(cluster.scheduler_address.rpartition(":")[2]), listening()
    with showing_progress(), connected(workers=1, scheduler=None, dashboard=dashboard):
        client, addresses = get_client(), listening() - before
        assert {address.ip for address in addresses} == {"127.0.0.1"}
        ports = [address.port for address in addresses]
        assert len(ports) == 5, "those of the scheduler, a nanny and a worker, and two web servers"
        assert answering([open_port, *ports]) == {open_port}
        with pytest.raises(OSError, match=r"Timed out|Could not|SSL|TLS"):
            Client(client.scheduler.address, security=Security.temporary(), timeout=1)
        about = client.scheduler_info()
        (worker,) = about["workers"].values()
        web, own = (f"http://127.0.0.1:{one['services']['dashboard']}" for one in (about, worker))
        assert set(statuses(*(web + page for page in (*PAGES, "/?token=guess")))) == {403}
        assert statuses(f"{web}/status/ws", f"{web}/eventstream", **SOCKET) == [403, 403]
        assert set(statuses(*(own + page for page in PAGES))) == {404}
        assert client.submit(socket.gethostname).result() == socket.gethostname()
        if dashboard is not None:
            handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor()
            browser = urllib.request.build_opener(*handlers)
            assert b"Dask" in browser.open(re.search(r"http\S+", capsys.readouterr().err)[0]).read()
            assert browser.open(f"{web}/info/main/workers.html").status == 200
