"""The dask cluster that is in use, if there is one."""

import os
from pathlib import Path
from typing import Any

import dask


def client_of(client: Any = None) -> Any:
    """Return the client that was given, or else the one that dask is set to, if any."""
    if client is not None and not hasattr(client, "nthreads"):
        raise TypeError(f"client must be a dask.distributed.Client, not {client!r}. Pass Client(cluster).")
    found = getattr(dask.base.get_scheduler(scheduler=client), "__self__", None)
    return found if hasattr(found, "nthreads") else None


def workers_see(path: Path) -> bool:
    """Return whether the tasks that run now would find a file."""
    if (client := client_of()) is None:
        return True
    # One worker of each host answers. If none has come yet, the first one does.
    hosts: dict[str, Any] = {address.rpartition(":")[0]: [address] for address in client.nthreads()} or {
        "": None
    }
    options = {"pure": False, "allow_other_workers": bool(all(hosts)), "priority": 10}
    return all(
        client.gather([client.submit(os.path.exists, path, workers=own, **options) for own in hosts.values()])
    )
