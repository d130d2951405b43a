"""Reads a controller's keys from the values of a vendor's block, and says what stays in doubt.

Members are spelt as `names.key` gives them. docs/controllers.md names the sources.
"""

import re
from collections.abc import Container
from dataclasses import dataclass, field
from itertools import chain

from loopwright.discovery.blocks import Members
from loopwright.domain.doubts import Doubt

PV_RANGE = "pveurange"
# An integral time in milliseconds is never below this. Judgement: 0.2 s is quicker than any
# process loop, and one in seconds is seldom longer.
_LEAST_MILLISECONDS = 200
_LEAST_LAG = 10  # the same for a filter's time
_MOST_SECONDS = 5000  # an integral time above this is likelier in milliseconds
_ENDS = (("high", "low"), ("hi", "lo"), ("max", "min"))
NORM_MEMBERS = tuple(f"norm{of}{end}" for of in ("pv", "mv") for end in ("", *chain(*_ENDS)))
_NO_SMOOTHING_TIME = "its derivative is smoothed, by a filter whose time is not known: give it"
_ACTION = re.compile(r"\b([PID]{1,3}) (?:action )?on (error|PV)", re.IGNORECASE)


@dataclass
class Described:
    """What a block's values say. A key is None where the server does not give it."""

    keys: dict[str, object] = field(default_factory=dict)
    doubts: list[tuple[Doubt, str]] = field(default_factory=list)
    unusable: str = ""
    """Why the gains make no PID law, if they do not."""

    def doubt(self, code: Doubt, why: str, when: object = True) -> None:
        """Note a doubt, if `when` holds."""
        if when:
            self.doubts.append((code, why))


def _by_bit(block: Members, name: str, if_clear: object, if_set: object) -> object:
    bit = block.number(name)
    return None if bit is None else if_set if bit else if_clear


def _in_percent(block: Members, pv_span: float | None, op_span: float | None) -> Described:
    """The spans of a gain in percent. Where the block hides them, the likeliest stand in."""
    ranged = block.number(PV_RANGE)
    found = Described({"pv_span": pv_span or ranged, "op_span": op_span or 100.0})
    why = "pv_span is the range of the pv tag; the controller's own scale may differ"
    found.doubt("spans", why, ranged and not pv_span)
    found.doubt("spans", "the output's scale is not shown, so op_span is a guess", not op_span)
    return found


def _seconds(block: Members, name: str, unit: float) -> float | None:
    time = block.number(name)
    return time and float(f"{time * unit:.7g}")


def _inverse(block: Members, name: str) -> float | None:
    divisor = block.number(name)
    return float(f"{1 / divisor:.7g}") if divisor else None


def _iec_times(block: Members, integral: str, lag: str = "", scan: str = "") -> Described:
    """The units of times of the type TIME, which a gateway may have turned into seconds."""
    found, unit = Described(), 1e-3
    time, cycle = block.number(integral) or 0, block.number(scan) or 0
    # A TIME is a whole number of milliseconds.
    if 0 < time < max(_LEAST_MILLISECONDS, cycle) or (0 < cycle < 1 and time < _MOST_SECONDS):
        found.keys |= {"integral_unit": "seconds", "derivative_unit": "seconds"}
        found.doubt("form", "the times are too short for milliseconds, and are taken as seconds")
        unit = 1.0
    elif 0 < cycle < 1 or 0 < (block.number(lag) or 0) < _LEAST_LAG:
        found.doubt("form", "the cycle or the filter is so short that the times may be in seconds")
    found.keys |= {"filter_time": _seconds(block, lag, unit), "scan": _seconds(block, scan, unit)}
    return found


def compact(*names: str) -> tuple[str, ...]:
    """Members of PID_Compact's Retain.CtrlParams, whose path a gateway may have shortened."""
    return tuple(at + name for name in names for at in ("retainctrlparams", "ctrlparams", ""))


def pid_compact(block: Members) -> Described:
    """Siemens PID_Compact."""
    found = Described(
        {
            "filter_ratio": block.number(*compact("tdfiltratio")),
            "p_weight": block.number(*compact("pweighting")),
            "d_weight": block.number(*compact("dweighting")),
            "scan": block.number(*compact("cycle")),
            "op_limits": block.limits("configoutputlowerlimit", "configoutputupperlimit"),
        }
    )
    why = "the gains are not under Retain.CtrlParams, so they may not be the active ones"
    found.doubt("gains", why, "retainctrlparamsgain" not in block)
    return found


def cont_c(block: Members) -> Described:
    """Siemens FB41. Its output is limited first, and then scaled by LMN_FAC and LMN_OFF."""
    found = _iec_times(block, "ti", "tmlag", "cycle")
    factor, offset = block.number("lmnfac"), block.number("lmnoff") or 0.0
    factor = 1.0 if factor is None else factor
    if factor <= 0:
        found.unusable = f"LMN_FAC is {factor:g}"
    elif factor != 1:
        found.keys["proportional_scale"] = factor
    if limits := block.limits("lmnllm", "lmnhlm"):
        found.keys["op_limits"] = [float(f"{end * factor + offset:.7g}") for end in limits]
    why = "I_SEL or D_SEL is not shown, so a term may be off although it has a time"
    found.doubt("structure", why, "isel" not in block or "dsel" not in block)
    found.doubt("structure", "TM_LAG is not shown: give it as filter_time", "tmlag" not in block)
    return found


def pidconl(block: Members) -> Described:
    """Siemens PCS 7 PIDConL."""
    pv, mv = (
        next(filter(None, (block.span(name + high, name + low) for high, low in _ENDS)), None)
        for name in ("normpv", "normmv")
    )
    widths = block.number("normpv"), block.number("normmv")
    found = _in_percent(block, pv or widths[0], mv or widths[1])
    found.doubt("spans", "NormPV or NormMV is one number, which is taken for the span", any(widths))
    found.keys |= {
        "filter_ratio": _inverse(block, "diffgain"),
        "p_weight": block.number("propfacsp"),
        "d_weight": _by_bit(block, "difftofbk", 1, 0),
        "scan": block.number("sampletime"),
        "op_limits": block.limits("mvlolim", "mvhilim"),
    }
    return found


def rockwell_pid(block: Members) -> Described:
    """Rockwell's PID instruction."""
    found = _in_percent(block, block.span("maxs", "mins"), 100.0)
    found.keys |= {
        "preset": _by_bit(block, "pe", "rockwell_pid_independent", "rockwell_pid_dependent"),
        "d_weight": _by_bit(block, "doe", 0, 1),
        "scan": block.number("upd"),
        "op_limits": block.limits("mino", "maxo"),
    }
    found.doubt("structure", _NO_SMOOTHING_TIME, block.number("kd") and not block.number("ndf"))
    why = "SWM and MO each mean manual, and only one of them is shown"
    found.doubt("mode", why, ("swm" in block) != ("mo" in block))
    return found


def rockwell_pide(block: Members) -> Described:
    """Rockwell's PIDE instruction."""
    in_percent = "cv" in block
    op_span = 100.0 if in_percent else block.span("cveumax", "cveumin")
    found = _in_percent(block, block.span("pveumax", "pveumin"), op_span)
    presets = ("rockwell_pide_independent", "rockwell_pide_dependent")
    found.keys |= {
        "preset": _by_bit(block, "dependindepend", *presets),
        "p_weight": _by_bit(block, "pveproportional", 1, 0),
        "d_weight": _by_bit(block, "pvederivative", 1, 0),
        "op_limits": block.limits("cvllimit", "cvhlimit") if in_percent else None,
    }
    smoothed = block.number("dgain") and block.number("dsmoothing")
    found.doubt("structure", _NO_SMOOTHING_TIME, smoothed)
    why = "Auto and CasRat each mean automatic, and they are not both shown"
    found.doubt("mode", why, "auto" not in block or "casrat" not in block)
    return found


def plantpax(block: Members) -> Described:
    """PlantPAx P_PIDE, and the newer PPID, which has setpoint weights in place of bits."""
    span = block.span("valpveumax", "valpveumin") or block.span("cfgpveumax", "cfgpveumin")
    found = _in_percent(block, span, 100.0)
    form = block.first("cfgdepend", "cfgdependent") or ""
    found.keys |= {
        "preset": _by_bit(block, form, "plantpax_independent", "plantpax_dependent"),
        "action": _by_bit(block, "cfgctrlaction", "sp-pv", "pv-sp"),
        "p_weight": _by_bit(block, "cfgpropspact", 1, 0),
        "d_weight": _by_bit(block, "cfgderivspact", 1, 0),
        "scan": block.number("valactexect"),
        "op_limits": block.limits("cfgmincv", "cfgmaxcv"),
    }
    if block.first("cfgpspweight", "cfgdspweight"):
        found.keys["p_weight"] = block.number("cfgpspweight")
        found.keys["d_weight"] = block.number("cfgdspweight")
        found.doubt("form", "taken for a PPID, whose units are assumed to be those of P_PIDE")
    smoothed = block.number("cfgdgain") and block.number("cfgderivsmooth")
    found.doubt("structure", _NO_SMOOTHING_TIME, smoothed)
    why = "Sts_Auto and Sts_Casc each mean automatic, and they are not both shown"
    found.doubt("mode", why, "stsauto" not in block or "stscasc" not in block)
    return found


def deltav(block: Members) -> Described:
    """DeltaV's PID, or a Fieldbus block with the same members."""
    spans = block.span("pvscaleeu100", "pvscaleeu0"), block.span("outscaleeu100", "outscaleeu0")
    found, form = _in_percent(block, *spans), block.label("form")
    if form in ("standard", "series"):
        found.keys["preset"] = f"deltav_{form}"
    else:
        found.doubt("form", "FORM is not shown as text, so DeltaV's standard form is a guess")
    found.keys |= {
        "filter_ratio": block.number("alpha"),
        "op_limits": block.limits("outlolim", "outhilim"),
    }
    # STRUCTURE reads as "PI action on error, D action on PV".
    acts_on = {
        term: float(signal == "error")
        for terms, signal in _ACTION.findall(block.label("structure"))
        for term in terms
    }
    if not acts_on:
        why = "STRUCTURE is not understood: set p_weight and d_weight to match it"
        found.doubt("structure", why, "structure" in block)
    elif acts_on.keys() == set("pid"):
        found.keys |= {"p_weight": acts_on["p"], "d_weight": acts_on["d"]}
    else:
        found.unusable = "STRUCTURE leaves out a term"
    return found


def is_experion(stem: str, members: Container[str]) -> bool:
    """Whether a Honeywell PID is a block such as PIDA inside a module, and no point like PID101."""
    return bool(re.search(r"(?i)[/_]PID(?:[A-Z]\d*|\d?)$", stem)) and "pidform" not in members


def experion(block: Members) -> Described:
    """Honeywell Experion."""
    found = _honeywell(block)
    found.doubt("form", "taken for Experion by its name, and the series form is a guess")
    return found


def tdc3000(block: Members) -> Described:
    """Honeywell TDC 3000."""
    found, form = _honeywell(block), block.label("pidform")
    if form.startswith("ideal"):
        found.keys["form"] = "standard"
        found.doubt("form", "PIDFORM is ideal, which is taken for the standard form")
    elif not form.startswith("interact"):
        found.doubt("form", "PIDFORM is not shown as text, so the interactive form is a guess")
    return found


def _honeywell(block: Members) -> Described:
    found = _in_percent(block, block.span("pveuhi", "pveulo"), 100.0)
    found.keys["op_limits"] = block.limits("oplolm", "ophilm")
    equation = re.sub(r"^eq(?:uation)?[\W_]*", "", block.label("ctleqn"))
    if weights := {"a": (1, 1), "b": (1, 0), "c": (0, 0)}.get(equation):
        found.keys |= {"p_weight": weights[0], "d_weight": weights[1]}
        found.doubt("structure", "d_weight is a guess from CTLEQN", equation != "b")
    elif equation:
        found.unusable = f"equation {equation.upper()} is not known to be a PID law"
    else:
        found.doubt("structure", "CTLEQN is not shown as text: set p_weight and d_weight for it")
    linear = "gainopt" not in block or block.label("gainopt").startswith("lin")
    found.doubt("structure", "GAINOPT may make the gain differ from K", not linear)
    return found


def yokogawa(block: Members) -> Described:
    """Yokogawa CENTUM."""
    found = _in_percent(block, block.span("sh", "sl"), block.span("msh", "msl"))
    found.keys["op_limits"] = block.limits("ml", "mh")
    return found


def basic_pid(block: Members) -> Described:
    """Beckhoff FB_BasicPID."""
    found = Described({"filter_time": block.number("td"), "scan": block.number("ctrlcycletime")})
    found.doubt("form", "the standard form is a guess from the names Tn and Tv")
    return found


def ctrl_pid(block: Members) -> Described:
    """Beckhoff FB_CTRL_PID."""
    found = _iec_times(block, "tn", "td", "ctrlcycletime")
    found.keys |= {
        "p_weight": _by_bit(block, "pinthefeedbackpath", 1, 0),
        "d_weight": _by_bit(block, "dinthefeedbackpath", 1, 0),
        "op_limits": block.limits("outminlimit", "outmaxlimit"),
    }
    return found


def codesys(block: Members) -> Described:
    """CODESYS Util PID and PID_FIXCYCLE."""
    found = Described({"scan": block.number("cycle"), "op_limits": block.limits("ymin", "ymax")})
    is_long = (block.number("tn") or 0) >= _MOST_SECONDS
    found.doubt("form", "TN is taken as seconds, but is so long that it may be in ms", is_long)
    why = "MANUAL is not shown, and RESET alone does not tell manual"
    found.doubt("mode", why, "reset" in block and "manual" not in block)
    return found


def pidff(block: Members) -> Described:
    """Schneider PIDFF."""
    found = _iec_times(block, "parati")
    damping = block.number("paraovsatt")
    found.keys |= {
        "filter_ratio": _inverse(block, "parakd"),
        "p_weight": None if damping is None else round(1 - damping, 7),
        "d_weight": _by_bit(block, "parapvdev", 0, 1),
    }
    found.doubt("form", "mix_par is not shown, and must be 0", "paramixpar" not in block)
    if block.number("paramixpar"):
        found.unusable = "mix_par selects the parallel structure, which has no preset"
    return found


def by_names(block: Members) -> Described:
    """A block of no known make. Beside Tv, Td is the filter's time, and tTn is of type TIME."""
    found, unit = Described(), 1.0
    if block.is_time("ti", "tn"):
        found.keys |= {"integral_unit": "milliseconds", "derivative_unit": "milliseconds"}
        unit = 1e-3
    if "tv" in block:
        found.keys["filter_time"] = _seconds(block, "td", unit)
    found.doubt("form", "the form and units are guessed from the gains' names alone")
    return found


def band_by_names(block: Members) -> Described:
    """As `by_names`, with a proportional band."""
    found, spans = by_names(block), _in_percent(block, block.span("pveumax", "pveumin"), None)
    return Described(found.keys | spans.keys, found.doubts + spans.doubts)


def k_gains(_: Members) -> Described:
    """A controller that takes k-gains."""
    return Described(doubts=[("form", "sample_time must be the controller's own period")])
