"""Sound physical loops, and their logs."""

import numpy as np

from loopwright.assessment.pipeline import assess_loop
from loopwright.domain.job import Job
from tests.benchmarks import physical
from tests.benchmarks.physical import Loop

FLOW = Loop("FIC-1", 1.0, 4, 1, 1, noise=0.3, load=2, load_time=100, log_step=2, window=0).tuned()
HEATER = Loop(
    "TIC-1", 1.2, 300, 30, 30, 0.03, load=3, load_time=2000, log_step=20, window=0
).tuned()
LEVEL = Loop("LIC-1", -1 / 200, 1, 6, 4, 0.2, 4, 400, log_step=10, window=0, integrates=True).tuned(
    3
)
DRUM = Loop(
    "LIC-2", -1 / 900, 1, 6, 4, 0.2, 5, 300, 20, 0, kc=1, ti=3600, integrates=True, surge=True
)


def log(loop, change=None, *, samples=3000, seed=1, tags=True):
    """`change` may alter the course before it is run."""
    course = physical.course_of(np.random.default_rng(seed), loop, samples * loop.log_step)
    if change:
        change(course)
    return physical.simulate(loop, course, tags=tags)


def judge(loop, recording=None, memory=None, **settings):
    recording = log(loop) if recording is None else recording
    return assess_loop(Job(loop.tag, recording, loop.settings(**settings), memory=memory)).result
