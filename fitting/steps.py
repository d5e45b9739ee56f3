"""The fit, from seeds to the file of weights."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from fitting import training
from fitting.examples import MIXES, stored_batch
from fitting.rows import judge_rows, network_rows
from noisepipe.estimators.robust import belief

_FOLDER = Path("build/examples")
_WIDE, _NARROW = 128, 64
_EPOCHS, _REFINING_EPOCHS, _JUDGE_EPOCHS = 16, 5, 30


def main():
    _FOLDER.mkdir(parents=True, exist_ok=True)
    weights = refined(halved(fitted_network()))
    save(weights | fitted_judge(weights))


def fitted_network():
    rng = np.random.default_rng(1)
    start = training.initial(rng, training.network_sizes(_WIDE, _NARROW))
    rows = all_rows(network_rows, [name for name in MIXES if name != "everyday"])
    return training.descend(rng, training.network_loss, start, rows, _EPOCHS, training.transposed)


def refined(network):
    """Shared noise is the judge's to find. A residual's interval that allowed for it too would count
    that doubt twice. The everyday chains join only now, to sharpen what the broad ones taught."""
    rows = all_rows(partial(network_rows, sharing=False))
    start = {name: values.astype(np.float32) for name, values in network.items()}
    rng, loss = np.random.default_rng(3), training.network_loss
    return training.descend(rng, loss, start, rows, _REFINING_EPOCHS, training.transposed, 1e-3)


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
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        parts = list(pool.map(partial(_batch_rows, rows_of), batches))
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _batch_rows(rows_of, batch):
    with np.errstate(all="ignore"):
        return rows_of(pickle.loads(stored_batch(_FOLDER, *batch).read_bytes()))
