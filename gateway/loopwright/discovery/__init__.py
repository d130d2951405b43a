"""This package finds the PID blocks among a server's tags, and drafts a configuration for them.

`visit` connects, `search` finds the `blocks`, and `draft` makes a loop of each by its maker's entry
in `families`. `proposal` writes those in full. For a loop list, `inventory` adds names, `labels`
and the cascades of `pairing`; `listing` writes a new configuration, and `merge` adds to one.
"""
