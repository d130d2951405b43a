"""How often the source of a spreading oscillation is named, and what comparing loops costs.

    python -m tests.benchmarks.sources --units 64 --seed 1 [--loops 2000]

Each unit has one cause, four victims and two bystanders. With `--loops`, the units' signatures are
repeated, reversed and stretched to make a plant of that size, in which every loop oscillates. Exits
with 1 if that takes more than 20 s of processor time for 2,000 loops.
"""

import argparse
import itertools
import pickle
import sys
import time
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from loopwright.assessment.pipeline import assess_loop
from loopwright.workers.tasks import compare
from tests.benchmarks.shaken_unit import CAUSES, START, compared, make_unit

SECONDS_A_LOOP = 0.01
_COLUMNS = (
    "units",
    "right",
    "suspected",
    "blamed",
    "victims",
    "linked",
    "mislinked",
    "chained",
    "via",
)


def score(unit, results):
    """`right` is a source named, or "outside" said; `suspected` is the truth among a few."""
    source = next(iter(unit.sources.values()))
    named = {result.cycle_source for result in results.values()} - {None}
    spreads = {name: result.spread for name, result in results.items() if result.spread}
    answers = {each.answer for each in spreads.values()}
    suspects = {name for each in spreads.values() for name in each.suspects}
    right = named == {source} if source else answers == {"outside"}
    return Counter(
        units=1,
        right=right,
        suspected=answers == {"suspects"} and (source in suspects if source else len(suspects) < 2),
        blamed=bool(named - {source}),
        victims=len(unit.sources) - bool(source),
        linked=len(spreads.keys() & unit.sources.keys() - {source}),
        mislinked=len(spreads.keys() - unit.sources.keys()),
        chained=len(unit.parents),
        via=sum(name in spreads and spreads[name].via == via for name, via in unit.parents.items()),
    )


def plant_of(units, loops, *, one_group=False):
    """Packed signatures. Each copy of a unit has another period, unless all are `one_group`."""
    rng, made = np.random.default_rng(0), []
    for copy, signatures in enumerate(itertools.cycle(units[:1] if one_group else units)):
        stretch, way = (1.0, 1) if one_group else (rng.uniform(0.7, 1.4), rng.choice([-1, 1]))

        def moved(trace, stretch=stretch, way=way):
            noise = rng.normal(0, 0.02, trace.values.size)
            values = (trace.values[::way] + noise).astype(np.float16)
            start = START + (trace.start - START) * stretch
            return replace(trace, start=start, step=trace.step * stretch, values=values)

        for each in signatures:
            swings = tuple(
                replace(
                    swing,
                    period=swing.period * stretch,
                    **{r: moved(t) for r in ("pv", "op", "sp") if (t := getattr(swing, r))},
                )
                for swing in each.swings
            )
            names = {"loop": f"{each.loop}-{copy}", "sample_time": each.sample_time * stretch}
            made.append(pickle.dumps(replace(each, swings=swings, **names)))
        if len(made) >= loops:
            break
    return made[:loops]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--units", type=int, default=64)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--loops", type=int, default=0)
    options = parser.parse_args(arguments)
    counts, signatures, met = defaultdict(Counter), [], True
    for number, cause in zip(range(options.units), itertools.cycle(CAUSES)):
        unit = make_unit(np.random.default_rng([options.seed, number]), [cause], bystanders=2)
        outcomes = [assess_loop(job) for job in unit.jobs]
        counts[cause].update(score(unit, compared(outcomes)[1]))
        signatures.append([each.signature for each in outcomes if each.signature])
    print(f"{'cause':18}", *(f"{column:>9}" for column in _COLUMNS))
    for cause, count in counts.items():
        print(f"{cause:18}", *(f"{count[column]:9}" for column in _COLUMNS))
    for loops, one_group in itertools.product((options.loops // 2, options.loops), (False, True)):
        if loops:
            packed, began = plant_of(signatures, loops, one_group=one_group), time.process_time()
            groups = compare(packed, frozenset())
            took, size = time.process_time() - began, sum(map(len, packed)) / loops / 1000
            print(f"{loops} loops in {len(groups)} groups: {took:.1f} s, {size:.0f} kB a loop")
            met &= took < SECONDS_A_LOOP * loops
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
