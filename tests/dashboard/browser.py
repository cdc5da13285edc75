"""Headless Chromium, and the dashboard in it as its user sees it."""

import os
import shutil
from contextlib import contextmanager

from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from tests.harness.waiting import wait_for

CHROMIUM, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")
MISSING = "this needs chromium and chromedriver on PATH (on Debian: apt install chromium chromium-driver)"

_FLAGS = [
    "--headless=new",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
    "--no-pings",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    # Chromium refuses to start as root with its sandbox.
    *(["--no-sandbox"] if os.geteuid() == 0 else []),
]


@contextmanager
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    for flag in _FLAGS:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as driver:
        yield driver


class Dashboard:
    def __init__(self, driver, url):
        self.driver, self.url = driver, url

    def open(self):
        self.driver.get(self.url + "/")

    def sign_in(self, token):
        field = self.find("#token")
        # Pasted, as a token is.
        self.run("arguments[0].value = arguments[1]", field, token)
        field.send_keys(Keys.ENTER)

    def resize(self, width, height, scale=1):
        metrics = {"width": width, "height": height, "deviceScaleFactor": scale, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def prefer(self, scheme):
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})

    def run(self, script, *args):
        return self.driver.execute_script(script, *args)

    def find(self, selector):
        return wait_for(lambda: self.driver.find_elements(By.CSS_SELECTOR, selector), selector)[0]

    def click(self, selector):
        self.find(selector).click()

    def press(self, *keys):
        self.driver.switch_to.active_element.send_keys(*keys)

    def texts(self, selector):
        found = self.run(
            "return [...document.querySelectorAll(arguments[0])].map(e => e.innerText)", selector
        )
        return [" ".join(text.split()) for text in found]

    def text(self, selector):
        return " ".join(self.texts(selector))

    def shows(self, selector, words, meanwhile=lambda: None):
        """Wait until it does."""
        try:
            wait_for(lambda: words in self.text(selector) or meanwhile(), f"{selector} to show {words!r}")
        except AssertionError as error:
            error.add_note(f"The page shows: {self.text('body')}")
            raise

    def faults(self):
        """Exceptions and breaches of the security policy, since this was last asked."""
        return [each["message"] for each in self.driver.get_log("browser") if each["source"] != "network"]
