"""Headless Chromium, through ChromeDriver's WebDriver protocol."""

import base64
import contextlib
import http.client
import json
import shutil
from pathlib import Path
from typing import Any

from .process import Process, wait_until

PORT = 9515
ENTER = "\ue007"


class Browser(Process):
    def __init__(self, folder: Path, size: str = "1280,1100") -> None:
        super().__init__(["chromedriver", f"--port={PORT}"], folder / "chromedriver.log")
        self._session = ""
        self.wait_for_log("started successfully")
        # Its sandbox works neither as root nor with the harness's capabilities. The namespace
        # that it runs in has no way out.
        flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage"]
        flags += ["--no-proxy-server", "--disable-background-networking", "--no-first-run"]
        flags += [f"--window-size={size}", f"--user-data-dir={folder / 'chromium'}"]
        wanted = {
            "goog:chromeOptions": {"binary": shutil.which("chromium"), "args": flags},
            "goog:loggingPrefs": {"browser": "WARNING"},
        }
        made = self.command("/session", {"capabilities": {"alwaysMatch": wanted}})
        self._session = f"/session/{made['sessionId']}"

    def command(self, path: str, body: object = None, method: str = "POST") -> Any:
        connection = http.client.HTTPConnection("127.0.0.1", PORT, timeout=90)
        with contextlib.closing(connection):
            connection.request(
                method, self._session + path, None if body is None else json.dumps(body)
            )
            response = connection.getresponse()
            value = json.load(response)["value"]
        assert response.status == 200, value["message"]
        return value

    def visit(self, url: str) -> None:
        self.command("/url", {"url": url})

    def evaluate(self, expression: str) -> Any:
        return self.command("/execute/sync", {"script": f"return {expression}", "args": []})

    def text(self, selector: str) -> str:
        """Empty if it is not on show."""
        found = f"document.querySelector({json.dumps(selector)})"
        return str(self.evaluate(f"{found}?.checkVisibility() ? {found}.textContent : ''"))

    def wait_for(self, selector: str, words: str) -> None:
        try:
            wait_until(lambda: words in self.text(selector), f"{words!r} in {selector}")
        except TimeoutError as error:
            raise TimeoutError(f"{error}; it has {self.text(selector)!r}") from None

    def enter(self, selector: str, text: str) -> None:
        """Types into a field, in place of what it holds, and presses Enter."""
        [element] = self.command("/element", {"using": "css selector", "value": selector}).values()
        self.command(f"/element/{element}/clear", {})
        self.command(f"/element/{element}/value", {"text": text + ENTER})

    def complaints(self) -> list[str]:
        """The console's errors and warnings since this was last called."""
        return [entry["message"] for entry in self.command("/se/log", {"type": "browser"})]

    def screenshot(self, file: Path) -> None:
        file.write_bytes(base64.b64decode(self.command("/screenshot", method="GET")))

    def __exit__(self, *_: object) -> None:
        try:
            self.command("", method="DELETE")
        finally:
            self.kill()
