"""Lists of choices, polls, and the columns that are no weights."""

import io

import openpyxl
import pytest

import jaxfair as jf


def table(text, **options):
    return jf.load(io.StringIO(text), **{"probability": 1} | options)


def named(instance):
    rows = zip(instance.agents, instance.weights.tolist(), strict=True)
    return {a: {o: w for o, w in zip(instance.objects, row, strict=True) if w} for a, row in rows}


@pytest.mark.parametrize(
    "text",
    [
        "student,Choice 1,Choice 2,Choice 3\nAna,Art,Chess,Judo\nBo,judo,Art,\n",
        "Timestamp,Your name,Your 2nd choice,Your first choice?,Third choice,Why?\n"
        '9:10,Ana,Chess,Art,Judo,"fun, new"\n9:20,Bo,Art,Judo,Judo,\n',
        "Timestamp,Email,Clubs [Choice 1],Clubs [Choice 2],Clubs [Choice 3]\n"
        "9:10,Ana,Art,Chess,Judo\n9:20,Bo,Judo,Art,-\n",
        "Clubs\n\nName,Ranking\nAna,Art;Chess;Judo;\nBo,Judo;Art;\n",
        'who,clubs\nAna,"Art, Chess, Judo"\nBo,"Judo, Art"\n',
        "pupil;preferences\nAna;Art > Chess > Judo\nBo;Judo > Art\n",
        "student,1st,2nd,3rd\nAna,Art,Chess,Judo\nBo,Judo,Art,\nSource: the form\n",
        "student,ranking\nAna,1. Art; 2. Chess; 3. Judo\nBo,1. Judo; 2. Art\n",
        "student,course,rank\nAna,Art,1\nAna,Chess,2\nAna,Judo,3\nBo,Judo,1\nBo,Art,2\n",
        "Timestamp,Name,Rank them [Art],Rank them [Chess],Rank them [Judo]\n"
        "9:10,Ana,1st choice,2nd choice,3rd choice\n9:20,Bo,Second,,First\n",
    ],
)
def test_choices_in_every_form(text):
    expected = {"Ana": {"Art": 3, "Chess": 2, "Judo": 1}, "Bo": {"Art": 2, "Judo": 3}}
    assert named(table(text, ranks=True)) == expected


def test_numbered_choices_are_never_weights():
    text = "student,capacity,pref1,pref2\nAna,1,14,27.0\nBo,2,8,14.0\n"
    instance = table(text)
    assert named(instance) == {"Ana": {"14": 3, "27": 2}, "Bo": {"8": 3, "14": 2}}
    assert instance.capacities == (1, 2)
    assert table(text, columns={"weight": ["pref1", "pref2"]}).objects == ("pref1", "pref2")
    assert table("student,Option 1,Option 2\nAna,5,2\n").objects == ("Option 1", "Option 2")


@pytest.mark.parametrize(
    "text",
    [
        "agent,object,grade\nAna,x,1.3\nBo,y,4.2\n",
        "agent,object,priority\nAna,x,1\nBo,y,2\n",
        "Grades for the spring\nagent,x,y\nAna,1,2\nBo,1,4\n",
        "agent,x,y\nAna,1.3,2\nBo,1,4.2\n",
        "agent,w,x,y,z\nAna,1.5,1.5,3,4\nBo,1,2.5,2.5,4\n",
    ],
)
def test_grades_get_a_warning(text, caplog):
    table(text, ranks=True)
    assert "--ranks" not in caplog.text
    table(text)
    assert "--ranks" in caplog.text


POLLS = {
    "typed": "agent,Mon 9:00,Mon 14:00,Tue 9:00\nAna,yes,No,x\nBo,,TRUE,maybe\n",
    "turned": "shift,Ana,Bo,Total\nMon 9:00,1,,1\nMon 14:00,-,Y,1\nTue 9:00,ok,(ok),2\n",
    "Framadate": ',"Mon","Mon","Tue",\n,"9:00","14:00","9:00",\n'
    '"Ana","Yes","No","Yes",\n"Bo","Unknown","Yes","Under reserve",\n',
    "Doodle": 'Poll "Rota",,,\nhttps://example.org/p,,,\n,,,\n,Mon,,Tue\n,9:00,14:00,9:00\n'
    "Ana,OK,,OK\nBo,,OK,(OK)\nCount,1:0:1,1:0:1,1:1:0\n",
    "with addresses": "Name,Email,Responded On,Mon 9:00,Mon 14:00,Tue 9:00\n"
    "Ana,a@example.org,1 May,Yes,No,Yes\nBo,,2 May,No,Yes,If need be\n",
    "a form": "Timestamp,Name,Free? [Mon 9:00],Free? [Mon 14:00],Free? [Tue 9:00]\n"
    "1,Ana,Available,,Available\n2,Bo,,Available,Maybe\n",
    "requests": "agent,object,weight\nAna,Mon 9:00,yes\nAna,Tue 9:00,yes\nBo,Mon 9:00,no\n"
    "Bo,Mon 14:00,yes\nBo,Tue 9:00,maybe\n",
}


@pytest.mark.parametrize("name", POLLS)
def test_polls(name):
    expected = {"Ana": {"Mon 9:00": 1, "Tue 9:00": 1}, "Bo": {"Mon 14:00": 1, "Tue 9:00": 0.5}}
    assert named(table(POLLS[name])) == expected


def test_a_word_among_numbers_makes_no_poll():
    instance = table("object,Ana,Bo,notes\nCount,4,2,ok\nArt,3,5,\n")
    assert instance.objects == ("Count", "Art")


def test_checkboxes_in_a_workbook():
    book = openpyxl.Workbook()
    for row in (["agent", "Art", "Judo"], ["Ana", True, False], ["Bo", False, True]):
        book.active.append(row)
    book.save(file := io.BytesIO())
    assert jf.load(io.BytesIO(file.getvalue()), probability=1).weights.tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("agent,Art,Judo\nAna,5,x\nBo,1,2\n", "Row 2, column 3"),
        ("agent,Art,Judo\nAna,yes,perhaps\n", "Row 2, column 3.*'perhaps'"),
        ("agent,Art,Judo\nAna,✓,x\n", "yes or no"),
        (",Art,Judo\nAna,yes,no\nBo,no,yes\n", "--layout"),
        ('who,clubs\nAna,"Art, Judo"\nBo,"Judo, Art"\n', "--ranks"),
    ],
)
def test_doubtful_answers_are_refused(text, message):
    with pytest.raises(jf.InputError, match=message):
        table(text)


def test_names_in_two_columns():
    text = "last,first,Day,Time,points\nLee,Ana,Mon,9:00,4\nLee,Bo,Tue,,2\n"
    chances = io.StringIO("Time,Day,chance\n,Tue,0.5\n9:00,Mon,0.25\n")
    columns = {"agent": ["first", "last"], "object": ["Day", "Time"]}
    instance = table(text, columns=columns, probability=chances)
    assert named(instance) == {"Ana Lee": {"Mon 9:00": 4}, "Bo Lee": {"Tue": 2}}
    assert instance.probs.tolist() == [0.25, 0.5]


@pytest.mark.parametrize("head", ["hours", "Hours", "Duration (h)", "room", "ECTS credits"])
@pytest.mark.parametrize("corner", ["object", "agent"])
def test_what_describes_a_row_is_skipped(corner, head, caplog):
    text = f"{corner},{head},Ana,Bo\nX,3,4,1\nY,5,2,3\n"
    assert table(text).weights.size == 4
    assert f"'{head}' was taken to be no" in caplog.text
    assert table(text, columns={"weight": head}).weights.size == 6


@pytest.mark.parametrize("head", ["Price", "budget share", "Max", "Hours"])
def test_an_agent_with_a_doubtful_name_is_noted(head, caplog):
    text = f"object,probability,{head},Ana,Bo\nx,1,2,4,1\ny,1,1,2,3\n"
    assert table(text, probability=None).agents == (head, "Ana", "Bo")
    assert f"'{head}' was read as an agent" in caplog.text


def test_labels_that_look_alike_are_one(caplog):
    instance = table(
        "object,all of,category,cap,required,conflicts,Zoé,Bo\nw,Côte Sud,C++,1,ZOE,Z,1,1\n"
        "x,cote  sud,C#,1,,,1,1\ny,,c++,1,,,1,1\nz,,C #,1,,,1,1\n"
    )
    assert (instance.all_of, instance.required, instance.conflicts) == (
        ((0, 1),),
        ((0, 0),),
        ((0, 3),),
    )
    assert [limit.objects for limit in instance.limits] == [(0, 2), (1, 3)]
    assert "'cote  sud' and 'Côte Sud' were read as one group" in caplog.text


@pytest.mark.parametrize(
    ("text", "course"),
    [
        ("student,Art,Probability\nAna,4,1\nBo,2,3\n", "Probability"),
        ("student,Art,Probability Theory\nAna,4,1\nBo,2,3\n", "Probability Theory"),
        ("course,Ana,Bo\nArt,4,2\nProbability,1,3\n", "Probability"),
    ],
)
def test_a_course_named_probability(text, course):
    with pytest.raises(jf.InputError, match=f"--column '?weight={course}"):
        table(text)
    instance = table(text, columns={"weight": course})
    assert named(instance) == {"Ana": {"Art": 4, course: 1}, "Bo": {"Art": 2, course: 3}}


@pytest.mark.parametrize(
    "text",
    [
        "student,Choice 1,Choice 2,Choice 3\nAna,14,27,none\nBo,27,N/A,No preference\n",
        "student,Choice 1,Choice 2,Choice 3\nAna,14,27,0\nBo,27,0,0\n",
        "student,Second choice,Top choice\nAna,27.00,1.4E+01\nBo,,2.70E+01\n",
    ],
)
def test_fillers_and_resaved_numbers_are_no_further_objects(text):
    instance = table(text)
    assert (instance.objects, instance.weights.tolist()) == (("14", "27"), [[2, 1], [0, 2]])


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("student,1st,2nd\nAna,14,27\nBo,27,8\n", "--column choice=1st"),
        ("student,Choice A,Choice B\nAna,14,27\nBo,27,8\n", "--column 'choice=Choice A'"),
        ("student,ranking\nAna,Art > Chess = Judo\nBo,Judo > Art\n", "'Chess = Judo' was read"),
        ("object,Exposure time,Ana,Bo\nx,20,4,1\ny,10,2,3\n", "--ignore 'Exposure time'"),
    ],
)
def test_a_doubtful_reading_is_noted(text, note, caplog):
    table(text)
    assert note in caplog.text
