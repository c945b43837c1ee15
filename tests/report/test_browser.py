import json
import os
import shutil

import pytest

from catehal.hal.inference.intervals import Request
from catehal.report.figures.lettering import text_width
from catehal.report.page import make_report

pytestmark = pytest.mark.browser

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PHONE = {"width": 360, "height": 740, "deviceScaleFactor": 2, "mobile": True}


@pytest.fixture
def chromium():
    from selenium import webdriver

    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    assert browser and driver, "Install Chromium and its driver, and put both on PATH."
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in FLAGS + ["--no-sandbox"] * is_root:  # as root, Chromium will not start without it
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        yield session


def test_the_page_needs_no_network_logs_no_error_and_fits_a_phone(
    awkward, report_of, chromium, tmp_path
):
    (tmp_path / "report.html").write_text(report_of(awkward).html, encoding="utf-8")
    address = (tmp_path / "report.html").as_uri()
    chromium.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", PHONE)
    chromium.get(address)

    events = [json.loads(entry["message"])["message"] for entry in chromium.get_log("performance")]
    requests = [e["params"] for e in events if e["method"] == "Network.requestWillBeSent"]
    asked = {own["request"]["url"] for own in requests if own["documentURL"] == address}
    assert {url for url in asked if not url.startswith("data:")} == {address}
    assert chromium.get_log("browser") == []
    assert chromium.title == "Effect of <b>arm on </title>$y^$"
    widths = chromium.execute_script("return [...document.images].map(i => i.naturalWidth)")
    assert len(widths) == len(report_of(awkward).figures) > 5
    assert min(widths) > 0
    assert chromium.execute_script("return document.documentElement.scrollWidth") == PHONE["width"]


def test_on_a_phone_the_adjusted_estimates_show_and_the_forest_plot_is_legible(
    arms, report_of, chromium, tmp_path
):
    (tmp_path / "report.html").write_text(report_of(arms, "ratio").html, encoding="utf-8")
    chromium.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", PHONE)
    chromium.get((tmp_path / "report.html").as_uri())
    for name in ("arm_means", "average_effect"):
        table = chromium.find_element("css selector", f"#table-{name} .scroll")
        assert table.get_property("scrollWidth") == table.get_property("clientWidth")
    forest = chromium.find_element("css selector", ".wide img")
    assert forest.size["width"] > 0.7 * forest.get_property("naturalWidth")


def test_a_figure_leaves_room_for_its_words_in_a_wide_font(arms, chromium, tmp_path):
    report = make_report(arms.model._account(Request(), higher_is_better=False))
    for name in ("rule_gain", "subgroups_1", "sensitivity_1"):
        svg = report.figures[name].replace("Helvetica", "DejaVu Sans")
        (tmp_path / f"{name}.svg").write_text(svg, encoding="utf-8")
        chromium.get((tmp_path / f"{name}.svg").as_uri())
        widths = chromium.execute_script(
            "return [...document.querySelectorAll('g:not([font-weight]) > text')].map(t => "
            "[t.textContent, t.getComputedTextLength() / t.parentNode.getAttribute('font-size')])"
        )
        assert widths
        for text, width in widths:
            assert width < text_width(text) + 0.3
