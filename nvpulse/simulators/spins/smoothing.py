"""A few hundred draws with the smooth line of a real diamond's billions of spins.

Random draws make a lumpy line with a chance mean, which a calibration takes for real. So each
field and rotation error moves to the quantile of its rank among all the draws. The draws are then
not independent, and their scatter is no error bar.
"""

from functools import lru_cache

import numpy as np

from nvpulse.simulators.spins import draws
from nvpulse.simulators.spins.draws import Draws, Selection
from nvpulse.simulators.spins.keys import SampleKeys
from nvpulse.simulators.spins.randomness import Stream, normals
from nvpulse.types import Reals

_FEWEST_DRAWS = 32
_MOST_FIELDS = 2**20
"""More than this are smooth as they come."""
_CLUSTERS_TO_CHOOSE_FROM = 1024
_GOLDEN, _SILVER = (5**0.5 - 1) / 2, 2**0.5 - 1


def smooth_draw(sample: SampleKeys, selection: Selection, count: int, indices: range) -> Draws:
    """Some of `count` draws that together follow the sample's distributions closely."""
    if count < _FEWEST_DRAWS or count * selection.spins > _MOST_FIELDS:
        return draws.draw(sample, selection, indices)
    rows = np.array(indices)
    fields, errors, order = _quantiles(sample, selection, count)
    if selection.geometry == "probe" and 2 * count <= _CLUSTERS_TO_CHOOSE_FROM:
        clusters = _even_clusters(sample, selection, count)
        couplings = clusters[_ranks(order * _SILVER % 1)[rows]]
    else:
        couplings = draws.couplings(sample, selection, indices)
    return Draws(fields[rows], couplings, errors[rows])


@lru_cache(maxsize=2)
def _quantiles(sample: SampleKeys, selection: Selection, count: int) -> tuple[Reals, Reals, Reals]:
    """The fields, the rotation errors, and each draw's rank by the line and field of spin 0."""
    everyone = range(count)
    centres = draws.line_centres(sample, selection, everyone)
    random = draws.disorder(sample, selection, everyone)
    # The probes alone are read, so they need a smooth line of their own.
    is_probe = (np.arange(selection.spins) == 0) & (selection.geometry == "probe")
    fields = centres.copy()
    for centre in np.unique(centres):
        for line in ((centres == centre) & is_probe, (centres == centre) & ~is_probe):
            fields[line] += sample.disorder * _by_rank(random[line], sample.disorder_shape)
    order = np.lexsort((fields[:, 0], centres[:, 0])).argsort().astype(float)
    if selection.geometry == "probe" or len(sample.fields) == 1:
        # A lattice, since a chance correlation of drive and field looks like an error of the bench.
        spread, groups = (order + 0.5) * _GOLDEN % 1, centres[:, 0]
    else:
        spread = normals(selection.seed, Stream.ROTATION, everyone, 1)[:, 0]
        groups = draws.resonance_turn(sample, everyone)
    for group in np.unique(groups):
        spread[groups == group] = _by_rank(spread[groups == group], "gaussian")
    return fields, draws.rotation_errors(sample, everyone, spread), order


@lru_cache(maxsize=2)
def _even_clusters(sample: SampleKeys, selection: Selection, count: int) -> Reals:
    """Out of many probe clusters, `count` at even steps of the probe's total coupling."""
    step = _CLUSTERS_TO_CHOOSE_FROM // count
    many = draws.couplings(sample, selection, range(step * count))
    return many[np.argsort((many[:, 0] ** 2).sum(axis=1))[step // 2 :: step]]


def _ranks(values: Reals) -> np.ndarray:
    return values.argsort().argsort()


def _by_rank(values: Reals, shape: str) -> Reals:
    """Evenly spaced quantiles of a line of unit width, in the order of `values`."""
    from scipy.special import ndtri

    if len(values) < 2:
        return np.zeros(len(values))
    shares = (_ranks(values) + 0.5) / len(values)
    if shape == "lorentzian":
        return np.tan(np.pi * (shares - 0.5))
    return (quantiles := ndtri(shares)) / quantiles.std()
