"""What discovery makes of vendors' blocks, judged by what the agent would then read from them."""

import tomllib

import pytest

from loopwright.config.paired_tags import mode_state
from loopwright.config.schema import LoopSettings
from loopwright.discovery.search import search
from loopwright.domain.recording import OWN_FORM_ROLES
from tests.gateway.discovery.plant import TreeServer
from tests.gateway.discovery.test_grouping import Tags


def members(text):
    """From `A=1 B=true`. A member without a value holds 50."""
    pairs = (word.partition("=") for word in text.split())
    return {name: tomllib.loads(f"v = {value or 50}")["v"] for name, _, value in pairs}


LOGIX = members("SP PV OUT KP=2 KI=0.1 KD=0 PE=false MAXS=200 MINS=0 SWM=false MO=false")
PIDE = members(
    "SP PV CV PGain=2 IGain=6 DGain=0 DependIndepend=false PVEUMax=200 PVEUMin=0 Auto=true "
    "CasRat=false Manual=false"
)
PLANTPAX = members(
    "Val_SP Val_PV Val_CVOut Val_CVSet Inp_PV PSet_SP PSet_CV OSet_SP OSet_CV Val_Mode=1 "
    "Cfg_PGain=2 Cfg_IGain=0.5 Cfg_DGain=0 Cfg_Depend=true Cfg_CtrlAction=false Val_PVEUMin=0 "
    "Val_PVEUMax=200 Cfg_PropSPAct=true Sts_Auto=true Sts_Casc=false Sts_Man=false"
)
FB41 = members(
    "SP_INT PV_IN PV LMN MAN=0.0 MAN_ON=false GAIN=2 TI=20000 TD=10000 TM_LAG=2500 CYCLE=100 "
    "P_SEL=true I_SEL=true D_SEL=false LMN_HLM=90 LMN_LLM=10 LMN_FAC=1 LMN_OFF=0 LMN_P LMN_I"
)
PCS7 = members(
    "SP.Value PV.Value PV.ST MV.Value Man=0.0 AutAct.Value=true ManAct.Value=false Gain=3 TI=30 "
    "TD=4 DiffGain=5 NormPV.High=250 NormPV.Low=50 NormMV.High=100 NormMV.Low=0 PropFacSP=0.5 "
    "DiffToFbk=true SP_Ext.Value MV_HiLim.Value=100 MV_LoLim.Value=0"
)
DELTAV = members(
    "SP.CV PV.CV PV.CVS='49.5' OUT.CV GAIN.CV=4 RESET.CV=90 RATE.CV=8 FORM.CV=1 FORM.CVS='Series' "
    "MODE.ACTUAL='Auto' MODE.TARGET='Man' PV_SCALE.EU100=200 PV_SCALE.EU0=0 OUT_SCALE.EU100=100 "
    "OUT_SCALE.EU0=0"
)
TDC = members("SP PV OP K=3 T1=2 T2=0.5 PVEUHI=200 PVEULO=0 MODE='AUTO' CTLEQN='EQB'")
TDC["PIDFORM"] = "INTERACT"
EXPERION = {f"PIDA.{k}": v for k, v in TDC.items() if k != "PIDFORM"} | {"PIDA.MODE": 1}
CENTUM = members("SV PV MV P=40 I=30 D=4 SH=200 SL=0 MSH=100 MSL=0 MODE='AUT'")
BASIC = members("fSetpointValue fActualValue fCtrlOutput fKp=5 fTn=25 fTv=2 fTd=0.4")
TOOLBOX = members(
    "fSetpointValue fActualValue fOut eMode='eCTRL_MODE_ACTIVE' stParams.fKp=10 stParams.tTn=2000 "
    "stParams.tTv=500 stParams.tTd=100 stParams.tCtrlCycleTime=10"
)
CODESYS = members("SET_POINT ACTUAL Y Y_MANUAL KP=3 TN=12 TV=0.5 MANUAL=false RESET=false")
OWN = members("rSetpoint rActualValue rOutput rKp=2 rTn=40 rTd=0.5 rTv=5 xManual=false")
PIDFF = members(
    "SP PV OUT PARA.kp=2 PARA.ti=40000 PARA.td=5000 PARA.kd=10 PARA.ovs_att=0.25 "
    "PARA.pv_dev=false PARA.mix_par=false"
)
COMPACT = members(
    "Setpoint ScaledInput Output State=3 Retain.CtrlParams.Gain=2 Retain.CtrlParams.Ti=40 "
    "Retain.CtrlParams.Td=5 Retain.CtrlParams.TdFiltRatio=1.5"
)


class Found:
    def __init__(self, draft, values):
        self.draft, self.doubts = draft, set(draft.unsettled)
        self.loop = loop = LoopSettings(
            name="A",
            connection="c",
            sample_time=1,
            tags={role: reading.address for role, reading in draft.tags.items()},
            controller=draft.full_controller,
        )
        self.form = loop.controller.build()
        self.automatic = bool(mode_state(loop, "mode", values)) if loop.tags.mode else None

    @property
    def gains(self):
        held = {role: reading.value for role, reading in self.draft.tags.items()}
        settings = (held.get(role, 0) * held.get(f"{role}_switch", 1) for role in OWN_FORM_ROLES)
        return pytest.approx(tuple(self.form.to_pid(*settings, 1)))


async def found(block, changes="", without="", slave=False):
    block = {k: v for k, v in (block | members(changes)).items() if k not in without.split()}
    tags = Tags("", **{f"Unit>FIC1>{name.replace('.', '>')}": v for name, v in block.items()})
    findings = await search(tags, [], 1000, print)
    assert not findings.near_misses
    [draft] = findings.loops.values()
    return Found(draft.as_slave() if slave else draft, tags.values)


@pytest.mark.parametrize(
    ("block", "changes", "gains", "law", "doubts"),
    [
        (LOGIX, "", (1, 0.05, 0), {}, ""),
        (LOGIX, "KD=4", (1, 0.05, 2), {}, "structure"),
        (PIDE, "", (1, 0.05, 0), {}, ""),
        (PLANTPAX, "", (1, 1 / 30, 0), {"p_weight": 0}, ""),
        (PLANTPAX, "Cfg_Depend=false", (1, 0.25 / 60, 0), {}, ""),
        (FB41, "", (2, 0.1, 0), {"filter_time": 2.5, "scan": 0.1}, ""),
        (FB41, "D_SEL=true I_SEL=false", (2, 0, 20), {}, ""),
        (FB41, "LMN_FAC=0.5 GAIN=-2", (-1, -0.05, 0), {}, ""),
        (FB41, "TI=20 TM_LAG=2 CYCLE=0.1", (2, 0.1, 0), {"filter_time": 2}, "form"),
        (FB41, "TI=300 TM_LAG=2 CYCLE=1", (2, 2 / 0.3, 0), {}, "form"),
        (FB41, "TI=400 TM_LAG=2 CYCLE=0.1", (2, 0.005, 0), {"scan": 0.1}, "form"),
        (FB41, "DEADB_W=0.5", (2, 0.1, 0), {}, "structure"),
        (LOGIX, "DOE='Error'", (1, 0.05, 0), {}, "structure"),
        (CODESYS, "TN=12000", (3, 0.00025, 1.5), {}, "form"),
        (members("SP PV CV Gains.Kc=2 Gains.Ti=40 Gains.Td=5"), "", (2, 0.05, 10), {}, "form mode"),
        (PCS7, "", (1.5, 0.05, 6), {"filter_ratio": 0.2, "p_weight": 0.5, "d_weight": 0}, ""),
        (PCS7, "NormMV.High=400", (6, 0.2, 24), {}, ""),
        (DELTAV, "", (2.2, 2 / 90, 18), {}, ""),
        (DELTAV, "FORM.CVS='Standard'", (2, 2 / 90, 16), {}, ""),
        (DELTAV, "FORM.CVS=''", (2, 2 / 90, 16), {}, "form"),
        (DELTAV, "STRUCTURE.CV=2", (2.2, 2 / 90, 18), {}, "structure"),
        (
            DELTAV | {"STRUCTURE.CVS": "I action on error, PD action on PV"},
            "",
            (2.2, 2 / 90, 18),
            {"p_weight": 0},
            "",
        ),
        (TDC, "", (1.875, 0.0125, 45), {"filter_ratio": 0.1, "d_weight": 0}, ""),
        (TDC, "PIDFORM='IDEAL'", (1.5, 0.0125, 45), {}, "form"),
        (TDC, "CTLEQN='EQC' GAINOPT='GAP'", (1.875, 0.0125, 45), {"p_weight": 0}, "structure"),
        (EXPERION, "", (1.875, 0.0125, 45), {}, "form structure mode"),
        (CENTUM, "", (1.25, 1.25 / 30, 5), {}, "structure"),
        (BASIC, "", (5, 0.2, 10), {"filter_time": 0.4}, "form structure mode"),
        (TOOLBOX, "", (10, 5, 5), {"filter_time": 0.1, "scan": 0.01}, ""),
        (CODESYS, "", (3, 0.25, 1.5), {}, ""),
        (OWN, "", (2, 0.05, 10), {"filter_time": 0.5}, "form mode"),
        (members("SP PV OP rKp=2 tTi=40000"), "", (2, 0.05, 0), {}, "form mode"),
        (PIDFF, "", (2, 0.05, 10), {"filter_ratio": 0.1, "p_weight": 0.75, "d_weight": 0}, "mode"),
        (COMPACT, "", (2, 0.05, 10), {"filter_ratio": 1.5}, ""),
    ],
)
async def test_tunings(block, changes, gains, law, doubts):
    loop = await found(block, changes)
    assert loop.gains == gains
    assert {key: getattr(loop.form, key) for key in law} == law
    assert loop.doubts == set(doubts.split())
    assert loop.automatic is not False


@pytest.mark.parametrize(
    ("block", "old", "new", "doubts"),
    [
        (COMPACT, "Retain.", "", {"gains"}),
        (COMPACT, "Retain.CtrlParams.", "", {"gains"}),
    ],
)
async def test_other_spellings_of_a_vendors_members(block, old, new, doubts):
    usual, other = (
        await found(block),
        await found({k.replace(old, new): v for k, v in block.items()}),
    )
    assert (other.form, other.gains, other.doubts) == (usual.form, usual.gains.expected, doubts)


async def test_a_norm_that_is_one_number_is_a_span_in_doubt():
    ends = "NormPV.High NormPV.Low NormMV.High NormMV.Low"
    loop = await found(PCS7, "NormPV=200 NormMV=100", ends)
    assert (loop.gains, loop.doubts) == ((1.5, 0.05, 6), {"spans"})


@pytest.mark.parametrize(
    ("block", "changes", "automatic"),
    [
        (LOGIX, "MO=true", False),
        (LOGIX, "SWM=true", False),
        (PIDE, "Auto=false CasRat=true", True),
        (PIDE, "Auto=false", False),  # in Hand or Override
        (PLANTPAX, "Sts_Auto=false Sts_Casc=true", True),
        (PLANTPAX, "Sts_Auto=false Sts_Man=true", False),
        (FB41, "MAN_ON=true", False),
        (FB41, "MAN=35.0", True),
        (PCS7, "AutAct.Value=false ManAct.Value=true", False),
        (PCS7, "Man=35.0", True),
        (DELTAV, "MODE.ACTUAL='IMan'", False),
        (DELTAV, "MODE.ACTUAL=32 MODE.ACTUAL.CVS='Cas'", True),
        (TDC, "MODE='MAN'", False),
        (CENTUM, "MODE='MAN'", False),
        (CODESYS, "MANUAL=true", False),
        (CODESYS, "RESET=true", False),
        (CODESYS, "MANUAL=1 RESET=0", False),
        (LOGIX, "SWM=0 MO=-1", False),
        (LOGIX, "SWM='OFF' MO='ON'", False),
        (LOGIX, "SWM='OFF' MO='OFF'", True),
        (PIDE, "Auto=0 CasRat=-1", True),
        (PIDE, "Auto='On' CasRat='Off' Manual='Off'", True),
    ],
)
async def test_modes_that_are_sure(block, changes, automatic):
    loop = await found(block, changes)
    assert (loop.automatic, "mode" in loop.doubts) == (automatic, False)


@pytest.mark.parametrize(
    ("block", "changes", "without", "automatic"),
    [
        (TDC, "MODE=1", "", False),
        (TDC, "MODE=1", "PVEUHI", False),
        (EXPERION, "PIDA.MODE=0", "", False),
        (CENTUM, "MODE=1", "", False),
        (DELTAV, "MODE.ACTUAL=16", "", False),
        (TOOLBOX, "eMode=1", "", False),
        (members("fSetpointValue fActualValue fOut fManSyncValue eMode=1"), "", "", False),
        (LOGIX, "", "MO", True),
        (LOGIX, "MO=2", "", True),
        (CODESYS, "", "MANUAL", True),
        (CODESYS, "Mode='Manual'", "MANUAL RESET", False),
        (PIDE, "Manual=true", "", False),
        (PIDFF, "MAN_AUTO=false", "", False),
        (PIDFF, "MAN_AUTO=true", "", True),
        (OWN, "ManCtl=true", "xManual", False),
        (PIDE, "", "CasRat", True),
        (FB41, "", "MAN_ON", None),
        (PCS7, "", "AutAct.Value ManAct.Value", None),
        (OWN, "xManual=true Mode=1", "", False),
        (OWN, "Auto=false Cascade=true", "xManual", False),
        (OWN, "Man=35.0", "xManual", None),
        (OWN, "Man=0.0 Auto=false", "xManual", False),
    ],
)
async def test_modes_that_stay_in_doubt(block, changes, without, automatic):
    loop = await found(block, changes, without)
    assert (loop.automatic, "mode" in loop.doubts) == (automatic, True)


@pytest.mark.parametrize(
    ("block", "changes", "without"),
    [
        (PCS7, "", "NormPV.High"),
        (PLANTPAX, "", "Cfg_Depend"),
        (TDC, "CTLEQN='EQD'", ""),
        (DELTAV | {"STRUCTURE.CVS": "ID action on error"}, "", ""),
    ],
)
async def test_gains_of_unknown_meaning_are_left_out(block, changes, without):
    loop = await found(block, changes, without)
    assert (loop.loop.gain_tags, loop.doubts, loop.automatic) == ({}, {"gains"}, True)


@pytest.mark.parametrize(
    ("block", "following"),
    [(PIDE, "Auto=false CasRat=true"), (DELTAV, "MODE.ACTUAL='Cas'"), (CENTUM, "MODE='CAS'")],
)
async def test_a_slave_is_normal_only_while_it_follows(block, following):
    for changes in ("", following):
        loop = await found(block, changes, slave=True)
        assert loop.automatic == bool(changes) == (await found(block, changes)).draft.follows


@pytest.mark.parametrize("block", [PLANTPAX, FB41, PCS7, DELTAV, BASIC, CODESYS, PIDFF, OWN])
async def test_flat_names_are_read_as_a_tree_is(block):
    async def read(spelt):
        tags = Tags("", **{spelt(name): value for name, value in block.items()})
        [draft] = (await search(tags, [], 1000, print)).loops.values()
        return draft.family, draft.controller, {r: each.value for r, each in draft.tags.items()}

    tree = await read(lambda name: f"FIC1>{name.replace('.', '>')}")
    assert await read(lambda name: f"FIC1_{name.replace('.', '_')}") == tree
    assert block is OWN or await read(lambda name: f"FIC1.{name.upper()}") == tree


@pytest.mark.parametrize(
    ("modes", "automatic"),
    [
        ({"A>PIDA": 1, "B>PIDA": 2, "C": 3}, [True, False, False]),
        ({"A>PIDA": 1, "B>PIDA": 3}, [False, False]),
        ({"A>PID101": 1}, [False]),
    ],
)
async def test_honeywells_1_is_automatic_only_where_all_speaks_for_experion(modes, automatic):
    block = {name: value for name, value in TDC.items() if name != "PIDFORM"}
    values = {f"{at}>{k}": v for at, n in modes.items() for k, v in (block | {"MODE": n}).items()}
    drafts = (await search(Tags("", **values), [], 1000, print)).loops.values()
    assert [Found(draft, values).automatic for draft in drafts] == automatic
    # Codes that the user gives to one system's template must not reach the other's loops.
    assert len({draft.family.template for draft in drafts}) == 1 + ("C" in modes)


def test_a_server_that_names_its_codes_is_believed(command, tmp_path):
    listed = {"$value": 1, "$labels": ["NONE", "MAN", "CAS", "AUTO"]}
    valued = {"$value": 16, "$labels": {"Man": 8, "Auto": 16, "Cas": 32}}
    tree = {"TIC1": TDC | {"MODE": listed}, "FIC2": DELTAV | {"MODE.ACTUAL": valued}}
    server = TreeServer(tmp_path)
    try:
        server.start({"urn:plant": tree})
        done = command("discover", server.endpoint, "--security", "none")
    finally:
        server.stop()
    loops = {loop["name"]: loop for loop in tomllib.loads(done.out)["loops"]}
    for name, automatic, cascade in (("TIC1", [2, 3], [2]), ("FIC2", [16, 32], [32])):
        keys = loops[name]["controller"]
        assert (keys["auto_modes"], keys["cascade_modes"]) == (automatic, cascade)
        assert "unsettled" not in loops[name]
