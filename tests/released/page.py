"""`ahnseg paint`, driven over loopback as its page drives it."""

import http.client
import json
import subprocess
import sys
import zlib
from contextlib import closing, contextmanager
from urllib.parse import urlsplit

import numpy as np


class Page:
    def __init__(self, url):
        self.address, self.slice = urlsplit(url), 0

    def request(self, path, body=None):
        with closing(http.client.HTTPConnection(self.address.netloc, timeout=300)) as connection:
            method, content = ("POST", json.dumps(body)) if body else ("GET", None)
            headers = {"Content-Type": "application/json"}
            route = f"{self.address.path}api/{path}?slice={self.slice}"
            connection.request(method, route, content, headers)
            response = connection.getresponse()
            content = response.read()
            assert response.status == 200, content
            return content, response.headers

    def ask(self, path, body=None):
        return json.loads(self.request(path, body)[0])

    def act(self, photo, action, **more):
        revision = self.ask(f"photos/{photo}")["revision"]
        return self.ask(f"photos/{photo}/{action}", {"revision": revision} | more)

    def paint(self, photo, label, points):
        return self.act(photo, "paint", stroke={"label": label, "size": 3, "points": points})

    def accept(self, photo):
        return self.act(photo, "accept", result=self._preview(photo)[1].get("X-Result"))

    def _preview(self, photo):
        revision = self.ask(f"photos/{photo}")["revision"]
        return self.request(f"photos/{photo}/overlay/{revision}")

    def overlay(self, photo):
        content, headers = self._preview(photo)
        return np.frombuffer(zlib.decompress(content), np.uint8).reshape(
            -1, int(headers["X-Width"])
        )


@contextmanager
def paint_command(*arguments):
    """Runs `ahnseg paint` itself, and yields its page's address."""
    words = [sys.executable, "-m", "ahnseg", "paint", *map(str, arguments), "--no-browser"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().split()[-1]
        finally:
            server.kill()


@contextmanager
def painting(photos, folder):
    with paint_command(photos, "-o", folder) as url:
        yield Page(url)
