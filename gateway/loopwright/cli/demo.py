"""`loopwright demo` runs the agent on a simulated plant."""

from typing import Annotated

import typer

from loopwright.errors import InputError

_MAX_SPEED = 3000


def demo(
    seconds: Annotated[
        float | None, typer.Option(help="End after this long. Default: at Ctrl-C.")
    ] = None,
    speed: Annotated[float, typer.Option(help="Seconds of plant time in one second.")] = 600,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="Of the results' OPC UA server. 0: any free one.")
    ] = 0,
    plant_port: Annotated[
        int, typer.Option(min=0, max=65535, help="Of the plant's OPC UA server. 0: any free one.")
    ] = 0,
    secure_port: Annotated[
        int, typer.Option(min=0, max=65535, help="Of the server for commands. 0: any free one.")
    ] = 0,
    console_port: Annotated[
        int, typer.Option(min=0, max=65535, help="Of the web console. 0: any free one.")
    ] = 0,
    loop: Annotated[
        list[str] | None, typer.Option(help="Only this loop, such as TIC-101. May be repeated.")
    ] = None,
) -> None:
    """Watch the agent assess, test and retune a simulated plant over OPC UA."""
    if seconds is not None and not 0 < seconds < 1e9:
        raise InputError("--seconds must be a finite number above 0")
    if not 1 <= speed <= _MAX_SPEED:
        raise InputError(f"--speed must be from 1 to {_MAX_SPEED}")
    from loopwright.demo.plant import Plant
    from loopwright.demo.session import run_demo
    from loopwright.demo.units import UNITS

    names = [unit.name for unit in UNITS]
    if not set(loop or ()) <= set(names):
        raise InputError(f"--loop must be one of {', '.join(names)}")
    units = [unit for unit in UNITS if unit.name in (loop or names)]
    run_demo(Plant(speed, units), seconds, port, plant_port, secure_port, console_port)
