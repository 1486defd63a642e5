import io
import json
from pathlib import Path

import pytest

import jaxfair as jf
from jaxfair.cli import run

ROOT = Path(__file__).parents[2]


def table(text, **options):
    return jf.load(io.StringIO(text), **options)


def spelled(instance):
    return [(m.objects, m.costs, m.budget, m.agent, m.each) for m in instance.limits]


def test_version_2_opens_and_is_written_only_for_limits(tmp_path):
    sample = ROOT / "tests/io/formats/instance-2.json"
    instance = jf.load(sample)
    assert spelled(instance) == [
        ((0, 1), (1.5, 4), 5, None, False),
        ((0, 2), (1, 1), 1, None, True),
        ((1,), (1,), 0, 1, False),
    ]
    jf.save(instance, tmp_path / "limited.json")
    assert json.loads((tmp_path / "limited.json").read_text()) == json.loads(sample.read_text())
    with pytest.raises(jf.InputError, match=r"\.json"):
        jf.save(instance, tmp_path / "limited.csv")
    jf.save(jf.Instance([[1]], [1]), tmp_path / "plain.json")
    assert json.loads((tmp_path / "plain.json").read_text())["version"] == 1


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("budget,,4,,", [(4, None, False)]),
        ("Budget per agent,,4,,", [(4, None, True)]),
        ("budget,,4,,3", [(4, None, False), (3, 1, False)]),
    ],
)
def test_budgets_in_a_table(row, expected):
    instance = table(f"object,probability,Cost,Ana,Bo\nx,0.5,2,1,2\ny,0.5,3,3,4\n{row}\n")
    assert (instance.agents, instance.objects) == (("Ana", "Bo"), ("x", "y"))
    assert spelled(instance) == [((0, 1), (2, 3), *rest) for rest in expected]


def test_an_agent_named_cost_stays_one():
    instance = table("object,probability,Cost,Cap\nx,0.5,2,1\nBudget,0.5,3,3\n")
    assert (instance.agents, instance.n_objects, instance.limits) == (("Cost", "Cap"), 2, ())


def test_the_satellite_day_has_cameras_and_memory():
    instance = jf.load(ROOT / "examples/satellite_day.csv")
    assert [(limit.name, limit.budget, len(limit.objects)) for limit in instance.limits] == [
        ("memory cost", 180, 11),
        ("front camera", 3, 4),
        ("middle camera", 2, 3),
        ("rear camera", 3, 4),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("object,p,cost,Ana\nx,1,-2,1\nbudget,,4,\n", "Row 2, column 3: the cost of 'x'"),
        ("object,p,category,cap,Ana\nx,1,a,1,1\ny,1,a,2,1\n", "'a' has two caps"),
        ("object,p,category,cap,Ana\nx,1,,1,1\n", "a cap has no category"),
        ('{"weights": [[1]], "probs": 1, "limits": [{"objects": [0]}]}', "Limit 1"),
    ],
)
def test_bad_limits_are_named(text, message):
    with pytest.raises(jf.InputError, match=message):
        table(text)


def both_ends(instance):
    return {(m.objects, m.costs, m.least, m.budget, m.agent, m.each) for m in instance.limits}


def requests(head, *cells, below=""):
    pairs = "Ana,x,4", "Ana,y,2", "Bo,x,1", "Bo,y,3"
    rows = "".join(f"{pair},{cell}\n" for pair, cell in zip(pairs, cells, strict=True))
    return f"agent,object,weight,{head}\n{rows}{below}"


def turned(text):
    rows = [line.split(",") for line in text.replace("object,", "agent,", 1).splitlines()]
    return "".join(",".join(row) + "\n" for row in zip(*rows, strict=True))


COSTS = "object,hours cost,Ana,Bo\nx,2,4,1\ny,3,2,3\n"
HOURS = COSTS.replace("hours cost", "Hours")
PLAIN = "object,Ana,Bo\nx,4,1\ny,2,3\n"
SEATS = "object,min,max,Ana,Bo\nx,1,2,4,1\ny,,1,2,3\n"


@pytest.mark.parametrize(
    ("texts", "ends"),
    [
        (
            [
                COSTS + "budget,4,,\n",
                COSTS.replace("hours", "fuel") + "fuel budget,4,,\n",
                HOURS + "total budget,4,,\n",
                requests("cost", 2, 3, "", 3, below=",budget,,4\n"),
                requests("cost", 2, 3, 2, 3, below="Budget,,4,\n"),
                requests("cost,total budget", "2,4", "3,4", "2,", "3,4"),
            ],
            [(0, 4, None, False)],
        ),
        (
            [
                COSTS + "min each,2,,\nbudget each,4,,\n",
                requests("hours", 2, 3, 2, 3, below=",min hours each,,2\n,max per agent,,4\n"),
            ],
            [(2, 4, None, True)],
        ),
        (
            [
                COSTS + "least cost,,2,\nbudget,,4,3\n",
                HOURS + "min hours,,2,\nmax hours,,4,3\n",
                requests("hours cost,min cost,budget", "2,2,4", "3,,4", "2,,3", "3,,"),
                requests(
                    "cost", 2, 3, 2, 3, below="Ana,min cost,,2\nAna,budget,,4\nBo,budget,3,\n"
                ),
            ],
            [(2, 4, 0, False), (0, 3, 1, False)],
        ),
    ],
)
def test_every_layout_has_budgets_and_least_costs(texts, ends):
    for text in (*texts, turned(texts[0])):
        instance = table(text, probability=1)
        assert instance.weights.tolist() == [[4, 2], [1, 3]]
        assert both_ends(instance) == {((0, 1), (2, 3), *rest) for rest in ends}


def test_each_agent_has_its_own_costs_under_its_own_budget():
    instance = table(requests("cost,budget", "2,4", "3,4", "1,5", ",5"), probability=1)
    assert [(m.costs, m.budget, m.agent) for m in instance.limits] == [
        ((2, 3), 4, 0),
        ((1, 3), 5, 1),
    ]


@pytest.mark.parametrize(
    "text",
    [
        PLAIN + "min objects,1,2\n",
        PLAIN + "at least,1,2\n",
        turned(PLAIN + "Minimum number of courses,1,2\n"),
        requests("min objects", 1, "", 2, 2),
        requests("min", 1, 1, 2, 2),
    ],
)
def test_every_layout_has_least_numbers_of_objects(text):
    ends = {((0, 1), (1, 1), agent + 1, None, agent, False) for agent in (0, 1)}
    assert both_ends(table(text, probability=1)) == ends


@pytest.mark.parametrize(
    "text",
    [
        SEATS,
        SEATS.lower(),
        SEATS.replace("min,max", "Min students,Max students"),
        turned(SEATS),
        requests("min,max", "1,2", ",1", "1,2", ",1"),
        requests("min seats,capacity", "1,2", "0,1", "1,2", "0,1"),
        requests("min,course capacity", "1,2", "0,1", "1,", "0,"),
    ],
)
def test_every_layout_has_seats(text):
    instance = table(text, probability=1)
    assert (instance.weights.tolist(), instance.copies) == ([[4, 2], [1, 3]], (2, 1))
    assert both_ends(instance) == {((0,), (1,), 1, None, None, False)}


def test_caps_among_requests():
    instance = table(requests("category,cap each", "a,1", "A,1", "a,", ","), probability=1)
    assert both_ends(instance) == {((0, 1), (1, 1), 0, 1, None, True)}


@pytest.mark.parametrize(
    "text",
    [
        "object,Ana,Bo,Max\nx,4,1,2\ny,2,3,4\n",
        "object,Min,Max,Ana\nx,4,1,2\ny,2,3,4\n",
        "object,Min,Max\nx,1,2\ny,2,3\n",
        "object,Max,Ana,Bo\nx,0.5,4,1\ny,1,2,3\n",
        "object,Max Weber,Ana,Bo\nx,1,4,1\ny,1,2,3\n",
    ],
)
def test_agents_may_be_called_min_and_max(text, tmp_path):
    names = tuple(text.partition("\n")[0].split(",")[1:])
    for instance in (table(text, probability=1), table(turned(text), probability=1)):
        assert (instance.agents, instance.limits, instance.copies) == (names, (), None)
    jf.save(instance, tmp_path / "saved.csv")
    assert jf.load(tmp_path / "saved.csv").agents == names


@pytest.mark.parametrize("turn", [str, turned])
def test_min_and_max_in_doubt_are_asked_about(turn):
    text = turn(SEATS.replace("min,max", "Min,Max"))
    with pytest.raises(jf.InputError, match=r"--column weight=Min .* --column max=Max"):
        table(text, probability=1)
    assert table(text, probability=1, columns={"weight": ["Min", "Max"]}).n_agents == 4
    assert table(text, probability=1, columns={"min": "Min", "max": "Max"}).copies == (2, 1)


def test_a_table_is_not_saved_to_be_misread(tmp_path):
    for options in ({"agents": ["min", "max", "Ana"]}, {"limits": [jf.Limit([0], least=1)]}):
        with pytest.raises(jf.InputError, match=r"\.json"):
            jf.save(jf.Instance([[1], [2], [3]], [1], **options), tmp_path / "saved.csv")


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("object,probability,min,max,Ana,Bo\nx,0.5,1,2,4,1\ny,1,0,1,2,3\n", "weight=min"),
        ("object,probability,max,Ana,Bo\r\nx,0.5,2,4,1\r\ny,1,1,2,3\r\n", "seats"),
        ("object,probability,max,Ana,Bo\nx,0.50,2,4,1\ny,1,1,2,3\n", "seats"),
        ("object,probability,max,Ana,Bo\nx,0.5,2,4,1\ny,1,1,2,\n", "seats"),
    ],
)
def test_seats_under_the_header_of_a_saved_table(text, remedy, caplog):
    instance = table(text)
    assert (instance.agents, instance.copies) == (("Ana", "Bo"), (2, 1))
    assert remedy in caplog.text


def test_one_capacity_in_every_request_is_the_agents_unless_objects_are_too_few(caplog):
    text = requests("capacity", 1, 1, 1, 1)
    instance = table(text, probability=1)
    assert (instance.capacities, instance.copies) == ((1, 1), None)
    assert "--column seats=capacity" in caplog.text
    with pytest.raises(jf.InputError, match="--column seats=capacity or --column capacity="):
        table(text + "Cy,x,5,1\n", probability=1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("course,Max,Ana,Bo\nx,2,40,10\ny,1,20,30\n", "--column max=Max"),
        (HOURS + "min,,2,2\n", "--column min_objects=min or --column min_cost=min"),
        (PLAIN + "min,2,1\nmax,4,3\n", "--ignore min"),
        (PLAIN + "min hours,2,1\n", "Add each object's hours"),
        (SEATS.replace("x,1", "x,3"), "Row 2, column 2.*'x' needs 3"),
        (COSTS + "min cost,,5,\nbudget,,4,\n", "minimum of 'Ana', 5, is above"),
        (requests("cost", 2, 3, 1, 3, below=",budget,,4\n"), "Row 4, column 4: the cost of 'x'"),
        (requests("cost,budget", "2,4", "3,5", "2,4", "3,4"), "Row 3, column 5"),
        ("agent,x,y\nAna,4,2\ncapacity,2,1\n", "--column seats=capacity"),
    ],
)
def test_doubtful_limits_are_refused(text, message):
    with pytest.raises(jf.InputError, match=message):
        table(text, probability=1)


def test_inspect_shows_the_limits(tmp_path, capsys):
    (tmp_path / "t.csv").write_text("object,min,max,hours,Ana\nx,1,1,2,4\nmin hours,,,,2\n")
    assert run(["inspect", str(tmp_path / "t.csv")]) == 0
    assert capsys.readouterr().out.splitlines()[1:6] == [
        "Column 2, 'min': min seats",
        "Column 3, 'max': seats",
        "Column 4, 'hours': cost",
        "Column 5, 'Ana': an agent's weights",
        "Row 3: minimum",
    ]
