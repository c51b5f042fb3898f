"""The parent of an embedded server: it stops the server once no client is left.

Clients hold a shared lock on one file, which the kernel releases however they end. This script
runs by path, with the standard library alone, so that it stays small.
"""

import fcntl
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path


def main() -> None:
    job = json.load(sys.stdin)
    if os.fork():
        return
    os.setsid()
    server = subprocess.Popen(job["command"], stdin=subprocess.DEVNULL, **job["options"])
    for descriptor in job["options"]["pass_fds"]:
        os.close(descriptor)

    with Path(job["clients_lock"]).open("rb") as clients:

        def stop_when_alone() -> None:
            # Holding this lock until the server is gone makes a new client wait for that.
            fcntl.flock(clients, fcntl.LOCK_EX)
            server.send_signal(signal.SIGINT)

        threading.Thread(target=stop_when_alone, daemon=True).start()
        server.wait()
        shutil.rmtree(job["socket_folder"], ignore_errors=True)
        os._exit(0)


if __name__ == "__main__":
    main()
