from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.system import program


@contextmanager
def chromium():
    path = program("chromium", "chromium")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path)
        yield browser
        browser.close()


@pytest.fixture
def page():
    with chromium() as browser:
        yield browser.new_page(viewport={"width": 1400, "height": 960})
