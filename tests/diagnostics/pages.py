"""Read a report's HTML, or open it in a browser."""

import base64
import os
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

MARKUP = '<img id="planted" src=x> {{ 7 * 7 }} $\\oops$ &amp; 体重\x07'


class Page(HTMLParser):
    """A page's words, tags and attributes."""

    def __init__(self, html):
        super().__init__()
        self.pieces, self.tags = [], []
        self.feed(html)
        self.text = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        if self.lasttag != "style":
            self.pieces.append(data)

    @property
    def plots(self):
        sources = (attributes["src"] for tag, attributes in self.tags if tag == "img")
        return [ElementTree.fromstring(base64.b64decode(each.split(",")[1])) for each in sources]


def browser(tmp_path):
    """A function that runs Chromium on a file, and returns what it prints."""
    program = os.environ.get("CHROMIUM") or shutil.which("chromium")
    if not program:
        pytest.skip("Chromium is not installed. Set CHROMIUM to it, or to Chrome.")
    options = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"]
    options += ["--disable-component-update", "--disable-sync", "--disable-dev-shm-usage"]
    options += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    options += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)

    def run(action, path):
        command = [program, *options, action, path.as_uri()]
        return subprocess.run(command, capture_output=True, check=True, timeout=300).stdout.decode()

    return run
