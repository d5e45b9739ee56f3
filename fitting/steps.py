"""The fit, from seeds to the file of weights."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fitting import training
from fitting.examples import MIXES, stored_batch
from fitting.rows import judge_rows, network_rows
from noisepipe.estimators.robust import belief

_FOLDER = Path("build/examples")
_WIDE, _NARROW = 128, 64
_JUDGE_EPOCHS = 30
_BROAD = ("general", "detailed", "unusual")


class Round(NamedTuple):
    mixes: tuple
    epochs: int
    rate: float
    seed: int
    # Shared noise is the judge's to find. A residual's interval that allowed for it to the end
    # would count that doubt twice.
    sharing: bool = False


# The narrow mixes join late, to sharpen what the broad ones have taught.
ROUNDS = (
    Round(_BROAD, 16, 3e-3, 1, sharing=True),
    Round((*_BROAD, "everyday"), 5, 1e-3, 3),
    Round((*_BROAD, "everyday", "calm", "calm"), 1, 3e-4, 4),
)


def main():
    _FOLDER.mkdir(parents=True, exist_ok=True)
    weights = None
    for one in ROUNDS:
        weights = halved(fitted_network(weights, one))
    save(weights | fitted_judge(weights))


def fitted_network(earlier, one):
    rng = np.random.default_rng(one.seed)
    start = earlier or training.initial(rng, training.network_sizes(_WIDE, _NARROW))
    start = {name: values.astype(np.float32) for name, values in start.items()}
    rows = all_rows(partial(network_rows, sharing=one.sharing), one.mixes)
    loss, varied = training.network_loss, training.transposed
    return training.descend(rng, loss, start, rows, one.epochs, varied, one.rate)


def fitted_judge(network):
    rng, rows = np.random.default_rng(2), all_rows(partial(judge_rows, network))
    start = training.initial(rng, training.judge_sizes(rows[0].shape[1]))
    return training.descend(rng, training.judge_loss, start, rows, _JUDGE_EPOCHS, decay=0.1)


def halved(weights):
    return {name: values.astype(np.float16) for name, values in weights.items()}


def save(weights):
    np.savez_compressed(Path(belief.__file__).with_name(belief.WEIGHTS_FILE), **halved(weights))


def all_rows(rows_of, mixes=MIXES):
    batches = [(name, number) for name in mixes for number in range(MIXES[name].batches)]
    once = list(dict.fromkeys(batches))  # a mix may be named twice, to count twice
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        found = dict(zip(once, pool.map(partial(_batch_rows, rows_of), once), strict=True))
    parts = [found[batch] for batch in batches]
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _batch_rows(rows_of, batch):
    with np.errstate(all="ignore"):
        return rows_of(pickle.loads(stored_batch(_FOLDER, *batch).read_bytes()))
