"""This package reads the files that users bring: historian exports, models and settings.

`export.read_loops` takes an export through these steps, in order:

1. `formats` opens it, and `delimited` or `binary` gives its `rows`.
2. `header` and `preamble`, or a reader of `traces`, make a `table` of them.
3. `time_columns` and `layout` find its signals. `joining` gathers those of several files.
4. `mapping` and `further` group the signals into loops by their `names`.
5. `assemble` makes each loop's recording, with `stamps`, `values`, `grid`, `on_change` and `align`.
"""
