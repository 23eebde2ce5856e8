"""Which machine this is, as far as it matters for the id of a process."""

import socket
from pathlib import Path


def this_machine() -> dict[str, str]:
    """Containers and machines may share a name, and yet not see each other's processes."""
    processes = Path("/proc/self/ns/pid")
    return {"host": socket.gethostname(), "space": str(processes.exists() and processes.readlink())}
