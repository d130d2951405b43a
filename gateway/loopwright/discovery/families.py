"""Lists the families of PID blocks that discovery knows, such as Siemens' or Rockwell's.

A family gives the names of a block's members, and the function that reads the controller's form
and units from their values. Names are spelt as `names.key` gives them, the likeliest first.
"""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from loopwright.discovery import vendors
from loopwright.discovery.blocks import LABEL_LISTS, Members
from loopwright.discovery.vendors import PV_RANGE, Described
from loopwright.domain.recording import OWN_FORM_ROLES
from loopwright.files.names import spellings

Names = tuple[str, ...]
Keys = Mapping[str, object]


def _names(text: str, *more: str) -> Names:
    return tuple(dict.fromkeys((*text.split(), *more)))


SIGNALS = {
    "sp": _names("spwrk", *spellings("sp")),
    "pv": (*spellings("pv"), "actualvalue", "input"),
    "op": spellings("op"),
}
INNER = {"inner_sp": "innersp", "inner_pv": "innerpv", "op": "innerop", "inner_mode": "innermode"}
ACTUAL_MODES = _names("modeactual modeblkactual actualmode actmode modeact modests modestatus")
ACTUAL_BITS = _names("autact stsauto inauto isauto manact stsman inmanual")
PLAIN_MODES = spellings("mode")
_USUAL_AUTO_BITS = _names("autact stsauto inauto isauto auto automode")
AUTO_BITS = (*_USUAL_AUTO_BITS, "manauto")  # in other blocks than PIDFF it may mean the opposite
CASCADE_BITS = _names("casrat stscasc")  # a plain "Cascade" may stay set in manual
_USUAL_MANUAL_BITS = _names(
    "manact stsman inmanual manon manual manualmode manmode manctl man swm mo"
)
MANUAL_BITS = (*_USUAL_MANUAL_BITS, "reset")  # CODESYS's RESET holds the output too
_MODES = _names(
    "", *ACTUAL_MODES, *PLAIN_MODES, *_USUAL_AUTO_BITS, *CASCADE_BITS, *_USUAL_MANUAL_BITS
)
SWITCHES = {
    "proportional": _names("psel propsel"),
    "integral": _names("isel intsel"),
    "derivative": _names("dsel diffsel"),
}
TARGET_MODES = _names(
    "modetarget modeblktarget targetmode modecmd moderequest modereq modenormal modeblknormal "
    "normmode autocmd autoreq progautoreq operautoreq"
)
STAGED_GAINS = _names("ctrlparamsbackupgain")
DEAD_BANDS = _names("deadband deadbw zcdeadband retainctrlparamsdeadzone deadzone db")
_OPTIONS = _names("form structure pidform ctleqn gainopt")
VALVE_BLOCK = _names("readback ioout")
UNITS = {
    "pv": _names("pvengineeringunits pvscaleunits"),
    "op": _names("opengineeringunits outengineeringunits outscaleunits"),
}


@dataclass(frozen=True)
class Family:
    """A kind of PID block, which becomes a template.

    `shared` are the template's controller keys, and `settle` is what the engineer must check.
    """

    template: str
    label: str
    marks: tuple[Names, ...]
    """A block is of this kind if it has a name of each of these groups."""
    gains: Mapping[str, Names] = field(default_factory=dict)
    shared: Keys = field(default_factory=dict)
    settle: str = ""
    signals: Mapping[str, Names] = field(default_factory=lambda: SIGNALS)
    modes: Names = _MODES
    actual_modes: Names = (*ACTUAL_MODES, *ACTUAL_BITS)
    """Those of `modes` that are known to say what the controller does, not what it was told."""
    targets: Names = TARGET_MODES
    has_known_codes: bool = False
    """Whether its preset knows the modes by number."""
    own: Callable[[Members], Described] = lambda _: Described()
    """Gives one loop's controller keys from its block's values."""
    reads: Names = ()
    """The further members that `own` reads of a vendor's block."""
    fits: Callable[[str, Container[str]], bool] = lambda _stem, _members: True
    """What a block's stem and members must show beside the marks."""

    @property
    def is_vendors(self) -> bool:
        """Whether it is one maker's block, whose members have fixed meanings."""
        return bool(self.reads)

    @property
    def numbers(self) -> Names:
        """Those of `reads` that must hold a number."""
        return tuple(name for name in self.reads if name not in (*_OPTIONS, "normpv", "normmv"))

    def names(self) -> set[str]:
        """Every member name that the family uses."""
        groups = (*self.marks, *self.gains.values(), *self.signals.values(), self.reads)
        return {name for group in (*groups, self.modes, self.targets) for name in group}


def _gains(proportional: str, integral: str, derivative: str) -> dict[str, Names]:
    return dict(zip(OWN_FORM_ROLES, map(_names, (proportional, integral, derivative)), strict=True))


def _only(modes: str) -> dict[str, Any]:
    """The arguments of a family whose actual mode is in these members, and in no others."""
    return {"modes": _names(modes), "actual_modes": _names(modes)}


def _signals(sp: str, pv: str, op: str) -> dict[str, Names]:
    return {"sp": _names(sp), "pv": _names(pv), "op": _names(op)}


_BY_NAMES = "The form and units are guessed from the gains' names alone: compare with the manual."
_WITH_MODE = (*ACTUAL_MODES, *ACTUAL_BITS, "mode")
_COMPACT_MARKS = _names(
    "retainctrlparamsgain ctrlparamsgain ctrlparamsbackupgain sretrctrlgain tdfiltratio "
    "scaledinput inputper"
)
_HONEYWELL = Family(
    "honeywell",
    "Honeywell PID",
    (("k",), ("t1",)),
    _gains("k", "t1", "t2"),
    {"preset": "honeywell_tdc3000"},
    "CTLEQN gives each loop's p_weight and d_weight. On Experion, set the preset "
    "honeywell_experion and the form.",
    actual_modes=_WITH_MODE,
    own=vendors.tdc3000,
    reads=_names("pveuhi pveulo oplolm ophilm pidform ctleqn gainopt"),
)
_BECKHOFF = (("setpointvalue",), ("actualvalue",))
_PROPORTIONAL = "kp gain pgain proportional proportionalgain propgain kc p k"
_BAND = "pb xp propband proportionalband"
_INTEGRAL_TIME = "ti tn reset resettime integraltime"
_DERIVATIVE_TIME = "tv td rate derivativetime"
_INTEGRAL_GAIN = "ki igain integralgain integral i"

FAMILIES = (
    Family(
        "siemens_pid_compact",
        "Siemens PID_Compact",
        (_COMPACT_MARKS, ("setpoint",)),
        {
            role: (*vendors.compact(name), f"sretrctrl{name}")
            for role, name in zip(OWN_FORM_ROLES, ("gain", "ti", "td"), strict=True)
        },
        {"preset": "siemens_pid_compact"},
        "State 3 is automatic. The gains are the active ones, Retain.CtrlParams; before any "
        "write_back, set up the staging area CtrlParamsBackUp as in docs/retuning.md.",
        _signals("currentsetpoint setpoint", "scaledinput input", "output"),
        **_only("state"),
        targets=("mode",),
        has_known_codes=True,
        own=vendors.pid_compact,
        reads=_names(
            "configoutputlowerlimit configoutputupperlimit",
            *vendors.compact("tdfiltratio", "pweighting", "dweighting", "cycle"),
        ),
    ),
    Family(
        "siemens_cont_c",
        "Siemens FB41 CONT_C",
        (_names("spint tmlag psel isel dsel"), ("lmn",), ("gain",), ("ti",)),
        _gains("gain", "ti", "td"),
        {"preset": "siemens_cont_c"},
        "TI and TD are in milliseconds. filter_time does not follow a change of TM_LAG.",
        _signals("spint sp", "pv pvin", "lmn"),
        **_only("manon"),
        own=vendors.cont_c,
        reads=_names("cycle lmnfac lmnoff lmnllm lmnhlm"),
    ),
    Family(
        "siemens_pcs7",
        "Siemens PCS 7 PIDConL",
        (_names("normpvhigh normpv diffgain autact manact mvhilim"), ("mv",), ("gain",), ("ti",)),
        _gains("gain", "ti", "td"),
        {"preset": "siemens_pcs7_pidconl"},
        "Gain refers to NormPV and NormMV, which are the spans.",
        _signals("sp", "pv pvout", "mv"),
        **_only("autact manact"),
        own=vendors.pidconl,
        reads=_names("propfacsp difftofbk sampletime mvlolim", *vendors.NORM_MEMBERS),
    ),
    Family(
        "plantpax",
        "PlantPAx P_PIDE",
        (_names("cfgpgain valcvout"), ("valpv",)),
        _gains("cfgpgain", "cfgigain", "cfgdgain"),
        settle="Cfg_Depend picks each loop's preset. Give any smoothing as filter_time.",
        signals=_signals("valsp", "valpv", "valcvout"),
        **_only("stsauto stscasc stsman"),
        own=vendors.plantpax,
        reads=_names(
            "valpveumax valpveumin cfgpveumax cfgpveumin cfgdepend cfgdependent cfgctrlaction "
            "cfgpropspact cfgderivspact cfgpspweight cfgdspweight cfgderivsmooth valactexect "
            "cfgmincv cfgmaxcv"
        ),
    ),
    Family(
        "rockwell_pide",
        "Rockwell PIDE",
        (("pgain",), _names("cveu dependindepend pveumax")),
        _gains("pgain", "igain", "dgain"),
        settle="DependIndepend picks each loop's preset. Give any smoothing as filter_time.",
        signals=_signals("sp", "pv", "cv cveu"),
        **_only("auto casrat manual"),
        own=vendors.rockwell_pide,
        reads=_names(
            "pveumin cveumax cveumin pveproportional pvederivative cvllimit cvhlimit dsmoothing"
        ),
    ),
    Family(
        "rockwell_pid",
        "Rockwell PID",
        (("kp",), _names("swm mo maxs")),
        _gains("kp", "ki", "kd"),
        settle="PE picks each loop's preset. Give any smoothing as filter_time.",
        signals=_signals("sp", "pv", "out"),
        **_only("swm mo"),
        own=vendors.rockwell_pid,
        reads=_names("pe mins doe ndf upd mino maxo"),
    ),
    Family(
        "deltav",
        "DeltaV or Fieldbus PID",
        (
            *(("gain",), ("reset",), ("out",)),
            _names("modeactual modetarget modeblkactual pvscaleeu0 form"),
        ),
        _gains("gain", "reset", "rate"),
        {"preset": "deltav_standard"},
        "FORM picks each loop's preset. Other makers' blocks may use other units.",
        own=vendors.deltav,
        reads=_names("alpha structure pvscaleeu100 outscaleeu100 outscaleeu0 outlolim outhilim"),
    ),
    # It has a template of its own, as a mode of 1 is automatic here and may be manual on TDC 3000.
    replace(
        _HONEYWELL,
        template="honeywell_experion",
        label="Honeywell Experion PID",
        shared={"preset": "honeywell_experion", "form": "series"},
        settle="CTLEQN gives each loop's p_weight and d_weight. Check the form.",
        own=vendors.experion,
        fits=vendors.is_experion,
    ),
    _HONEYWELL,
    Family(
        "yokogawa",
        "Yokogawa PID",
        (("sv",), ("mv",), ("p",), ("i",)),
        _gains("p", "i", "d"),
        {"preset": "yokogawa_centum"},
        "Set p_weight, cascade_p_weight and d_weight for I-PD or PI-D, and filter_ratio.",
        actual_modes=_WITH_MODE,
        own=vendors.yokogawa,
        reads=_names("sh sl msh msl ml mh"),
    ),
    Family(
        "beckhoff_basic_pid",
        "Beckhoff FB_BasicPID",
        (*_BECKHOFF, ("ctrloutput",), ("tn",)),
        _gains("kp", "tn", "tv"),
        {"preset": "beckhoff_basic_pid", "form": "standard"},
        "fTd is the filter's time. The block has no mode: map the one that your program has.",
        _signals("setpointvalue", "actualvalue", "ctrloutput"),
        own=vendors.basic_pid,
        reads=_names("td ctrlcycletime"),
    ),
    Family(
        "beckhoff_ctrl_pid",
        "Beckhoff FB_CTRL_PID",
        (*_BECKHOFF, ("out",), _names("ctrlcycletime outmaxlimit mansyncvalue")),
        _gains("kp", "tn", "tv"),
        {"preset": "beckhoff_ctrl_pid"},
        "The times are in milliseconds, and tTd is the filter's.",
        _signals("setpointvalue", "actualvalue", "out"),
        **_only("mode"),
        own=vendors.ctrl_pid,
        reads=_names("td outminlimit pinthefeedbackpath dinthefeedbackpath"),
    ),
    Family(
        "codesys_pid",
        "CODESYS Util PID",
        (("setpoint",), ("actual",), ("y",), ("kp",), ("tn",)),
        _gains("kp", "tn", "tv"),
        {"preset": "codesys_pid"},
        "Give the task's cycle as scan.",
        _signals("setpoint", "actual", "y"),
        **_only("manual reset"),
        own=vendors.codesys,
        reads=_names("cycle ymin ymax"),
    ),
    Family(
        "schneider_pidff",
        "Schneider PIDFF",
        (("parakp",), ("parati",)),
        _gains("parakp", "parati", "paratd"),
        {"preset": "schneider_pidff"},
        "The times are in milliseconds. MAN_AUTO does not show tracking, which TR_S switches on.",
        _signals("sp", "pv", "out"),
        modes=("manauto", *_MODES),
        own=vendors.pidff,
        reads=_names("parakd paraovsatt parapvdev paramixpar"),
    ),
    Family(
        "k_gains",
        "controller with k-gains",
        (_names("k1 k4"), _names("k2 k5")),
        {f"k{n}": (f"k{n}",) for n in range(1, 8)},
        settle="k-gains refer to sample_time, which must therefore be the controller's own period.",
        own=vendors.k_gains,
    ),
    Family(
        "standard_pid",
        "PID with a gain and times",
        (_names(_PROPORTIONAL), _names(_INTEGRAL_TIME)),
        _gains(_PROPORTIONAL, _INTEGRAL_TIME, _DERIVATIVE_TIME),
        {"form": "standard", "gain_unit": "engineering"}
        | {"integral_unit": "seconds", "derivative_unit": "seconds"},
        _BY_NAMES,
        own=vendors.by_names,
    ),
    Family(
        "band_pid",
        "PID with a proportional band",
        (_names(_BAND), _names(_INTEGRAL_TIME, "i")),
        _gains(_BAND, f"{_INTEGRAL_TIME} i", f"{_DERIVATIVE_TIME} d"),
        {"form": "standard", "gain_unit": "band", "integral_unit": "seconds"},
        _BY_NAMES,
        own=vendors.band_by_names,
    ),
    Family(
        "parallel_pid",
        "PID with three gains",
        (_names(_PROPORTIONAL), _names(_INTEGRAL_GAIN)),
        _gains(_PROPORTIONAL, _INTEGRAL_GAIN, "kd dgain derivativegain derivative d"),
        {"form": "parallel", "gain_unit": "engineering"}
        | {"integral_unit": "per_second", "derivative_unit": "seconds"},
        _BY_NAMES,
        own=vendors.by_names,
    ),
    Family(
        "signals_only",
        "controller without usable gain tags",
        (),
        settle="The gains are recovered from the data. Describe the controller to get advice in "
        "the units of its faceplate.",
    ),
)
SIGNALS_ONLY = FAMILIES[-1]
_ENUMERATIONS = (*ACTUAL_MODES, *PLAIN_MODES, *_OPTIONS)
VOCABULARY = frozenset(
    {PV_RANGE, *INNER.values(), *VALVE_BLOCK, *DEAD_BANDS, *UNITS["pv"], *UNITS["op"]}.union(
        *(family.names() for family in FAMILIES),
        *SWITCHES.values(),
        (name + labels for name in _ENUMERATIONS for labels in LABEL_LISTS),
    )
)


def family_of(stem: str, members: Container[str]) -> Family:
    """The first family whose marks a block has."""
    marked = (f for f in FAMILIES if all(any(n in members for n in group) for group in f.marks))
    return next(family for family in marked if family.fits(stem, members))
