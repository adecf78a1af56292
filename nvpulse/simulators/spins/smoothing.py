"""A few hundred draws with the smooth line of a real diamond's billions of spins.

Random draws make a lumpy line with a chance mean, which a calibration takes for real. So each
field and rotation error moves to the quantile of its rank among all the draws.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from nvpulse.simulators.spins.draws import Draws, Stream, disorder, line_centres, normals
from nvpulse.simulators.spins.sample import Sample
from nvpulse.types import Reals

_FEWEST_DRAWS = 32
_MOST_FIELDS = 2**20
"""More than this are smooth as they come."""


class _Smooth(Sample):
    """Its draws depend on `draws` too, and are not independent: their scatter is no error bar."""

    def draw(self, indices: int | range = 0, *, spins: int | None = None, seed: int = 0) -> Draws:
        drawn = super().draw(indices, spins=spins, seed=seed)
        fields, errors = _quantiles(self, drawn.fields.shape[1], seed)
        rows = np.atleast_1d(indices)
        return replace(drawn, fields=fields[rows], rotation_errors=errors[rows])


def smoothed(sample: Sample, spins: int, draws: int) -> Sample:
    """The sample whose first `draws` draws follow its distributions as closely as they can."""
    if draws < _FEWEST_DRAWS or draws * spins > _MOST_FIELDS:
        return sample
    return _Smooth.model_construct(**{**dict(sample), "draws": draws})


@lru_cache(maxsize=2)
def _quantiles(sample: _Smooth, spins: int, seed: int) -> tuple[Reals, Reals]:
    everyone = range(sample.draws or 0)
    centres = line_centres(sample, everyone, spins, seed)
    random = disorder(sample, everyone, spins, seed)
    fields = centres.copy()
    for centre in np.unique(centres):
        line = centres == centre
        fields[line] += sample.disorder * _by_rank(random[line], sample.disorder_shape)
    errors = _by_rank(normals(seed, Stream.ROTATION, everyone, 1)[:, 0], "gaussian")
    return fields, sample.rotation_error + sample.rotation_error_spread * errors


def _by_rank(values: Reals, shape: str) -> Reals:
    """Evenly spaced quantiles of a line of unit width, in the order of `values`."""
    shares = (values.argsort().argsort() + 0.5) / len(values)
    if shape == "lorentzian":
        return np.tan(np.pi * (shares - 0.5))
    return (quantiles := ndtri(shares)) / quantiles.std()
