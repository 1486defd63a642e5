import html.parser
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxfair as jf
from jaxfair.report import html_report, plot_outcomes, plot_trace, plot_worst_off
from jaxfair.report.fairness import fairness
from tests import oracle
from tests.examples import PAPER, even, make
from tests.features import plans, with_any_of

NAMES = ["<script>alert(1)</script>", "$\\frac{$ & {{7*7}}", "日本" + "long" * 40]
INSTANCE = make(
    3, 7, agents=NAMES, objects=[f"<img src=x{i}>" for i in range(7)], entitlements=[1, 2, 3]
)


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def solution():
    return jf.solve(INSTANCE, time_limit=120)


def test_the_page_stands_alone_and_names_stay_text(solution):
    for page in (Page(html_report(solution)), Page(solution._repr_html_())):
        assert not page.tags & {"script", "img", "link", "iframe"}
        assert all(link.startswith("#") for link in page.links)
        assert all(
            text in page.text
            for text in (*NAMES, *INSTANCE.objects, "Proven best", f"{solution.value:.6g}")
        )


def test_a_given_allocation_is_set_beside_the_best(solution):
    text = Page(html_report(INSTANCE, even(INSTANCE, 1)[0], time_limit=120)).text
    assert f"Not the best: another allocation is worth {solution.value:.6g}" in text
    assert all(
        words in text for words in ("Best plan on expectation", "scaled by an entitlement of 1.5")
    )


def test_the_page_says_whether_both_objectives_lead_to_one_plan():
    plain = jf.Instance([[5, 0], [0, 5]], [0.5, 0.5])
    assert "the same plan" in html_report(jf.solve(plain))
    assert "the same plan" not in html_report(PAPER, [1, 0, 1, 0])


def test_a_page_is_made_although_no_plan_keeps_the_minimums():
    limits = [jf.Limit([0, 1], least=2, each=True)]
    text = Page(html_report(make(2, 2, limits=limits), [0, 1])).text
    assert "Broken constraint" in text and "In the search for the other plan" in text
    assert "Best plan on expectation" not in text


def test_fairness_on_the_papers_example():
    first, second = fairness(PAPER, np.array([1, 0, 0, 1]))
    assert first[:4] == (pytest.approx(6.2), False, ["agent1"], [])
    assert second[:4] == (pytest.approx(5.2), False, ["agent0"], [])
    assert fairness(PAPER, np.array([0, 0, 0, 1]))[1].envies_beyond_one == ["agent0"]


def test_the_chance_of_a_proportional_share_is_exact_or_marked():
    row, (quality, chances) = even(INSTANCE, 1)[0], oracle.states(INSTANCE)
    shares = quality @ INSTANCE.weights.T / 3
    expected = chances @ (oracle.utilities(INSTANCE, row, quality) >= shares - 1e-9)
    assert [check[4:] for check in fairness(INSTANCE, row)] == [
        (pytest.approx(chance), False) for chance in expected
    ]
    large = make(2, 60, real=True)
    assert fairness(large, even(large, 1)[0])[0].is_sampled


@pytest.mark.parametrize("has_scenarios", [False, True])
def test_the_checks_with_any_of_groups_follow_their_definitions(has_scenarios):
    instance = with_any_of()
    if has_scenarios:
        quality = np.random.default_rng(0).integers(0, 3, (20, 12)) / 2
        instance = jf.Instance.from_scenarios(instance.weights, quality, any_of=instance.any_of)
    quality, chances = oracle.states(instance)

    def utility(agent, bundle):
        return oracle.utilities(instance, np.where(bundle, agent, -1), quality)[:, agent]

    for plan in plans(instance, 6):
        for agent, check in enumerate(fairness(instance, plan)):
            own, share = utility(agent, plan == agent), utility(agent, plan > -2) / 3
            assert check.proportional_share == pytest.approx(share @ chances)
            assert check.chance_of_share == pytest.approx((own >= share - 1e-9) @ chances)
            for other, name in enumerate(instance.agents):
                bundles = [plan == other, *((plan == other) & ~np.eye(12, dtype=bool))]
                leads = [(utility(agent, bundle) - own) @ chances for bundle in bundles]
                assert (name in check.envies) == (leads[0] > 1e-9)
                assert (name in check.envies_beyond_one) == (min(leads) > 1e-9)


def test_a_crowd_is_drawn_with_few_names():
    ax = plot_outcomes(make(600, 5), np.arange(5), ax=Figure().add_subplot())
    assert [label.get_text() for label in ax.get_yticklabels()[:2]] == ["agent0", "agent4"]
    assert len(ax.lines[0].get_xdata()) == 600


def test_a_comma_stays_with_the_name_before_it(solution):
    page = html_report(solution)
    assert "</bdi>,</span> <span" in page
    assert not re.search(r"</span>,", page)


def test_plots_draw_on_given_axes(solution):
    first, second, third = Figure().subplots(3)
    assert plot_outcomes(PAPER, [1, 0, 0, 1], ax=first).lines[0].get_xdata() == pytest.approx(
        [3, 4.4]
    )
    points, heights = plot_worst_off(PAPER, [1, 0, 0, 1], ax=second).lines[0].get_data()
    assert np.diff(points) @ heights[:-1] == pytest.approx(1.88)
    assert plot_trace(solution, ax=third).lines[0].get_ydata()[-1] == solution.value


@pytest.mark.parametrize("width", [360, 1300])
def test_nothing_spills_sideways_in_a_browser(solution, tmp_path, width):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        assert not os.environ.get("CI"), "CI must have Chromium."
        pytest.skip("Chromium is not on the PATH.")
    (tmp_path / "frame.html").write_text(
        f'<iframe width="{width}" srcdoc="{html.escape(html_report(solution))}" onload="'
        "const page = contentDocument.documentElement; document.title = "
        "[page.scrollWidth - page.clientWidth, page.querySelectorAll('svg').length]\"></iframe>",
        encoding="utf-8-sig",
    )
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += [
        "--disable-background-networking",
        "--disable-component-update",
        f"--user-data-dir={tmp_path}/profile",
    ]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    shown = subprocess.run(
        [browser, *flags, "--dump-dom", (tmp_path / "frame.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert re.search("<title>(.*?)</title>", shown.stdout)[1] == "0,6"
