"""Measures of how well scores rank pairs, and of how well two labellings agree."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import entropy, rankdata
from scipy.stats.contingency import crosstab


def auc(scores: np.ndarray, positive: np.ndarray) -> float:
    """The chance that a positive outscores a negative. A tie counts half."""
    count = positive.sum()
    wins = rankdata(scores)[positive].sum() - count * (count + 1) / 2
    return float(wins / (count * (len(scores) - count)))


def nmi(one: np.ndarray, other: np.ndarray) -> float:
    """The mutual information of two labellings, over the mean of their entropies."""
    joint = crosstab(one, other).count
    apart = entropy(joint.sum(axis=0)) + entropy(joint.sum(axis=1))
    return float(2 * (1 - entropy(joint.ravel()) / apart)) if apart else 1.0


def adjusted_rand(one: np.ndarray, other: np.ndarray) -> float:
    """The share of pairs on which two labellings agree, scaled so that chance gives zero."""
    joint = crosstab(one, other).count
    both, first, second, every = (
        np.sum(each * (each - 1.0)) for each in (joint, joint.sum(0), joint.sum(1), joint.sum())
    )
    by_chance, most = first * second / every, (first + second) / 2
    return float((both - by_chance) / (most - by_chance)) if most > by_chance else 1.0


def recovered(truth: np.ndarray, found: np.ndarray) -> float:
    """The share of labels that agree, under the best one-to-one renaming."""
    joint = crosstab(truth, found).count
    return float(joint[linear_sum_assignment(joint, maximize=True)].sum() / len(truth))
