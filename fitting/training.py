"""Gradient descent on the quantile losses of the network, and on the likelihood of the judge."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from noisepipe.estimators.robust.belief import TAIL
from noisepipe.estimators.robust.features import CELLS, COUNT, TRANSPOSED, Features
from noisepipe.estimators.robust.judge import odds_of_residual
from noisepipe.estimators.robust.network import HEADS, posterior

_BATCH = 256


def initial(rng, sizes):
    """`sizes` gives each layer's inputs, outputs and scale."""
    weights = {}
    for name, (inputs, outputs, scale) in sizes.items():
        weights[name] = (scale * rng.normal(size=(inputs, outputs)) / inputs**0.5).astype(
            np.float32
        )
        weights[f"{name}_bias"] = np.zeros(outputs, np.float32)
    return weights


def network_sizes(wide, narrow):
    sizes = {
        "first": (COUNT, wide, 0.5),
        "second": (wide, wide, 0.7),
        "mean": (wide, CELLS + 2, 0.03),
    }
    for name, width in (("compare", wide), ("revise", wide), ("settle", narrow)):
        sizes[name], sizes[f"{name}_all"] = (width, HEADS + width, 0.5), (width, width, 0.5)
        sizes[f"{name}_out"] = (width, width, 0.3)
    return sizes | {"lines": (wide + 2, narrow, 0.5), "result": (narrow, 7, 0.05)}


def predicted(weights, numbers, power, floor, place, _correlation, _truth, say):
    features = Features(
        numbers.astype(jnp.float32), jnp.exp(power.astype(jnp.float32)), floor, place
    )
    return posterior(jnp, weights, features, 1.0 * (say > 0))


def _pinball(miss, share):
    return jnp.maximum(share * miss, (share - 1) * miss)


def network_loss(weights, *rows):
    found, (correlation, truth, say) = predicted(weights, *rows), rows[-3:]
    miss = truth - found.median
    tails = _pinball(miss + found.below, TAIL) + _pinball(miss - found.above, 1 - TAIL)
    # Over the interval's width, so that a per cent counts where a per cent can be known
    width = jax.lax.stop_gradient(found.below + found.above)
    own = abs(truth - found.own) / found.own_error + jnp.log(found.own_error)
    colour = 3 * abs(found.correlation - correlation).sum(-1)
    return ((6 * (abs(miss) + 4 * tails) / width + 0.5 * own + colour) * say).sum() / len(say)


def transposed(rng, rows):
    """Half of the planes."""
    numbers, power, floor, place, correlation, *rest = rows
    half = len(numbers) // 2
    numbers[:half], power[:half] = (
        numbers[:half, :, TRANSPOSED],
        power[:half, :, TRANSPOSED[:CELLS]],
    )
    correlation[:half] = correlation[:half, :, ::-1]
    return numbers, power, floor, place, correlation, *rest


def descend(rng, loss, weights, rows, epochs, varied=lambda rng, rows: rows, rate=3e-3, decay=0.03):
    steps = len(rows[0]) // _BATCH
    schedule = optax.linear_onecycle_schedule(epochs * steps, rate, 0.03, 0.999, 100, 1000)
    optimiser = optax.chain(
        optax.clip_by_global_norm(1),
        optax.contrib.muon(schedule, weight_decay=decay, consistent_rms=0.2),
    )

    @jax.jit
    def step(weights, state, batch):
        value, gradient = jax.value_and_grad(loss)(weights, *batch)
        change, state = optimiser.update(jax.tree.map(jnp.nan_to_num, gradient), state, weights)
        return optax.apply_updates(weights, change), state, value

    state = optimiser.init(weights)
    for epoch in range(epochs):
        losses = []
        for chosen in rng.permutation(len(rows[0]))[: steps * _BATCH].reshape(steps, -1):
            batch = varied(rng, [column[chosen] for column in rows])
            weights, state, value = step(weights, state, batch)
            losses.append(value)
        print(
            f"{loss.__name__}, epoch {epoch + 1} of {epochs}: {np.nanmean(losses):.4f}", flush=True
        )
    return jax.tree.map(np.asarray, weights)


def judge_sizes(inputs, wide=48):
    return {"signs": (inputs, wide, 0.5), "weigh": (wide, wide, 0.7), "verdict": (wide, 1, 0.1)}


def judge_loss(weights, numbers, likelihood, say):
    odds = odds_of_residual(jnp, weights, numbers)
    chances = jax.nn.log_sigmoid(jnp.stack([-odds, odds], 1))
    # The mixture's likelihood. The second term settles the cases in which both are right.
    better = jax.nn.softmax(2 * likelihood)
    return -(
        say * (jax.nn.logsumexp(chances + likelihood, 1) + 0.1 * (better * chances).sum(1))
    ).mean()
