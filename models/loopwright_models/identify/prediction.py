"""One-step prediction errors of a Box-Jenkins model, compiled, for a parameter vector a lane.

    y = b q^-L (1 - z (1 - q^-1)) (1 - p2) / ((1 - p1 q^-1) (1 - p2 q^-1)) u + C / D e

L may be fractional. D is a slow pole times a quadratic, and C is a quadratic. Every real parameter
vector gives stable filters. Times are in samples. Each stretch has two nuisances besides: an
unknown level, and perhaps an unsteady start, which dies away with the first lag.
"""

import math
from typing import NamedTuple

from loopwright_models.arrays import Floats, Ints
from loopwright_models.compiled import entry, kernel
from loopwright_models.lanes import WIDTH, Lanes, Row, gather, larger, row, some, spread, where

# Positions in a parameter vector. All but DELAY are logarithms or inverse hyperbolic tangents.
SLOPE, DELAY, LAG, SECOND_LAG, INVERSE, DRIFT, POLE_1, POLE_2, ZERO_1, ZERO_2 = range(10)
PARAMETERS = 10
NEVER = 60.0  # a logarithm so large that its exponential acts as infinity

OWN_NOISE, START_PRICE = PARAMETERS, PARAMETERS + 1  # further columns of Data.traits
_B0, _B1, _B2, _P1, _P2, _WHOLE, _C1, _C2, _D1, _D2, _D3 = range(11)  # rows of Data.filters
FILTER_ROWS = 11
_LEVEL, _START, _LL, _LS, _SS = range(5)  # rows of Data.nuisances
NUISANCE_ROWS = 5


class Data(NamedTuple):
    """Stretches laid end to end, each as deviations from its own first sample.

    A row of `traits` holds the noise parameters that a stretch uses if it has OWN_NOISE, and the
    error variances that an unsteady start must save.
    """

    padded_u: Floats  # before each stretch stand as many zeros as it is long
    y: Floats
    weights: Floats
    edges: Ints
    traits: Floats  # [stretch, column]
    level_precision: float  # one over the prior variance of a stretch's level
    filters: Floats  # [row, lane]; this and the rest are scratch space
    nuisances: Floats  # [stretch, row, lane]: their sizes, and the products of their effects
    effects: Floats  # [sample, 2]: what a level and an unsteady start do to the errors


@kernel
def pole(log_lag: float) -> float:
    """The discrete pole of a lag."""
    return math.exp(-math.exp(-log_lag))


@kernel
def noise_polynomials(
    drift: float, pole_1: float, pole_2: float, zero_1: float, zero_2: float
) -> tuple[float, float, float, float, float]:
    """c1, c2, d1, d2, d3, from reflection coefficients."""
    c2, a2, slow = math.tanh(zero_2), math.tanh(pole_2), pole(drift)
    c1, a1 = math.tanh(zero_1) * (1 + c2), math.tanh(pole_1) * (1 + a2)
    return c1, c2, a1 - slow, a2 - slow * a1, -slow * a2


@kernel
def _lay_out(data: Data, thetas: Floats, first: int, sign: float, stretch: int) -> None:
    """The filters of the parameter vectors from `first` on. The last one fills any spare lanes."""
    out, own = data.filters, data.traits[stretch, OWN_NOISE]
    size = data.edges[stretch + 1] - data.edges[stretch]
    for lane in range(WIDTH):
        k = min(first + lane, thetas.shape[0] - 1)
        delay = min(thetas[k, DELAY], size) if thetas[k, DELAY] > 1 else 1.0
        minor, inverse = pole(thetas[k, SECOND_LAG]), math.exp(thetas[k, INVERSE])
        late, gain = delay - int(delay), sign * math.exp(thetas[k, SLOPE]) * (1 - minor)
        b0, b2 = gain * (1 - late) * (1 - inverse), gain * late * inverse
        out[_B0, lane], out[_B1, lane], out[_B2, lane] = b0, gain - b0 - b2, b2
        out[_P1, lane], out[_P2, lane], out[_WHOLE, lane] = pole(thetas[k, LAG]), minor, int(delay)
        noise, k = (data.traits, stretch) if own else (thetas, k)
        coefficients = noise_polynomials(
            noise[k, DRIFT], noise[k, POLE_1], noise[k, POLE_2], noise[k, ZERO_1], noise[k, ZERO_2]
        )
        for at in range(5):
            out[_C1 + at, lane] = coefficients[at]


@kernel
def _stretch_squares(data: Data, stretch: int) -> Lanes:
    """The sum of squared errors, with the nuisances at their likeliest sizes."""
    start, stop, f = data.edges[stretch], data.edges[stretch + 1], row(data.filters, 0)
    b0, b1, b2, p1, p2, back = f[_B0], f[_B1], f[_B2], f[_P1], f[_P2], -f[_WHOLE]
    c1, c2, d1, d2, d3 = f[_C1], f[_C2], f[_D1], f[_D2], f[_D3]
    u, y, weights, mixed = data.padded_u, data.y, data.weights, some(back != back[0])
    u1 = u2 = minor = major = v1 = v2 = v3 = e1 = e2 = l1 = l2 = s1 = s2 = lagged = spread(0.0)
    ee = el = es = ll = ls = ss = spread(0.0)
    step, shift = spread(1.0), stop + int(back[0])
    for i in range(max(start, 0), stop):
        u0 = gather(u, back, stop + i) if mixed else spread(u[max(shift, 0) + i])
        minor = b0 * u0 + b1 * u1 + b2 * u2 + p2 * minor
        major = minor + p1 * major
        v0 = y[i] - major
        e0 = v0 + d1 * v1 + d2 * v2 + d3 * v3 - c2 * e2 - c1 * e1
        lagged = step + p1 * lagged
        l0, s0 = step - c2 * l2 - c1 * l1, lagged - c2 * s2 - c1 * s1
        e, level, s = e0, l0, s0
        if weights[i] != 1 or i < start + 3:
            e, level, s = weights[i] * e0, weights[i] * l0, weights[i] * s0
            step = step + f[_D1 + i - start] if i < start + 3 else step
        ee, el, es = ee + e * e, el + e * level, es + e * s
        ll, ls, ss = ll + level * level, ls + level * s, ss + s * s
        u2, u1, v3, v2, v1, e2, e1, l2, l1, s2, s1 = u1, u0, v2, v1, v0, e1, e0, l1, l0, s1, s0
    ll = ll + data.level_precision / (stop - start) * ee + 1e-200
    es, ss = es - ls * el / ll, ss * (1 + 1e-9) - ls * ls / ll + 1e-200
    steady = larger(0.0, ee - el * el / ll)
    price = 1 + data.traits[stretch, START_PRICE] / (stop - start)
    freed = larger(0.0, steady - es * es / ss) * price
    out, ss = row(data.nuisances, stretch), where(freed < steady, ss, math.inf)
    out[_LEVEL], out[_START] = (el - ls * es / ss) / ll, es / ss
    out[_LL], out[_LS], out[_SS] = ll, ls, ss
    return where(freed < steady, freed, steady)


@kernel
def squares(data: Data, thetas: Floats, first: int, sign: float) -> Lanes:
    """The sums of squared errors of the parameter vectors from `first` on."""
    total = spread(0.0)
    for stretch in range(data.edges.size - 1):
        _lay_out(data, thetas, first, sign, stretch)
        total += _stretch_squares(data, stretch)
    return total


@entry
def all_squares(data: Data, thetas: Floats, sign: float, out: Floats) -> None:
    """Write the sum of squared errors of every parameter vector to `out`, a lane each."""
    for first in range(0, thetas.shape[0], WIDTH):
        row(out, 0)[first // WIDTH] = squares(data, thetas, first, sign)


@kernel
def differences(
    data: Data, thetas: Floats, first: int, sign: float, held: Floats, others: Lanes, out: Row
) -> Lanes:
    """Write the errors of `thetas[first]` to lane 0, and how the next vectors' differ to `others`.

    `held` has that vector's nuisances, [stretch, row]. What a change in them would make up for is
    taken out of the differences; the result is what their products with the errors lose by that.
    """
    u, y, weights, effects = data.padded_u, data.y, data.weights, data.effects
    f, lost = row(data.filters, 0), spread(0.0)
    for stretch in range(data.edges.size - 1):
        _lay_out(data, thetas, first, sign, stretch)
        start, stop = max(data.edges[stretch], 0), data.edges[stretch + 1]
        b0, b1, b2, p1, p2, back = f[_B0], f[_B1], f[_B2], f[_P1], f[_P2], -f[_WHOLE]
        c1, c2, d1, d2, d3 = f[_C1], f[_C2], f[_D1], f[_D2], f[_D3]
        level, push, mixed = held[stretch, _LEVEL], held[stretch, _START], some(back != back[0])
        u1 = u2 = minor = major = v1 = v2 = v3 = e1 = e2 = dl = ds = spread(0.0)
        l1 = l2 = s1 = s2 = lagged = 0.0
        step, shift = 1.0, stop + int(back[0])
        for i in range(start, stop):
            u0 = gather(u, back, stop + i) if mixed else spread(u[max(shift, 0) + i])
            minor = b0 * u0 + b1 * u1 + b2 * u2 + p2 * minor
            major = minor + push + p1 * major
            v0 = (y[i] - level) - major
            e0 = v0 + d1 * v1 + d2 * v2 + d3 * v3 - c2 * e2 - c1 * e1
            lagged = step + p1[0] * lagged
            l0, s0 = step - c2[0] * l2 - c1[0] * l1, lagged - c2[0] * s2 - c1[0] * s1
            change, of_level, of_start = e0 - others * e0[0], l0, s0
            if weights[i] != 1 or i < start + 3:
                change, of_level, of_start = weights[i] * change, weights[i] * l0, weights[i] * s0
                step += data.filters[_D1 + i - start, 0] if i < start + 3 else 0.0
            out[i], effects[i, 0], effects[i, 1] = change, of_level, of_start
            dl, ds = dl + change * of_level, ds + change * of_start
            u2, u1, v3, v2, v1, e2, e1, l2, l1, s2, s1 = u1, u0, v2, v1, v0, e1, e0, l1, l0, s1, s0
        ll, ls = held[stretch, _LL], held[stretch, _LS]
        by_start = others * (ds - ls / ll * dl) / held[stretch, _SS]
        by_level = (others * dl - ls * by_start) / ll
        lost += by_level * dl[0] + by_start * ds[0]
        for i in range(start, stop):
            out[i] = out[i] - by_level * effects[i, 0] - by_start * effects[i, 1]
    return lost
