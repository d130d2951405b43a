"""Parameters drawn from the true posterior, which is far from normal where data are poor."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopwright_models.arrays import Floats
from loopwright_models.identify.fit import Fit, Fitter, precisions

_STEPS = 24
_STRIDES = (1.0, 0.6, 0.3)


class Sample(NamedTuple):
    """Parameter vectors, each with the sign of its process and its misfit."""

    thetas: Floats
    signs: Floats
    misfits: Floats


def misfits_of(fitter: Fitter, thetas: Floats, signs: Floats) -> Floats:
    """Minus the log likelihood of each parameter vector under its own sign."""
    misfits = np.empty(len(thetas))
    for sign in set(signs.tolist()):
        misfits[signs == sign] = fitter.misfits(thetas[signs == sign], sign)
    return misfits


def wander(fitter: Fitter, fits: Sequence[Fit], stress: float, rng: np.random.Generator) -> Sample:
    """The ends of Metropolis chains, one from each of `fits`, with the data discounted by `stress`.

    The Crank-Nicolson proposal leaves Laplace's approximation invariant, so where that holds every
    step is taken, however long.
    """
    doubt = stress * fitter.doubt
    means, spreads, lows, highs, free = np.array([fit.prior for fit in fits]).swapaxes(0, 1)
    centres, signs = np.array([fit.theta for fit in fits]), np.array([f.shape.sign for f in fits])
    sizes, directions = np.linalg.eigh(precisions(fits, doubt))
    least = spreads.max(axis=1, keepdims=True) ** -2
    roots = free[:, :, None] * directions / np.sqrt(np.maximum(sizes, least))[:, None]

    def excess(thetas: Floats, misfits: Floats, normals: Floats) -> Floats:
        """Minus the log density, less that of the approximation."""
        surprises = free * ((thetas - means) / spreads) ** 2
        standard = free * (directions @ normals[..., None])[..., 0]
        return np.asarray(misfits / doubt + (surprises - standard**2).sum(axis=1) / 2)

    thetas, misfits = centres.copy(), np.array([fit.misfit for fit in fits])
    normals = np.zeros_like(thetas)
    present = excess(thetas, misfits, normals)
    for step in range(_STEPS):
        stride = _STRIDES[step % len(_STRIDES)]
        moved = math.sqrt(1 - stride**2) * normals + stride * rng.standard_normal(normals.shape)
        trials = np.clip(centres + (roots @ moved[..., None])[..., 0], lows, highs)
        trial_misfits = misfits_of(fitter, trials, signs)
        proposed = excess(trials, trial_misfits, moved)
        taken = proposed - present < rng.exponential(size=len(fits))
        states = thetas, misfits, normals, present
        for state, trial in zip(states, (trials, trial_misfits, moved, proposed), strict=True):
            state[taken] = trial[taken]
    return Sample(thetas, signs, misfits)
