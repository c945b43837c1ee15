import json
import os
import shutil

import pytest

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
