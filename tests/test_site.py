"""The manual as a site, served on loopback and opened in Chromium."""

import os
import shutil
import subprocess
import sys
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest
from support import ROOT, list_files

webdriver = pytest.importorskip("selenium.webdriver")
waiting = pytest.importorskip("selenium.webdriver.support.wait")
CHROMIUM = shutil.which("chromium") or shutil.which("google-chrome")
DRIVER = shutil.which("chromedriver")
pytestmark = pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="Chromium is not installed")
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    build = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", ROOT / "docs", folder]
    subprocess.run(build, check=True)
    return folder


@pytest.fixture(scope="module")
def site(folder):
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in FLAGS + ["--no-sandbox"] * is_root:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as browser:
        yield browser


def select(browser, selector):
    return browser.find_elements("css selector", selector)


def test_search_finds_the_guide_and_the_reference(browser, site):
    browser.get(f"{site}search.html?q=jacobian")
    waiting.WebDriverWait(browser, 120).until(
        lambda _: any("finished" in line.text for line in select(browser, ".search-summary"))
    )
    found = {link.text for link in select(browser, "ul.search a")}
    assert {"sionna_rm.Channel.jacobian", "Arrays and derivatives"} <= found


def test_a_fraction_is_drawn_as_one(browser, site):
    browser.get(f"{site}edges.html")
    above, below = (part.rect for part in select(browser, "math[display=block] mfrac > *")[:2])
    assert above["height"] > 5
    assert above["y"] + above["height"] <= below["y"]
    assert not {"\\", "$"} & set(select(browser, "article")[0].text)


def test_the_reference_is_made_from_the_code(browser, site):
    for page, text in {"commands": "--tx-array", "names/trace": "samples_per_src"}.items():
        browser.get(f"{site}{page}.html")
        assert text in select(browser, "article")[0].text


def test_every_page_fits_a_phone_and_needs_no_other_server(browser, site, folder):
    phone = {"width": 375, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    script = """return [
        document.documentElement.scrollWidth,
        [...document.images].filter(image => !image.naturalWidth).map(image => image.src),
        performance.getEntriesByType("resource").map(entry => entry.name),
    ]"""
    for page in list_files(folder, "**/*.html"):
        browser.get(site + page.relative_to(folder).as_posix())
        width, broken_pictures, loaded = browser.execute_script(script)
        assert width <= phone["width"], page.name
        assert not broken_pictures
        assert all(address.startswith(site) for address in loaded), page.name
