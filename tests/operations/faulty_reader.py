"""Another package's format, whose files hold the name of the fault that reading them has."""

import ctypes
import errno
import os
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from noisepipe.readers import Format, Image

FORMAT = Format("faulty", "faulty_reader:read", (".fault",))


@contextmanager
def read(source):
    file, fault = Path(source.url), source.read().decode()
    tries = file.with_name(f".{file.name}.tries")
    with tries.open("a") as log:
        log.write("x")
    match fault:
        case "segfault":
            ctypes.string_at(0)
        case "hang":
            time.sleep(3600)
        case "slow":
            time.sleep(0.25)
        case "vanish":
            file.unlink()
        case "change":
            file.write_text("none")
        case "flaky" if tries.read_text() == "x":
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        case "corrupt":
            raise ValueError("nonsense")
    rng = np.random.default_rng(list(file.name.encode()))
    yield [Image(pixels=rng.normal(100, 5, (3, 64, 64)), dims=("t", "y", "x"))]
