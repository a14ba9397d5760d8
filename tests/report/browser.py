"""Open a report in headless Chromium, and read it as a person would."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright


@contextmanager
def chromium():
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if (program := next(found, None)) is None:
        pytest.skip("needs Chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


class Report:
    """`troubles` gathers console errors, dialogs, and requests for anything but the file itself."""

    def __init__(self, browser, path, **options):
        options = {"viewport": {"width": 1280, "height": 800}, "offline": True} | options
        self.page = page = browser.new_page(**options)
        self.troubles = []
        note = self.troubles.append
        page.on("console", lambda said: said.type in ("error", "warning") and note(said.text))
        page.on("pageerror", lambda error: note(str(error)))
        page.on("dialog", lambda dialog: (note(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: request.url != path.as_uri() and note(request.url))
        page.goto(path.as_uri())

    def texts(self, selector):
        return [text.strip() for text in self.page.locator(selector).all_text_contents()]

    def table(self, name):
        """Return each row's cells under the headings of the last header row."""
        headings = self.texts(f"#{name} thead tr:last-child th")
        return [dict(zip(headings, cells, strict=False)) for cells in self.rows(f"#{name} tbody tr")]

    def rows(self, selector):
        cells = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent.trim()))"
        return self.page.locator(selector).evaluate_all(cells)

    def chart(self, name):
        """Return the first drawn series of each name, as {x: y} without its gaps."""
        traces = self.page.evaluate("id => document.getElementById(id).data", name)
        return {
            trace["name"]: {x: y for x, y in zip(trace["x"], trace["y"], strict=True) if y is not None}
            for trace in reversed(traces)
        }

    def pick(self, **labels):
        for picker, label in labels.items():
            self.page.select_option(f"#{picker}", label=str(label))

    @property
    def facts(self):
        return dict(zip(self.texts("#facts dt"), self.texts("#facts dd"), strict=True))

    @property
    def flags(self):
        return "\n".join(self.texts("#flags li"))


def figure(text):
    """Read `-$1,234`, `12.5%` or `0.0 kWh`."""
    return float(text.translate(str.maketrans("", "", "$,%")).split()[0])
