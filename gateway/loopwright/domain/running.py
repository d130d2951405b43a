"""Reads the value of a `running` tag or column, which says whether the process is in service."""

import math
import re

from loopwright.domain.controller import plain_mode
from loopwright.domain.thresholds import LARGEST_VALUE

_RUNNING = "on run running started active inservice online enabled yes ein betrieb marche wahr vrai"
_STOPPED = (
    "off stop stopped notrunning inactive outofservice shutdown standby idle trip tripped "
    "disabled no aus arrêt falsch faux"
)
_STATES = dict.fromkeys(_RUNNING.split(), 1.0) | dict.fromkeys(_STOPPED.split(), 0.0)
KNOWN_STATES = "true or false, a number with 0 for stopped, ON or OFF, or RUNNING or STOPPED"


def running_state(value: object) -> float:
    """1 in service, 0 out of it, and NaN if the value does not say.

    Any number but 0 is in service, as some systems write true as -1 or 255.
    """
    plain = plain_mode(value)
    if isinstance(plain, str):
        return _STATES.get(re.sub(r"[\s_-]", "", plain), math.nan)
    return float(plain != 0) if plain is not None and abs(plain) < LARGEST_VALUE else math.nan
