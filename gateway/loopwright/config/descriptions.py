"""What an editor shows for a key, by the name of its table's class.

A key that has `Field(description=...)`, as a plugin's may, needs no entry.
"""

_LINK = {
    "endpoint": "opc.tcp://host:port",
    "security": '"none" neither verifies the peer nor encrypts, and is warned of.',
    "password_env": "The name of the environment variable that holds the password.",
    "password_file": "A file whose first line is the password.",
}
_GAIN = "In the controller's own form and units; see [loops.controller]."
_SPAN = "The top of the scale less the bottom. Needed for a gain in percent or a band."
_WEIGHT = "The setpoint's share in this term: 1 is on error, 0 on measurement."

DESCRIPTIONS = {
    "ConfigFile": {
        "state_dir": "The folder for the database and the certificates.",
        "connections": "Where tags are read, each under a name of your choice.",
        "outputs": "Where results are shown, each under a name of your choice.",
        "console": "The web console. Without this table there is no web server.",
        "heartbeat": "Seconds between heartbeats.",
        "templates": "Keys that loops share. Their text may hold placeholders, such as {tag}.",
        "loops": "One entry a loop.",
        "loop_lists": "CSV files with a row a loop.",
    },
    "WorkerSettings": {
        "count": "Processes that assess on this machine.",
        "deadline": "Seconds after which an assessment is abandoned.",
        "scheduler": "tls://host:port or tcp://host:port of a Dask scheduler that you trust.",
        "ca_file": "The authority that signs the cluster's certificates, and no others.",
    },
    "ListSettings": {
        "file": "A CSV file. Each column is a loop's key, such as tags.pv, or a placeholder.",
        "template": "For the rows that name none.",
        "ignore": "Columns that are not for Loopwright.",
        "encoding": "Such as cp1250, where the file does not say and the guess is wrong.",
        "decimal": "The decimal mark, where the numbers leave it open.",
    },
    "LoopSettings": {
        "template": "The template that supplies the keys that are not given here.",
        "vars": "Values for the template's placeholders.",
        "without": 'Keys of the template that do not apply here, such as "tags.mode".',
        "connection": "The name of a table under [connections].",
        "sample_time": "Seconds between samples. The k-gains refer to it.",
        "window": "Seconds of data that an assessment looks at; 5,000 samples by default.",
        "interval": "Seconds between assessments.",
        "max_silence": "Without a new pv for this many seconds, data count as lost.",
        "clock": '"arrival" ignores the source\'s time stamps.',
        "model": "A model file. Without one, a model is identified from the data.",
        "threshold": "The attainable index below which the loop is degraded.",
        "importance": "Scales the loop's place in the console's ranking.",
        "write_back": "Allows gains to be written once an operator has approved them.",
        "result_tags": "Addresses in the control system to which results are written.",
        "no_value": "Written to a result tag that has no value, in place of NaN.",
    },
    "Tags": {
        "pv": "The measurement.",
        "sp": "The setpoint.",
        "op": "The output; in a cascade, the inner controller's.",
        "mode": "The actual mode, not the target.",
        "inner_pv": "The inner measurement. It makes the loop a cascade.",
        **dict.fromkeys(("proportional", "integral", "derivative"), _GAIN),
    },
    "ControllerSettings": {
        "preset": "Fills in a vendor's form and units. A key that you give wins.",
        "gain_unit": '"percent" is %/% of the spans, and "band" is 100 over that.',
        **dict.fromkeys(("pv_span", "op_span"), _SPAN),
        **dict.fromkeys(("p_weight", "d_weight"), _WEIGHT),
        "action": '"sp-pv" if the output falls when the measurement rises, else "pv-sp".',
        "scan": "The controller's own period in seconds.",
        "op_limits": "[lowest, highest], where the output saturates.",
        "auto_modes": "The mode tag's values in which the loop is assessed.",
    },
    "TuningSettings": {
        "weight": "From 0, setpoint following, to 1, least variance.",
        "max_ms": "The limit on peak sensitivity.",
        "derivative": "false tunes PI only.",
    },
    "SourceSettings": {
        **_LINK,
        "sampling_interval": "Seconds. On a server that polls its devices, the controllers' scan.",
    },
    "OutputSettings": {
        **_LINK,
        "accept_commands": "Whoever may publish to the command topics may then approve gains.",
    },
}
