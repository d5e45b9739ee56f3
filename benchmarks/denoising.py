"""Pyatykh's table V: denoising with estimated parameters, against the true ones."""

import numpy as np
from skimage import data
from skimage.metrics import peak_signal_noise_ratio
from skimage.restoration import denoise_nl_means

from benchmarks.harness import Figure
from noisepipe import add_noise, estimate, stabilize, unstabilize


def psnr(clean, noisy, parameters):
    smooth = denoise_nl_means(stabilize(noisy, parameters), 5, 6, h=0.7, sigma=1)
    return peak_signal_noise_ratio(clean, unstabilize(smooth, parameters), data_range=4095)


def figures(folder):
    losses = []
    for picture in (data.camera, data.coins, data.moon, data.brick):  # these ship in the wheel
        clean = picture() * (4095 / 255)
        for a in (10, 50, 400):
            noisy = add_noise(clean, a, 25, seed=0)
            ours, true = (psnr(clean, noisy, p) for p in (estimate(noisy), {"a": a, "b": 25}))
            losses.append(true - ours)
    name = "denoising with estimated parameters: the worst loss of 12, against the limit"
    yield Figure(name, float(np.max(losses)), 0.15, "dB", at_most=1)
