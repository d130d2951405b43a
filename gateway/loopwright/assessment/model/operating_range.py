"""How the process at the valve varies over the range of output that the loop works in.

Where the outside signal moved at several openings, the responses are compared. Beyond the openings
tested, the gain is taken to be as high as the data and the usual curves of valves allow. Openings
are in the output's units, and times in samples unless they are said to be seconds.
"""

import math
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy.ndimage import uniform_filter1d

from loopwright.assessment.model.excitation import Excitation, Piece
from loopwright.assessment.model.modelling import Modeller
from loopwright.assessment.signals.segments import Segment
from loopwright.assessment.signals.service import TEST_LEVELS
from loopwright.domain.decision import roughly
from loopwright.domain.findings import Finding
from loopwright.domain.result import Interval, LocalModel, ModelSummary
from loopwright_models.arrays import Floats
from loopwright_models.identify.candidates import Knowledge
from loopwright_models.identify.instrumental import Process
from loopwright_models.identify.response import Local, Response, local_response, response_of
from loopwright_models.plant.approximation import fopdt_approximation, ultimate

# The slope of the gain's logarithm over the whole span, before any data, has this standard error.
# Its 90 % interval then reaches that of an equal-percentage valve of rangeability 50, which is 3.9.
_SLOPE_DOUBT, _NINETY = 2.4, 1.645
# All of these are judgement.
_TURN = 1.2  # the doubt about that slope which no test removes, outside the openings tested
_MOST_FACTOR, _MOST_SLOWER = 6.0, 3.0  # by which the gain and the times are extrapolated
_ONE_OPENING, _MOST_GROUPS = 0.05, 4  # of the span; closer openings are not told apart
_PIECE = 3  # ultimate periods in which a response shows what matters
_LEAST_ERROR, _SURE_ERROR, _USELESS_ERROR = 0.04, 0.08, 0.3  # of a local gain's logarithm
_WORKED = (0.02, 0.98)  # quantiles of the slow opening
_NONLINEAR, _CERTAIN = 1.5, 3.0  # a ratio of gains worth a finding, and its standard errors
_ALIKE = 0.15  # a difference of log gains within which openings share one model
_STEADY = 1e-4  # radians a sample, at which the gain is taken for the steady one
_COPIES = 4  # of the plausible processes, which are taken to each end of the range


def _period(response: Response) -> float:
    return 2 * math.pi / ultimate(response.process)[1]


def _copies(response: Response) -> list[Process]:
    return [response.likeliest, *response.plausible.processes[:_COPIES]]


@dataclass(frozen=True)
class Survey:
    """`main` is the process at most of the openings `tested`, and `others` compare with it."""

    main: Response
    others: list[Local]
    tested: Interval
    span: float

    def worked(self, segments: list[Segment], modeller: Modeller, factor: int) -> Interval:
        """The range of the slow opening, as it would be if the loop kept to its setpoint."""
        width, process = round(_PIECE * factor * _period(self.main)), self.main.process
        gain = process.sign * abs(process.at(np.r_[_STEADY])[0])
        openings = []
        for segment in segments:
            if segment.mode == "automatic" and np.unique(segment.opening).size > TEST_LEVELS:
                error = np.nan_to_num(segment.signals[0] - segment.signals[2])
                lacking = error / gain if len(modeller.stages) == 1 else 0.0
                slow = uniform_filter1d(segment.opening + lacking, min(width, segment.size))
                openings.append(slow)
        if not openings:
            return self.tested
        limits = modeller.at_valve.output_limits or (-math.inf, math.inf)
        low, high = np.clip(np.quantile(np.concatenate(openings), _WORKED), *limits)
        return min(float(low), self.tested[0]), max(float(high), self.tested[1])

    def _trend(self) -> tuple[float, float, float, float]:
        """A line through the log gains: an opening, the value there, the slope and its error."""
        if not self.others:
            return sum(self.tested) / 2, 0.0, 0.0, _SLOPE_DOUBT / self.span
        openings, gains = np.array([each[:2] for each in self.others]).T
        weights, prior = _precisions(self.others), (self.span / _SLOPE_DOUBT) ** 2
        centre, level = np.average([openings, gains], axis=1, weights=weights).tolist()
        precision = prior + weights @ (openings - centre) ** 2
        slope = weights @ ((openings - centre) * gains) / precision
        return centre, level, float(slope), float(precision**-0.5)

    def _rise_beyond(self, distance: float, slope: float, error: float) -> float:
        """The most that the log gain may rise over this distance from the openings tested.

        A trend may turn there, as a split range does, and says little far beyond its own width.
        """
        seen = slope * distance + _NINETY * max(error, _TURN / self.span) * abs(distance)
        usual = _NINETY * _SLOPE_DOUBT * abs(distance) / self.span
        trust = min((self.tested[1] - self.tested[0]) / (abs(distance) or 1.0), 1.0) ** 2
        return max(seen, trust * seen + (1 - trust) * usual)

    def _at_less_throughput(self, lowest: float, centre: float) -> list[Process]:
        """Gain, lags and dead time may all grow as the opening shrinks, at the same slope."""
        sure = (each for each in self.others if each.own or each.error < _SURE_ERROR)
        known = next(sure, Local(centre, 0.0, 0.0))
        if not 0 < lowest < known.opening:
            return []
        factor = min(known.opening / lowest, _MOST_SLOWER)
        return [(known.own or self.main).likeliest.scaled(factor, factor)]

    def hardest(self, worked: Interval) -> list[Process]:
        """Processes that stand for the worst of the range."""
        centre, level, slope, error = self._trend()
        processes = [p for each in self.others if each.own for p in _copies(each.own)]
        for end, edge in zip(worked, self.tested, strict=True):
            rise = level + slope * (edge - centre) + _NINETY * error * abs(edge - centre)
            nearest = min(self.others, key=lambda each: abs(each.opening - end), default=None)
            rise = max(rise, nearest.log_gain) if nearest else rise
            rise += self._rise_beyond(end - edge, slope, error)
            response = self.main
            if nearest and nearest.own:
                response, rise = nearest.own, rise - nearest.log_gain
            if (factor := min(math.exp(rise), _MOST_FACTOR)) > 1:
                processes += [each.scaled(factor) for each in _copies(response)]
        return processes + self._at_less_throughput(worked[0], centre)

    def by_opening(self, sample_time: float) -> tuple[LocalModel, ...]:
        """The process at each opening tested, if there were several."""
        rows = []
        for each in self.others if len(self.others) > 1 else ():
            process = (
                each.own.likeliest
                if each.own
                else self.main.likeliest.scaled(math.exp(each.log_gain))
            )
            fopdt = fopdt_approximation(process.transfer_function(), sample_time)
            finite = math.isfinite(fopdt.gain)
            rows.append(
                LocalModel(
                    opening=each.opening,
                    gain=fopdt.gain if finite else None,
                    time_constant=fopdt.time_constant if finite else None,
                    dead_time=fopdt.dead_time,
                    slope=fopdt.slope,
                    relative_gain=math.exp(each.log_gain),
                    relative_error=each.error,
                )
            )
        return tuple(rows)


def varying_gain(model: ModelSummary | None, unit: str) -> list[Finding]:
    """The finding `nonlinear`, if the gain differs clearly between the openings tested."""
    rows = model.by_opening if model else ()
    clear = any(
        math.log(a.relative_gain / b.relative_gain)
        > max(math.log(_NONLINEAR), _CERTAIN * math.hypot(a.relative_error, b.relative_error))
        for a, b in permutations(rows, 2)
    )
    if not clear:
        return []
    integrates = any(row.gain is None for row in rows)
    sizes = [row.slope if integrates else row.gain or 0.0 for row in rows]
    table = ", ".join(
        f"{roughly(size)} at {roughly(row.opening)}{unit}"
        for size, row in zip(sizes, rows, strict=True)
    )
    detail = (
        f"The process's {'slope' if integrates else 'gain'} varies with the output: {table}. One "
        "tuning must suit the worst of these; a characteriser or a gain schedule would do better."
    )
    return [Finding(kind="nonlinear", detail=detail)]


def _precisions(locals_: list[Local]) -> Floats:
    return np.array([max(each.error, _LEAST_ERROR) ** -2 for each in locals_])


def _groups(pieces: list[Piece], span: float) -> list[list[Piece]]:
    """By opening, from low to high."""
    openings = np.array([piece.opening for piece in pieces])
    count = min(int(np.ptp(openings) / (_ONE_OPENING * span)) + 1, _MOST_GROUPS)
    places = np.digitize(openings, np.linspace(openings.min(), openings.max(), count + 1)[1:-1])
    return [[pieces[at] for at in np.flatnonzero(places == place)] for place in np.unique(places)]


def _opening(group: list[Piece]) -> float:
    return float(np.mean([piece.opening for piece in group]))


def _usual(others: list[Local]) -> list[int]:
    """Those that are like the median one."""
    gains = [each.log_gain for each in others]
    median = np.quantile(gains, 0.5, weights=_precisions(others), method="inverted_cdf")
    return [
        at
        for at, each in enumerate(others)
        if abs(each.log_gain - median) < max(_ALIKE, _CERTAIN * each.error)
    ]


def survey(
    excitation: Excitation,
    earlier: Excitation | None,
    common: Response,
    stage: int,
    knowledge: Knowledge,
    span: float,
    rng: np.random.Generator,
) -> Survey:
    """`common` is the response of the `stage` nearest the valve, fitted to all of `excitation`.

    Of what came `earlier`, before a change of plant, only other openings count.
    """
    length = max(30, round(_PIECE * _period(common)))
    groups = [(excitation, each) for each in _groups(excitation.pieces(length), span)]
    low, high = (
        _opening(groups[0][1]) - _ONE_OPENING * span,
        _opening(groups[-1][1]) + _ONE_OPENING * span,
    )
    later = len(groups)
    if earlier and (old := [p for p in earlier.pieces(length) if not low < p.opening < high]):
        groups += [(earlier, each) for each in _groups(old, span)]
    if len(groups) == 1:
        return Survey(common, [], (_opening(groups[0][1]),) * 2, span)

    def compared(main: Response) -> list[Local]:
        return [
            local_response(own.experiments(stage, group), _opening(group), main, knowledge, rng)
            for own, group in groups
        ]

    main, others = common, compared(common)
    usual = _usual(others[:later])
    precisions = _precisions(others[:later])
    if len(usual) < later and precisions[usual].sum() >= precisions.sum() / 2:
        pieces = [piece for at in usual for piece in groups[at][1]]
        own = response_of(excitation.experiments(stage, pieces), knowledge, common.process, rng)
        if own.definite and own.clear:
            main, others = own, compared(own)
    others = sorted(
        (each for each in others if each.own or each.error < _USELESS_ERROR),
        key=lambda each: each.opening,
    )
    openings = [each.opening for each in others] or [
        _opening([p for _, g in groups[:later] for p in g])
    ]
    return Survey(main, others, (min(openings), max(openings)), span)
