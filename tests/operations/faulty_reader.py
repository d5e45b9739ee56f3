"""Another package's format, whose files hold the name of the fault that reading them has.

A number may follow it: that of the frames, three by default. Each frame that is read is noted.
"""

import ctypes
import errno
import os
import time
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from noisepipe.readers import Format, Image

FORMAT = Format("faulty", "faulty_reader:read", (".fault",))


@contextmanager
def read(source):
    file = Path(source.url)
    fault, _, count = source.read().decode().partition(" ")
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
        case "imports":
            for _ in range(12):
                time.sleep(0.5)
                find_spec("absent")
        case "vanish":
            file.unlink()
        case "change":
            file.write_text("none")
        case "flaky" if tries.read_text() == "x":
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        case "corrupt":
            raise ValueError("nonsense")
    rng = np.random.default_rng(list(file.name.encode()))
    side = 1024 if fault == "large" else 64
    frames = rng.normal(100, 5, (int(count or 3), side, side))
    yield [Image(pixels=Frames(file, fault, frames), dims=("t", "y", "x"))]


class Frames:
    def __init__(self, file, fault, frames):
        self.file, self.fault, self.frames = file, fault, frames
        self.shape, self.dtype = frames.shape, frames.dtype

    def __getitem__(self, box):
        wanted = range(box[0].start, box[0].stop)
        with self.file.with_name(f".{self.file.name}.reads").open("a") as log:
            log.writelines(f"{frame} {os.getppid()} {os.getpid()}\n" for frame in wanted)
        if self.fault == "crawl":
            time.sleep(0.02 * len(wanted))
        if self.fault == "late-segfault" and len(self.frames) * 3 // 4 in wanted:
            ctypes.string_at(0)
        return self.frames[box]
