"""The report in a real browser."""

import re
import shutil

import pytest


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium on the PATH")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture(params=[1280, 360])
def page(browser, study, study_folder, request, tmp_path):
    """Away from its folder. It fails its test on any request, message, error or dialog."""
    shutil.copy(study_folder / "report.html", alone := tmp_path / "report.html")
    page, events = browser.new_page(viewport={"width": request.param, "height": 800}), []
    page.on("request", lambda r: r.url.startswith("data:") or events.append(r.url))
    for kind in ("console", "pageerror", "dialog", "requestfailed"):
        page.on(kind, lambda event: events.append(repr(event)))
    page.goto(alone.as_uri())
    yield page
    page.close()
    assert events == [alone.as_uri()]


def test_it_shows_the_results_in_order_and_fits_the_screen(page, study):
    assert page.locator("h2").all_inner_texts() == [
        "Allowances for climate change",
        "Other durations and return periods",
        "Design storms",
        "Long series, and a simple basin",
        "How sure it is",
        "Appendix A. Full tables",
        "Appendix B. Today's table against the gauge",
        "Appendix C. The cascade against the gauge",
        "Appendix D. What was read, assumed and left out",
    ]
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    widths = page.evaluate("[...document.images].map(i => i.naturalWidth && i.width)")
    assert len(widths) == 8
    assert min(widths) > 300
    results = study.results.isel(scenario=1, period=0)

    def read_numbers(locator):
        return re.findall(r"\d[\d.]*", " ".join(locator.all_inner_texts()))

    answer = results.sel(duration=60, return_period=10)
    factors, depths = answer["allowance_factor"].values, answer["allowance_depth"].values
    shown = read_numbers(page.locator("#answer tbody tr").last.locator("td"))
    assert shown[1:5] == [
        text for f, d in zip(factors, depths, strict=True) for text in (f"{f:.2f}", f"{d:.1f}")
    ]
    assert float(shown[5]) == pytest.approx(answer["future_return_period"].item(), abs=0.05)
    cell = results.sel(duration=15, return_period=5, percentile=90)
    upper = page.locator(".sheet", has_text="alert(1)").locator("table").nth(1)
    assert read_numbers(upper.locator("tbody tr").nth(2).locator("td").nth(3)) == [
        f"{cell['allowance_depth'].item():.1f}",
        f"{cell['allowance_factor'].item():.2f}",
    ]
    hourly = study.plan.gauge.rain.data.to_series().rolling(12).sum()
    assert f"{hourly.max():.1f} mm" in page.inner_text(".events")
    assert "2005-01-20 03:00" in page.inner_text(".screened")
    assert "=A. <b>Author</b>" in page.inner_text(".heading")
    assert page.locator("h1").inner_text() == "Köln <b>& Co</b> (from synthetic data)"
    assert not page.locator("script, b").count()
    text = page.inner_text("body")
    assert "Fine gauge" in text
    assert "--seed 0" in text
    for_the_client = text.partition("To repeat it")[0].replace("=1+1", "").replace("=A.", "")
    assert not re.search(r"\b(nan|None|inf)\b|\w=|--\w|(?<![\d.])1 years|, far", for_the_client)


def test_on_paper_nothing_is_cut_off(browser, study, study_folder):
    page = browser.new_page(viewport={"width": 670, "height": 1000})  # A4 less its margins
    page.goto((study_folder / "report.html").as_uri())
    page.emulate_media(media="print")
    beyond = "[...document.querySelectorAll('table, img, pre')].map(e => e.getBoundingClientRect())"
    assert page.evaluate(f"Math.max(...{beyond}.map(box => box.right))") <= 670
    assert page.locator("#answer").evaluate("e => e.getBoundingClientRect().bottom") < 1000
    assert 9 <= len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) <= 14
