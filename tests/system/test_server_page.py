"""The status page, in Chromium."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness import DOMAIN, Browser, Server, wait_until
from harness.federation import federate, start_all

PAGE = "http://127.0.0.1:9060/"
MARKUP = "<img src=x onerror=alert(1)><b>Eve</b>"


@pytest.fixture
def browser(tmp_path: Path, stack: ExitStack) -> Browser:
    return stack.enter_context(Browser(tmp_path))


def sign_in(browser: Browser, server: Server) -> None:
    browser.visit(PAGE)
    browser.enter("#token", server.token)
    browser.wait_for("#node", "ready")


def test_it_follows_a_federation_through_a_failure(
    make_server: Callable[..., Server], browser: Browser
) -> None:
    primary, backup = make_server(), make_server("b", "127.0.0.2")
    federate([primary, backup])
    primary.add_users(["alice"])
    start_all([primary, backup])
    browser.visit(PAGE)
    browser.enter("#token", "a-wrong-token")
    browser.wait_for("#refusal", "refused")
    assert browser.text("main") == ""

    sign_in(browser, primary)
    browser.wait_for("#map [data-peer=b]", "up · lag")
    browser.wait_for("#domains", "Would survive")
    backup.kill()
    browser.wait_for("#map [data-peer=b]", "down")
    browser.wait_for("#domains", "Would not survive")
    assert "b is out of reach" in browser.text("#domains")
    primary.kill()
    browser.wait_for("#stale", "does not answer")
    assert browser.text("#node") == ""


def test_it_finds_devices_and_calls_and_markup_stays_text(server: Server, browser: Browser) -> None:
    bob, stranger = server.phone("bob"), server.phone("eve", domain="elsewhere.test")
    bob.register(headers={"User-Agent": MARKUP})
    call = stranger.invite(bob.aor, {"From": f'"{MARKUP}" <{stranger.aor}>;tag=1'})
    bob.reply(bob.expect("INVITE"), 486)
    stranger.expect(486, call)

    sign_in(browser, server)
    browser.wait_for("#rates", "Registered devices1")
    browser.wait_for("#calls", MARKUP)
    assert "busy" in browser.text("#calls")
    browser.enter("#user", f"bob@{DOMAIN}")
    browser.wait_for("#devices", MARKUP)
    assert bob.contact in browser.text("#devices")
    assert browser.evaluate("document.querySelectorAll('main img, main b').length") == 0
    browser.enter("#user", "alice")
    browser.wait_for("#devices", "No device")

    def shows_registrations() -> bool:
        bob.register()
        return browser.text(".tile:nth-child(3) strong") not in ("0", "\N{EN DASH}")

    wait_until(shows_registrations)
    loaded = browser.evaluate("performance.getEntriesByType('resource').map(e => e.name)")
    assert loaded and all(url.startswith(PAGE) for url in loaded)
    assert browser.complaints() == []
    with pytest.raises(AssertionError, match="TrustedHTML"):
        browser.evaluate("document.body.innerHTML = '<b>'")
