"""The Percentile method as the paper writes it: slow, sorted, and in float64."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import correlate2d


def blocks(image, stencil, w):
    """Each block's mean in the image, and variance in the filtered image (eq. 8)."""
    filtered = correlate2d(image, stencil, mode="valid")
    margin = len(stencil) // 2
    inner = image[margin : image.shape[0] - margin, margin : image.shape[1] - margin]
    means = sliding_window_view(inner, (w, w)).mean(axis=(2, 3))
    return means, sliding_window_view(filtered, (w, w)).var(axis=(2, 3), ddof=1)


def curve(image, stencil, w, percentile, bins):
    means, variances = (values.ravel() for values in blocks(image, stencil, w))
    points = []
    for group in np.array_split(np.argsort(means), bins):
        rank = int(percentile / 100 * len(group) + 0.5)
        points.append((np.median(means[group]), np.sqrt(np.sort(variances[group])[rank])))
    return np.array(points).T
