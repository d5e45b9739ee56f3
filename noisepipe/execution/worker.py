"""The supervised process: it does the jobs that it is sent, and keeps a journal."""

import gc
import logging
import multiprocessing
import os
import pickle
import sys
import threading
import time
from functools import cache
from types import SimpleNamespace
from typing import IO

_journal: IO[bytes] | None = None
_lock = threading.Lock()


def prepare(parent: int, level: int) -> None:
    gc.set_threshold(50_000)  # while the libraries load, there is little to collect
    os.setsid()  # Ctrl-C is for the coordinator
    # Only under this method do libraries' locks have no name, which our kill would leave behind.
    multiprocessing.set_start_method("fork", force=True)
    with open(os.devnull, "r+b") as nowhere:
        for stream in (0, 1) if level <= logging.DEBUG else (0, 1, 2):
            os.dup2(nowhere.fileno(), stream)
    logging.basicConfig()
    logging.getLogger("noisepipe").setLevel(level)

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def work(path: str, pickled: bytes, jobs: list[bytes], cores: int) -> None:
    global _journal
    with open(path, "ab") as _journal:
        os.unlink(path)  # both sides have it open, and a kill now leaves nothing behind
        from noisepipe.common.location import wait_for_servers
        from noisepipe.common.packed import keep_listings_in
        from noisepipe.measuring.attempt import process
        from noisepipe.measuring.faults import beat_on_the_network

        _listen_once()
        context = pickle.loads(pickled).on_cores(cores)
        keep_listings_in(context.workspace and context.workspace.listings)
        wait_for_servers(context.timeout)
        for job in map(pickle.loads, jobs):
            if job.uses_the_network(context):
                beat_on_the_network()
            _note("")
            _note(pickle.dumps(process(job, context)))
            _settle_once()


@cache
def _settle_once() -> None:
    """The libraries are loaded, and the collector need not look through them again."""
    gc.collect(0)
    gc.freeze()
    gc.set_threshold(2000)


@cache
def _listen_once() -> None:
    from noisepipe.estimators.compiled import before_compiling
    from noisepipe.measuring.faults import beat, listen

    listen(_note)
    # Neither the compiler nor a library that loads slowly, as from a network disk, is a hung decoder.
    before_compiling.append(beat)
    sys.meta_path.insert(0, SimpleNamespace(find_spec=lambda *_: beat()))


def _note(news: bytes | str | None) -> None:
    """A result, or what `faults.listen` hears."""
    with _lock:
        if _journal and not _journal.closed:
            pickle.dump(news, _journal)
            _journal.flush()
