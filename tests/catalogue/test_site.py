"""The static site: its files, and its pages as a browser shows them from a disk."""

import json
import os
import re
import shutil
from dataclasses import replace

import pytest
from chromium_driver import Browser, find_chromium

from scarfinder.catalogue.catalogue import Catalogue
from scarfinder.catalogue.groups import build_model_records
from scarfinder.catalogue.identity import compute_state_id
from scarfinder.catalogue.store import Store
from scarfinder.catalogue.views.mathml import render_blocks, render_mathml
from scarfinder.catalogue.views.plot import build_entropy_plot
from scarfinder.catalogue.views.site import build_site
from scarfinder.certify.certificate import verify
from scarfinder.model.io import load_claim
from scarfinder.render.document import UserText, make_paragraph

VISIBLE_IDS_SCRIPT = (
    "[...document.querySelectorAll('.row[data-id]')].filter(r => r.offsetParent).map(r => r.dataset.id)"
)
PHONE_WIDTH, DESKTOP_WIDTH = 360, 1280


@pytest.fixture(scope="module")
def site(tmp_path_factory, version_1_directory, hostile_entry):
    """A built site, moved to another directory and separated from its results."""
    directory = tmp_path_factory.mktemp("site")
    for source in (version_1_directory, hostile_entry.root):
        shutil.copytree(source, directory / "results", dirs_exist_ok=True)
    Catalogue(directory / "results", shipped=False).build_site(directory / "built")
    shutil.rmtree(directory / "results")
    return (directory / "built").rename(directory / "a site #1")


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    if not find_chromium() or os.name != "posix":
        if os.environ.get("CI") == "true":
            pytest.fail("Chromium is required in CI")
        pytest.skip("needs Chromium")
    browser = Browser(tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture
def browser(chromium, site):
    """No page may raise an error, or fetch anything from outside the site."""
    chromium.requests.clear()
    chromium.errors.clear()
    yield chromium
    assert chromium.errors == []
    assert [url for url in chromium.requests if not url.startswith((site.as_uri(), "data:"))] == []


def select_filter(browser, name, value):
    browser.evaluate(
        f"form.elements.{name}.value = {json.dumps(value)}; form.dispatchEvent(new Event('input'))"
    )


def list_pages(site):
    pages = list(site.rglob("*.html"))
    assert len(pages) == 1 + 5 + 7  # the front page, the models and the entries
    return pages


def test_every_link_leads_to_a_file_of_the_site(site):
    for page in list_pages(site):
        text = page.read_text("utf-8")
        urls = re.findall(r'(?:href|src)="([^"#]*)', text)
        local_urls = [url for url in urls if not url.startswith(("https://arxiv.org/abs/", "data:"))]
        assert len(local_urls) >= 3
        assert [url for url in local_urls if not (page.parent / url).is_file()] == []
        assert str(site.parent) not in text


def test_the_downloads_verify_and_load(site, sample_ids):
    entries = {entry["id"]: entry for entry in json.loads((site / "catalogue.json").read_text())["entries"]}
    entry = entries[sample_ids["gamma12"]]
    assert verify(site / entry["certificate"]).valid
    assert compute_state_id(load_claim(site / entry["claim"])) == sample_ids["gamma12"]


@pytest.mark.slow
def test_a_model_page_has_its_hamiltonian_sources_and_collapsed_states(browser, site, sample_ids):
    browser.open((site / "index.html").as_uri())
    browser.open(browser.evaluate("document.querySelector('#models [href$=\"/pxp.html\"]').href"))
    text = browser.evaluate("document.body.innerText")
    assert all(
        part in text for part in (sample_ids["ring"], "2 partners", "1810.00888", "No search of this model")
    )
    assert sample_ids["gamma12"] not in text
    assert browser.evaluate("document.querySelectorAll('#hamiltonian math').length")
    browser.evaluate("document.querySelector('#states summary').click()")
    assert sample_ids["gamma12"] in browser.evaluate("document.body.innerText")


def test_names_searches_and_bibtex_reach_the_pages(results_directory, sample_ids, tmp_path):
    coverage = [{"what": "excitations", "scope": "widths 1 to <5>", "exhaustive": True}]
    method_statistics = {
        "local": {"shapes": [{"sites": 1, "chi": 2, "starts": 3}, {"sites": 4, "chi": 2, "starts": 4}]}
    }
    records = [
        {"model": "pxp", "coverage": coverage},
        {"model": "pxp", "methods": method_statistics, "seconds": 9},
    ]
    groups = Catalogue(results_directory).groups()
    groups = [
        [replace(e, known_as=("Γ₁₂",) * (e.id == sample_ids["gamma12"])) for e in group] for group in groups
    ]
    directory = build_site(build_model_records(groups, {}, records), [], tmp_path / "site").index.parent
    model, index = ((directory / name).read_text("utf-8") for name in ("models/pxp.html", "index.html"))
    assert "widths 1 to &lt;5&gt;" in model
    assert "7 random starts, cells of 1 to 4 sites, bond 2" in model
    assert re.search(rf'id="highlights".*{sample_ids["gamma12"]}.html">\s*<strong>Γ₁₂', index, re.DOTALL)
    assert "<h1>Γ₁₂</h1>" in (directory / "entries" / f"{sample_ids['gamma12']}.html").read_text("utf-8")
    records = (directory / "catalogue.bib").read_text("ascii")
    assert all(f"@misc{{scarfinder:{entry_id}," in records for entry_id in sample_ids.values())
    assert r"{$\Gamma$12}" in records


def test_the_spin_one_page_shows_the_papers_relations(browser, site, sample_ids):
    browser.open((site / "entries" / f"{sample_ids['spin1']}.html").as_uri())
    formulas = browser.evaluate("[...document.querySelectorAll('#proof math')].map(m => m.textContent)")
    assert "D2=0" in formulas
    assert "BDB=BBB" in formulas


def test_search_and_filters(browser, site, sample_ids):
    browser.open((site / "index.html").as_uri())
    # There are four states, and one of them is also stored under the hostile name.
    assert len(browser.evaluate(VISIBLE_IDS_SCRIPT)) == 5
    browser.enter_text("input[name=search]", "Bimagnon")
    assert browser.evaluate(VISIBLE_IDS_SCRIPT) == [sample_ids["tower"]]
    assert not browser.evaluate("document.getElementById('overview').offsetHeight")
    select_filter(browser, "bond", "2")
    assert browser.evaluate(VISIBLE_IDS_SCRIPT) == []
    assert browser.evaluate("document.getElementById('nothing').offsetHeight")
    browser.evaluate("document.querySelector('[type=reset]').click()")
    select_filter(browser, "energy", "√2")
    assert browser.evaluate(VISIBLE_IDS_SCRIPT) == [sample_ids["gamma12"]]
    browser.open(browser.evaluate("location.href"))
    assert browser.evaluate(VISIBLE_IDS_SCRIPT) == [sample_ids["gamma12"]]


def test_partners_expand_on_click(browser, site, sample_ids):
    browser.open((site / "index.html").as_uri() + "#model=pxp")
    assert browser.evaluate(VISIBLE_IDS_SCRIPT) == [sample_ids["ring"]]
    browser.evaluate("document.querySelector('.more button').click()")
    assert browser.evaluate(VISIBLE_IDS_SCRIPT) == [
        sample_ids["ring"],
        sample_ids["gamma11"],
        sample_ids["gamma12"],
    ]


@pytest.mark.slow
@pytest.mark.parametrize("width", [PHONE_WIDTH, DESKTOP_WIDTH])
def test_pages_fit_the_screen_and_all_mathematics_is_typeset(browser, site, width):
    for page in list_pages(site):
        browser.open(page.as_uri(), width)
        assert browser.evaluate("document.documentElement.scrollWidth") == width, page
        if page.parent.name == "entries" and not page.name.startswith("script"):
            assert not re.search(r"[$\\]", browser.evaluate("document.querySelector('#proof').innerText")), (
                page
            )
            assert browser.evaluate("document.querySelectorAll('#proof math').length") > 5


def test_a_matrix_is_typeset_in_rows_and_columns(browser, site, sample_ids):
    browser.open((site / "entries" / f"{sample_ids['spin1']}.html").as_uri())
    cells = browser.evaluate(
        "[...document.querySelector('#tensors .matrix').querySelectorAll('mtd')]"
        ".map(c => [c.textContent, c.getBoundingClientRect().x, c.getBoundingClientRect().y])"
    )
    texts, x, y = zip(*cells, strict=True)
    assert texts == ("1", "0", "0", "0")
    assert x[0] == x[2] < x[1]
    assert y[0] == y[1] < y[2]


def test_the_plot_marks_the_state_below_the_thermal_ones(browser, site, sample_ids):
    browser.open((site / "entries" / f"{sample_ids['spin1']}.html").as_uri())
    marked, others = (
        browser.evaluate(f"document.querySelector('.plot .{name}').getBoundingClientRect().toJSON()")
        for name in ("marked", "others")
    )
    assert (marked["left"] + marked["right"]) / 2 == pytest.approx(
        (others["left"] + others["right"]) / 2, abs=5
    )
    assert marked["top"] > (others["top"] + others["bottom"]) / 2


def test_hostile_names_are_escaped(browser, site, hostile_entry):
    for page, scripts in (("index.html#search=script", 1), (f"entries/{hostile_entry.id}.html", 0)):
        browser.open(f"{site.as_uri()}/{page}")
        assert hostile_entry.model_name in browser.evaluate("document.body.innerText")
        assert browser.evaluate("document.querySelectorAll('script, [onclick]').length") == scripts


def test_mathematics_and_prose_cannot_carry_markup():
    for latex in (r"\text{<script>x</script>}", r"\href{javascript:x}{y}", r"\style{a}{<b>}"):
        assert not re.search(r"<script|<b>|href=|style=", render_mathml(latex))
    assert not re.search(
        "<(a|img|script)", render_blocks([make_paragraph(UserText("<a href=x> <img> $<script>$"))])
    )


def test_a_plot_needs_points_and_accepts_a_flat_spectrum():
    assert build_entropy_plot({"plot": None}) is None
    plot = build_entropy_plot({"plot": {"energy": [2, 2], "entropy": [0, 0], "marked": [[2, 0]]}})
    assert plot.others == plot.marked
    assert len(plot.energy.list_ticks()) >= 3


def test_a_corrupt_entry_is_reported_and_removed_on_rebuild(run_catalogue, results_directory, sample_ids):
    run_catalogue("site", "--out", results_directory, "--model", "pxp")
    Store(results_directory).get_entry(sample_ids["gamma11"]).path.write_text("version = 1\nid = ")
    built = run_catalogue("site", "--out", results_directory, "--model", "pxp", "--json")
    assert sample_ids["gamma11"] in built.stderr
    assert len(built.data["entries"]) == 2
    assert not list((results_directory / "site").rglob(f"{sample_ids['gamma11']}*"))
    assert f"{sample_ids['gamma11']}.toml" in (results_directory / "site" / "index.html").read_text("utf-8")
    assert sample_ids["gamma11"] not in (
        results_directory / "site" / "entries" / f"{sample_ids['ring']}.html"
    ).read_text("utf-8")


def test_another_site_is_never_overwritten(run_catalogue, results_directory, tmp_path):
    (tmp_path / "index.html").write_text("my home page")
    assert "some other site" in run_catalogue("site", tmp_path, "--out", results_directory, status=2).stderr
    assert (tmp_path / "index.html").read_text() == "my home page"
