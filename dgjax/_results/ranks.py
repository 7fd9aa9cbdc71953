"""Rank tests between samples, and Holm's correction for making many of them."""

import numpy as np


def rank_test(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """The chance that `first` draws the lower value (a tie counts half), and the p-value.

    It is the two-sided Mann-Whitney test.
    """
    from scipy import stats

    ranks = stats.rankdata(np.concatenate([first, second]))  # Finite, even for failed runs.
    if np.ptp(ranks) == 0:
        return 0.5, 1.0
    test = stats.mannwhitneyu(ranks[: len(first)], ranks[len(first) :])
    return 1 - float(test.statistic) / (len(first) * len(second)), float(test.pvalue)


def holm(p_values: list[float]) -> list[float]:
    """Holm's step-down adjustment, in the order given. SciPy has no function for it."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    scaled = np.take(p_values, order) * np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    return adjusted.tolist()
