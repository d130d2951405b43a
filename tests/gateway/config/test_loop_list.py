import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from loopwright.config.list_cells import guarded, unguarded
from loopwright.config.load import load_config
from loopwright.errors import InputError
from tests.support.agent import table, write_config

SHARED = """
connections.dcs = { plugin = "opcua", endpoint = "opc.tcp://127.0.0.1:4840" }
console.port = 8080
[templates.pid]
connection = "dcs"
sample_time = 1
tags = { pv = "ns=2;s={tag}.PV", op = "ns=2;s={tag}.OP", mode = "ns=2;s={tag}.MODE" }
"""
COMMAS = """\
name,tag,pv_unit,sample_time,window,tags.op,tuning.derivative,controller.op_limits
TIC-1,007,°C,0.5,14400,ns=2;s=Valve,false,0.5|100
FIC-2,F2,,,,ns=2;s=Pump,,
"""
GERMAN = """\
Regelkreise;Stand März;;

Name;Tag;PV unit;Sample time (s);Window;Tags.OP;tuning.derivative;controller.op_limits;;
 TIC-1 ;="007";°C;0,5;14.400;"ns=2;s=Valve";FALSCH;"0,5; 100";;
;;;;;;;;;
FIC-2;F2;;;;"ns=2;s=Pump"
""".replace("\n", "\r\n")


def load(folder, content, **keys):
    (folder / "loops.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    listed = table("[loop_lists]", file="loops.csv", **{"template": "pid", **keys})
    return load_config(write_config(folder, SHARED + listed))


@pytest.mark.parametrize(
    "content",
    [
        COMMAS.encode(),
        ("sep=,\n" + COMMAS).encode("utf-8-sig"),
        COMMAS.replace(",", "\t").encode("utf-16"),
        COMMAS.replace("\n", "\r").replace("14400", '"14,400.00"').encode(),
        GERMAN.encode("cp1252"),
    ],
    ids=["plain", "declared", "unicode text", "grouped", "german"],
)
def test_a_list_is_read_however_it_was_saved(tmp_path, content):
    first, second = load(tmp_path, content).loops
    assert (first.name, first.pv_unit) == ("TIC-1", "°C")
    assert (first.sample_time, first.window, first.controller.op_limits) == (0.5, 14400, (0.5, 100))
    assert (first.tags.pv, first.tags.op) == ("ns=2;s=007.PV", "ns=2;s=Valve")
    assert (first.tuning.derivative, second.tuning.derivative) == (False, True)
    assert (second.name, second.sample_time, second.window) == ("FIC-2", 1, None)


def test_a_guessed_code_page_is_warned_of_and_can_be_given(tmp_path):
    content = "name,tag\nŁ1,a\n".encode("cp1250")
    assert "give encoding in [[loop_lists]]" in load(tmp_path, content).warnings[0]
    config = load(tmp_path, content, encoding="cp1250")
    assert (config.loops[0].name, config.warnings) == ("Ł1", ())


def test_columns_for_lists_open_tables_and_nobody(tmp_path):
    content = (
        "name,tag,controller.auto_modes,result_tags.index,without,alarm.on_delay,clock,My notes\n"
        'A,a,"16, Cas",ns=2;s={tag}.INDEX,tags.mode,5,Arrival,"two\nlines"\n'
    )
    [loop] = load(tmp_path, content, ignore=["my notes"]).loops
    assert [loop.controller.is_automatic(mode) for mode in (16, "CAS", 1)] == [True, True, False]
    assert (loop.result_tags, loop.tags.mode) == ({"index": "ns=2;s=a.INDEX"}, None)
    assert (loop.alarm.on_delay, loop.clock) == (5, "arrival")


def test_the_decimal_mark_is_never_guessed(tmp_path):
    content = "name;tag;window\nA;a;14.400\n"
    with pytest.raises(InputError, match=r"row 2, column 'window'.*set decimal"):
        load(tmp_path, content)
    assert load(tmp_path, content, decimal="comma").loops[0].window == 14400
    assert load(tmp_path, content, decimal="point").loops[0].window == 14.4


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("name,tag,sampletime\nA,a,1", "column 'sampletime': is no key of a loop"),
        ("name,tag,form\nA,a,series", "call it controller.form"),
        ("name,tag,Tag\nA,a,b", "column 'Tag': an earlier column means the same"),
        ("name,tag\nA,a\n\nB,", "row 4, column 'tag': is empty, but tags.pv needs it"),
        ("name,tag\n,a", "row 2, column 'name': is missing"),
        ("name,tag\nA,a\nA,b", "row 3, column 'name': an earlier loop, row 2 of loops.csv"),
        ("name,tag\nA,#N/A", "row 2, column 'tag': holds a spreadsheet's error"),
        ("name,tag,Window\nA,a,4 h", "row 2, column 'Window': must be a plain number"),
        ("name,tag,sample_time\nA,a,01.05.2025", "column 'sample_time': must be a plain number"),
        ("name,tag,sample_time\nA,a,0", "row 2, column 'sample_time': must be at least"),
        ("name,tag,sample_time\nA,a,0,5", "row 2, column 4: a value under no header"),
        ("name,tag,write_back\nA,a,maybe", "column 'write_back': must be true or false"),
        ("name,tag,write_back\nA,a,yes", "row 2: write_back needs tags for the gains"),
        ("name,tag,tags.sp\nA,a,A.SP", "row 2, column 'tags.sp': not a node id"),
        ("name,tag,template\nA,a,pi", "row 2, column 'template': there is no such template"),
        ('name,tag\nA,"a\nB,b', "row 2: a quote is not closed"),
        ("A,a\nB,b", "no header"),
        ("", "no header"),
        (b"PK\3\4\0\0\0\1" + bytes(range(256)), "save the sheet as CSV"),
        ("name,tag\n" + "A,a\n" * 10_001, "more than 10,000 loops"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_errors_name_the_file_the_row_the_column_and_the_remedy(tmp_path, content, said):
    with pytest.raises(InputError) as caught:
        load(tmp_path, content)
    assert str(caught.value).startswith(f"{tmp_path / 'loops.csv'}: ")
    assert said in str(caught.value)


def test_two_thousand_loops(tmp_path):
    rows = "".join(f"L{n},T{n},{n + 1}\n" for n in range(2000))
    loops = load(tmp_path, "name,tag,sample_time\n" + rows).loops
    assert [(loop.tags.pv, loop.sample_time) for loop in loops] == [
        (f"ns=2;s=T{n}.PV", n + 1) for n in range(2000)
    ]


@given(st.text("'=+-@#,;\" 1eA.", max_size=8))
def test_guarded_text_starts_no_formula_and_comes_back(text):
    cell = guarded(text)
    assert unguarded(cell) == text
    assert not any(re.match('"*[=+@-]', part) for part in re.split("[,;]", cell))


@pytest.mark.parametrize("text", ["007", "1E5", "10-3", "SEP1", "3-Mar", "TRUE", "#N/A", "=A1"])
def test_text_that_a_spreadsheet_would_convert_is_guarded(tmp_path, text):
    assert guarded(text) == f"'{text}"
    [loop] = load(tmp_path, f"name,tag,description\n'{text},'{text},'t Zand").loops
    assert (loop.name, loop.tags.pv, loop.description) == (text, f"ns=2;s={text}.PV", "'t Zand")


def test_braces_in_a_description_are_text(tmp_path):
    [loop] = load(tmp_path, "name,tag,kind,description\nA,a,level,its {kind}").loops
    assert (loop.kind, loop.description) == ("level", "its {kind}")
