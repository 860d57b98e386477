"""The built site in a real browser. `make browser` runs this."""

import functools
import http.server
import os
import re
import shutil
import subprocess
import threading
from itertools import chain
from pathlib import Path

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.wait import WebDriverWait

SITE = Path(__file__).parents[2] / "site"
PAGES = sorted(path.parent.relative_to(SITE).as_posix() for path in SITE.rglob("index.html"))
WIDTHS = {"desktop": 1280, "phone": 375}

_FAULTS = """
const faults = [], article = document.querySelector("article");
const edge = article.getBoundingClientRect().right + 1;
if (document.documentElement.scrollWidth > innerWidth) faults.push("the page scrolls sideways");
for (const table of article.querySelectorAll("table")) {
  if (table.getBoundingClientRect().right > edge || table.scrollWidth > table.clientWidth + 1)
    faults.push("a table is cut off: " + table.innerText.slice(0, 60));
}
for (const cell of article.querySelectorAll("td:first-child")) {
  if (innerWidth < 500 && cell.parentElement.checkVisibility() && !cell.innerText.trim())
    faults.push("a row has no name: " + cell.parentElement.innerText.slice(0, 60));
}
for (const row of article.querySelectorAll("tbody tr")) {
  if ([...row.cells].slice(1).every(cell => !cell.textContent.trim()))
    faults.push("text has run into a table: " + row.textContent.slice(0, 60));
}
for (const image of article.querySelectorAll("img")) {
  const shown = image.getBoundingClientRect().width, drawn = image.src.endsWith(".svg");
  if (!image.naturalWidth) faults.push("missing: " + image.src);
  else if (shown && shown / image.naturalWidth < (drawn ? 0.7 : 0.4))
    faults.push("too small: " + image.src);
}
for (const details of article.querySelectorAll("details")) details.open = true;
for (const code of article.querySelectorAll("pre > code")) {
  if (innerWidth > 1000 && code.scrollWidth > code.clientWidth + 1)
    faults.push("a code block is cut off: " + code.innerText.slice(0, 60));
}
for (const link of article.querySelectorAll("a[href$='.py'], a[href$='.ipynb']")) {
  if (link.origin == location.origin && !link.hasAttribute("download"))
    faults.push("not a download: " + link.href);
}
for (const formula of article.querySelectorAll("math")) {
  if (formula.scrollWidth > formula.clientWidth + 1) faults.push("a formula is cut off");
}
if (article.innerHTML.includes("generate:")) faults.push("a part was not generated");
return faults;
"""

_COPY_SHELL_BLOCKS = """
const copied = [];
document.execCommand = () => copied.push(document.querySelector("textarea").value);
const blocks = ":is(.language-console, .language-sh, .language-bash)";
for (const button of document.querySelectorAll(blocks + " [data-clipboard-target]")) button.click();
return [document.querySelectorAll(blocks).length, copied];
"""

_RESULTS = """
return [...document.querySelectorAll(".md-search-result__item")].map(
  item => [...item.querySelectorAll(".md-search-result__link")].map(link => link.href));
"""


@pytest.fixture(scope="module")
def url():
    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

    handler = functools.partial(Quiet, directory=SITE)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="module")
def browser():
    driver = shutil.which("chromedriver")
    assert driver, "This needs Chromium, with chromedriver on the PATH."
    options = webdriver.ChromeOptions()
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"]
    flags += ["disable-background-networking", "disable-component-update"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("no-sandbox")  # Chromium does not start as root with its sandbox.
    for flag in flags:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as running:
        yield running


def visit(browser, url, page, width):
    screen = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.get(f"{url}/{page}/")


@pytest.mark.parametrize("screen", WIDTHS)
def test_nothing_is_cut_off_and_every_image_is_large_enough(browser, url, screen):
    assert {".", "models/mlicv2", "kinds/context", "examples/graft"} <= set(PAGES)
    faults = {}
    for page in PAGES:
        visit(browser, url, page, WIDTHS[screen])
        if found := browser.execute_script(_FAULTS):
            faults[page] = found
    assert not faults


def test_the_copy_button_gives_shell_blocks_that_a_shell_accepts(browser, url):
    blocks = []
    for page in PAGES:
        if re.search("language-(console|sh|bash)", (SITE / page / "index.html").read_text("utf-8")):
            visit(browser, url, page, WIDTHS["desktop"])
            count, copied = browser.execute_script(_COPY_SHELL_BLOCKS)
            assert len(copied) == count, page
            blocks += copied
    assert any(block.startswith("make demo") for block in blocks)
    assert any("for lambda in" in block for block in blocks)
    for block in blocks:
        assert not re.search(r"(?m)^\s*[$>] ", block), block
        subprocess.run(["bash", "-n"], input=block, text=True, check=True)


@pytest.mark.parametrize(
    ("page", "target"),
    [
        ("guides/training", "reference/commands/"),
        ("guides/evaluation", "reference/commands/"),
        ("guides/plugins", "kinds/context/"),
    ],
)
def test_a_guide_links_to_its_reference(browser, url, page, target):
    visit(browser, url, page, WIDTHS["desktop"])
    assert browser.find_elements(By.CSS_SELECTOR, f"article a[href*='{target}']")


def search(browser, url, query):
    """Return the links of each search result. There is one result for each page, best first."""
    visit(browser, url, ".", WIDTHS["desktop"])
    box = browser.find_element(By.CSS_SELECTOR, ".md-search__input")
    box.click()
    # Insert the query in one piece, so that no results appear for its first letters alone.
    browser.execute_cdp_cmd("Input.insertText", {"text": query})
    box.send_keys(Keys.END)
    return WebDriverWait(browser, 60).until(lambda _: browser.execute_script(_RESULTS))


@pytest.mark.parametrize(
    ("query", "section"),
    [("dictionary", ("kinds/context", "#dictionary")), ("--steps", ("commands", "#train"))],
)
def test_the_search_finds_components_and_flags(browser, url, query, section):
    page, anchor = section
    links = list(chain(*search(browser, url, query)))
    assert any(page in link and link.endswith(anchor) for link in links), links


@pytest.mark.parametrize(
    ("query", "pages"),
    [
        ("ONNX", ["guides/export"]),
        ("Cheng", ["models/baselines"]),
        ("fine-tune", ["guides/finetuning"]),
        ("--freeze", ["guides/training", "guides/finetuning", "reference/commands"]),
        ("--warm-start", ["guides/finetuning", "guides/swap", "reference/commands"]),
        ("LPIPS", ["guides/finetuning", "guides/evaluation", "kinds/metric"]),
        ("BibTeX", ["models/"]),
        ("IterableDataset", ["guides/training", "reference/python"]),
        ("callback", ["guides/training", "reference/python"]),
    ],
)
def test_the_first_search_result_is_a_page_that_answers_the_query(browser, url, query, pages):
    ranking = [links[0] for links in search(browser, url, query)]
    assert any(page in ranking[0] for page in pages), ranking
