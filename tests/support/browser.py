"""Chromium at the size of a tablet, and what an operator does in it."""

from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

# What uPlot was last given to draw, for each chart.
SPY = """Object.defineProperty(window, "drawn", { value: [] });
document.addEventListener("readystatechange", () => {
  const watch = () => (uPlot = new Proxy(uPlot, { construct(real, args) {
    drawn.push(new real(...args)); return drawn.at(-1); } }));
  document.querySelector("script[defer]")?.addEventListener("load", watch);
}, { once: true });"""

expect.set_options(timeout=30_000)


@contextmanager
def page_in(chromium):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 768, "height": 1024}, has_touch=True)
        page.add_init_script(SPY)
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda line: "Content Security" in line.text and errors.append(line))
        yield page
        browser.close()
    assert not errors


def trend(page, chart=0):
    """The times, then each series."""
    return page.evaluate(f"drawn[{chart}]?.data ?? []") or [[], [], []]


def tap(page, name):
    page.get_by_role("button", name=name, exact=True).tap()


def move(page, field, text):
    page.get_by_label(field).fill(text)
    page.keyboard.press("Enter")
