"""The Tennessee Eastman plant in its base case, under Ricker's decentralised control.

The process is the C kernel of `tep-studio`, called directly because its Python layers take far
longer than the kernel does. The loops and their gains are those of N. L. Ricker, "Decentralized
control of the Tennessee Eastman Challenge Process", J. Process Control 6 (1996), as that package
lists them. As in that package, the loop on the product's composition and the overrides are off.
"""

import ctypes
import importlib.util
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np

INSTALL = (
    "This benchmark needs tep-studio, and a C compiler to build it. Run\n"
    "    pip install --no-deps --target FOLDER tep-studio==0.2.0\n"
    "and add FOLDER to PYTHONPATH."
)
HOUR = 3600
SCAN = 1.8  # seconds, of the controllers and of Euler's steps
_ANALYSER = 200  # scans between the reactor feed's analyses
# Noise and disturbances draw from separate generators, and a disturbance may be partly on.
_FLAGS = 0x20 | 0x80
DISTURBANCES = {8: 0.2, 13: 0.1} | dict.fromkeys((9, 10, 11, 12, 23, 24, 25, 26, 27, 28), 1)
"""The random disturbances that are on, by IDV number, and their share of the full size."""


class Loop(NamedTuple):
    """`kc` is in the output's units for one of the measurement's, and `ti` in seconds."""

    measurement: int  # counted from 0
    kc: float
    ti: float
    start: float
    low: float = 0.0
    high: float = 100.0


# A ratio's upper limit is ours: about what its valve passes when wide open, at the base rate.
LOOPS = {
    "production": Loop(16, 3.2, 7200, 0.0, -30, 30),
    "reactor-level": Loop(7, 0.8, 3600, 80.1, 0, 120),
    "separator-level": Loop(11, -1e-3, 12_000, 0.2516, 0, 0.66),
    "stripper-level": Loop(14, -2e-4, 12_000, 0.2295, 0, 0.5),
    "reactor-pressure": Loop(6, -1e-4, 1200, 0.00337, 0, 0.0085),
    "reactor-temperature": Loop(8, -8.0, 450, 41.106),
    "separator-temperature": Loop(10, -4.0, 900, 18.114),
    "a-feed": Loop(0, 0.01, 0.06, 24.644),
    "d-feed": Loop(1, 1.6e-6, 0.06, 63.053),
    "e-feed": Loop(2, 1.8e-6, 0.06, 53.98),
    "c-feed": Loop(3, 0.003, 0.06, 61.302),
    "purge": Loop(9, 0.01, 0.06, 40.064),
    "separator-flow": Loop(13, 4e-4, 0.06, 38.1),
    "stripper-flow": Loop(16, 4e-4, 0.06, 46.534),
}
_MASTERS = 5  # the first loops, which move no valve themselves
_VALVES = (9, 10, 2, 0, 1, 3, 5, 6, 7)  # of the others
_SETPOINTS = (22.949, 75.0, 50.0, 50.0, 2705.0, 120.4)  # of the first loops, in the base case
_FEED_RATIOS = (0.00251, 36.64, 45.09, 0.0935)
_A_SHARE, _A_AND_C = 54.95, 58.57  # mol %: A of A and C, and both of the reactor's feed


class Shutdown(Exception):
    """The plant tripped."""


def kernel_path():
    """The compiled kernel, or None. The package is not imported, so it needs no dependencies."""
    spec = importlib.util.find_spec("tep_studio")
    folders = spec.submodule_search_locations if spec else ()
    return next((p for f in folders for p in Path(f).glob("simulation/_tep_native*.so")), None)


@cache
def _kernel():
    kernel = ctypes.CDLL(str(kernel_path()))
    address, number, flag = ctypes.c_void_p, ctypes.c_double, ctypes.c_int
    for name, result, arguments in (
        ("create", address, ()),
        ("destroy", None, (address,)),
        ("model_size", ctypes.c_size_t, ()),
        ("reset", flag, (address, address, flag, number, flag, number)),
        ("set_inputs", None, (address,) * 3),
        ("derivatives", flag, (address, number, address, address)),
        ("outputs", flag, (address, number, *(address,) * 6)),
        ("shutdown_code", number, (address,)),
    ):
        function = getattr(kernel, f"tep_{name}")
        function.restype, function.argtypes = result, arguments
    return kernel


@numba.njit
def _run(set_inputs, derivatives, outputs, tripped, plant, state, idv, table, watched, offsets):
    rows = np.empty((4, offsets.size))
    seen, spare, slopes, valves = np.zeros(41), np.zeros(96), np.zeros(50), state[38:].copy()
    op, errors, sp = table[:, 3].copy(), np.zeros(len(table)), np.zeros(len(table))
    ratios, last_share, last_both = np.array(_FEED_RATIOS), 0.0, 0.0
    for now in range(offsets.size):
        hours, unused = now * SCAN / HOUR, spare.ctypes.data
        outputs(plant, hours, state.ctypes.data, seen.ctypes.data, unused, unused, unused, unused)
        if tripped(plant):
            return rows[:, :now]
        if now % _ANALYSER == 0:
            share = _A_SHARE - 100 * seen[22] / (seen[22] + seen[24])
            both = _A_AND_C - seen[22] - seen[24]
            more_a = 2e-4 * (share - last_share + share * 0.1)
            ratios[0] += more_a
            ratios[3] += 3e-4 * (both - last_both + both * 0.05) - more_a
            last_share, last_both = share, both
        for n in range(len(table)):
            if n < len(_SETPOINTS):
                sp[n] = _SETPOINTS[n]
            elif n == 6:
                sp[n] = op[1]
            else:  # a flow is a ratio of the production index
                ratio = ratios[n - 7] if n < 11 else op[(4, 2, 3)[n - 11]]
                sp[n] = ratio * (100 + op[0])
            sp[n] += offsets[now] * (n == watched)
            error = sp[n] - seen[int(table[n, 0])]
            move = table[n, 1] * (error - errors[n] + error * SCAN / table[n, 2])
            op[n], errors[n] = min(max(op[n] + move, table[n, 4]), table[n, 5]), error
            if n >= _MASTERS:
                valves[_VALVES[n - _MASTERS]] = op[n]
        rows[0, now], rows[2, now], rows[3, now] = sp[watched], op[watched], 100 + op[0]
        rows[1, now] = seen[int(table[watched, 0])]
        set_inputs(plant, valves.ctypes.data, idv.ctypes.data)
        derivatives(plant, hours, state.ctypes.data, slopes.ctypes.data)
        for n in range(state.size):
            state[n] += slopes[n] * (SCAN / HOUR)
    return rows


def run_plant(name, gains, seed, offsets):
    """One loop's setpoint, measurement and output at every scan, and the production index.

    Its `gains` are kc and ti. `offsets` are added to its setpoint, and set the length of the run.
    A seed fixes the noise and the disturbances, whatever the loops do.
    """
    loops = LOOPS | {name: LOOPS[name]._replace(kc=gains[0], ti=gains[1])}
    idv = np.array([DISTURBANCES.get(number, 0) for number in range(1, 29)], float)
    kernel = _kernel()
    plant = kernel.tep_create()
    try:
        # The kernel's generator is multiplicative modulo 2 ** 32, so it needs an odd seed.
        kernel.tep_reset(
            plant, None, 0, int(np.random.default_rng(seed).integers(2**31)) | 1, 1, _FLAGS
        )
        # No function returns the base case's state, which lies just behind the model.
        state = np.array((ctypes.c_double * 50).from_address(plant + kernel.tep_model_size()))
        calls = kernel.tep_set_inputs, kernel.tep_derivatives, kernel.tep_outputs
        table, watched = np.array(list(loops.values()), float), list(loops).index(name)
        rows = _run(*calls, kernel.tep_shutdown_code, plant, state, idv, table, watched, offsets)
    finally:
        kernel.tep_destroy(plant)
    if rows.shape[1] < offsets.size:
        raise Shutdown(f"the plant tripped after {rows.shape[1] * SCAN / HOUR:.1f} h")
    return rows
