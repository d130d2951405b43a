"""This package runs a loop's suggested setpoint test, once an operator has approved it.

A plan is a suggested test that may be approved. A run is an approved plan, from its approval until
its offset is out again. A move is one write of the bias or the setpoint.
"""
