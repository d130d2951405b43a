"""Models as the tables that the compiled search works on."""

import math
from collections.abc import Sequence

import numpy as np

from loopwright_models.arrays import Floats, Ints
from loopwright_models.compiled import entry
from loopwright_models.plant.model import Model, Stage
from loopwright_models.plant.transfer import Polynomial, TransferFunction, split_integrators
from loopwright_models.search import tables as t

# The factors of each row from X1 on
_FACTORS = np.array(
    [
        *((t.C1, t.D2), (t.C2, t.D1), (t.C3, t.D1), (t.D1, t.D2)),
        *((t.B1, t.A2), (t.A1, t.A2), (t.A1, t.FED_BACK), (t.B1, t.B2)),
        *((t.A1A2, t.D), (t.A1B2, t.D), (t.B1B2, t.D), (t.A1A2, t.X1), (t.A1B2, t.X1)),
        *((t.B1A2, t.X2), (t.B1A2, t.X3), (t.A1A2, t.X2), (t.A1A2, t.X3)),
    ]
)
_ONE = (1.0,)


def _increments(stage: Stage, share: float = 1.0) -> tuple[Polynomial, Polynomial]:
    """Numerator and stable denominator of the disturbance's increments, for unit noise."""
    if stage.disturbance is None:  # a load that wanders still lets valve travel be compared
        return (share,), _ONE
    den, integrators = split_integrators(stage.disturbance.den)
    size, num = share * math.sqrt(stage.variance), _written_out(stage.disturbance)
    if integrators:
        return tuple(size * each for each in num), den
    return tuple(size * (a - b) for a, b in zip((*num, 0.0), (0.0, *num), strict=True)), den


def _written_out(part: TransferFunction) -> Polynomial:
    return (0.0,) * part.delay + part.num


def _given(model: Model) -> tuple[Polynomial, ...]:
    """The rows up to D2."""
    outer = model.outer.process.den, _written_out(model.outer.process), *_increments(model.outer)
    if model.inner is None:
        return *outer, _ONE, _ONE, (), (), (), _ONE
    b2, (c2, d2) = _written_out(model.inner.process), _increments(model.inner, model.correlation)
    c3, _ = _increments(model.inner, math.sqrt(1 - model.correlation**2))
    return *outer, model.inner.process.den, b2, b2, c2, c3, d2


@entry
def _multiply_out(coefficients: Floats, lengths: Ints, plants: Floats, spans: Ints) -> int:
    """Fill the tables from the given rows, laid end to end. Returns the greatest length."""
    read = longest = 0
    for model in range(plants.shape[0]):
        for which in range(t.PLANT_ROWS):
            if which < t.X1:
                for power in range(lengths[model * t.X1 + which]):
                    plants[model, which, power] = coefficients[read]
                    read += 1
            else:
                a, b = _FACTORS[which - t.X1, 0], _FACTORS[which - t.X1, 1]
                for i in range(spans[model, a, 0], spans[model, a, 1]):
                    for j in range(spans[model, b, 0], spans[model, b, 1]):
                        plants[model, which, i + j] += plants[model, a, i] * plants[model, b, j]
            for power in range(plants.shape[2] - 1, -1, -1):
                if plants[model, which, power]:
                    spans[model, which, 0] = power
                    spans[model, which, 1] = max(spans[model, which, 1], power + 1)
            spans[model, -1, 1] = max(spans[model, -1, 1], spans[model, which, 1])
        longest = max(longest, spans[model, -1, 1])
    return longest


def plant_tables(models: Sequence[Model]) -> tuple[Floats, Ints, int]:
    """`plants` and `spans`, and the length of the longest polynomial."""
    given = [_given(model) for model in models]
    width = max(sum(map(len, rows)) for rows in given)
    plants = np.zeros((len(models), t.PLANT_ROWS, width))
    spans = np.zeros((len(models), t.PLANT_ROWS + 1, 2), dtype=np.int64)
    coefficients = np.array([value for rows in given for row in rows for value in row])
    lengths = np.array([len(row) for rows in given for row in rows], dtype=np.int64)
    return plants, spans, _multiply_out(coefficients, lengths, plants, spans)


def frequency_grid(crossover: float, delay: int, per_octave: int) -> Floats:
    """Geometric steps around the crossover, then even ones that follow the delay's ripple."""
    ratio = math.log(2) / per_octave
    knee = min(np.pi, 2 * np.pi / (per_octave * delay * ratio))
    low = min(crossover, knee) / 300
    geometric = np.exp(np.arange(math.log(low), math.log(knee) - ratio / 2, ratio))
    count = min(math.ceil((np.pi - knee) / (knee * ratio)), 100 * per_octave)
    return np.concatenate([geometric, np.linspace(knee, np.pi, count + 1)])


def frequency_tables(models: Sequence[Model], frequencies: Floats) -> tuple[Floats, Floats]:
    """`responses` and `grid`."""
    shifts = np.exp(-1j * np.outer(frequencies, np.arange(t.TERMS)))
    grid = shifts.view(float)
    grid[:, 0] = frequencies
    both = _responses([model.outer.process for model in models], frequencies)
    responses = np.zeros((len(models), frequencies.size, 5))
    if inner := [model.inner.process for model in models if model.inner]:
        second = _responses(inner, frequencies)
        responses[..., 3], responses[..., 4], both = second.real, second.imag, both * second
    responses[..., 0], responses[..., 1] = both.real, both.imag
    responses[..., 2] = both.real**2 + both.imag**2
    return responses, grid


def _responses(
    parts: Sequence[TransferFunction], frequencies: Floats
) -> np.typing.NDArray[np.complex128]:
    """What `at` gives for each, all at once."""
    shift, values = np.exp(-1j * frequencies), []
    for polynomials in ([part.num for part in parts], [part.den for part in parts]):
        terms = max(map(len, polynomials))
        padded = np.array([each + (0.0,) * (terms - len(each)) for each in polynomials])
        values.append(np.polynomial.polynomial.polyval(shift, padded.T))
    delays, which = np.unique([part.delay for part in parts], return_inverse=True)
    late = np.exp(-1j * np.outer(delays, frequencies))[which]
    return np.asarray(values[0] / values[1] * late, dtype=np.complex128)
