"""The sandbox's other side: a process that measures the sources that it is sent."""

import logging
import os
import pickle
import sys
import threading
import time
from multiprocessing.connection import Connection
from typing import Any

from noisepipe.common.errors import WorkspaceError
from noisepipe.measuring import faults
from noisepipe.measuring.attempt import process

_IDLE_SECONDS = 120  # on a cluster, nobody tells us that the run is over


def serve(connection: Any, parent: int) -> None:
    lock = threading.Lock()

    def send(message: Any = None) -> None:
        with lock:
            connection.send(message)

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    faults.on_beat(send)
    send()
    while connection.poll(_IDLE_SECONDS):
        pickled, jobs, cores = connection.recv()
        context = pickle.loads(pickled).on_cores(cores)
        for job in map(pickle.loads, jobs):
            try:
                send(pickle.dumps(process(job, context)))
            except WorkspaceError as error:
                send(error)
                return


if __name__ == "__main__":
    descriptor, parent, level = map(int, sys.argv[1:])
    logging.basicConfig()
    logging.getLogger("noisepipe").setLevel(level)
    try:
        serve(Connection(descriptor), parent)
    except (EOFError, ConnectionError):
        sys.exit()
