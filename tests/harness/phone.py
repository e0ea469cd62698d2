"""A phone that does what a test tells it.

By itself it only answers challenges, acknowledges failures and ignores retransmissions. It never
retransmits, so a message that the server loses fails the test.
"""

import re
import secrets
import socket
import ssl
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from .message import Headers, Message, credentials, parameter, uri_of
from .process import DOMAIN, PASSWORD, PATIENCE, host_port
from .wire import Acceptor, Address, Datagrams, Stream, WebSocket, Wire, bound

SDP = (
    b"v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n"
    b"m=audio 40000 RTP/AVP 0\r\n"
)
_REASONS = {100: "Trying", 180: "Ringing", 183: "Session Progress", 200: "OK", 486: "Busy Here"}
_CHALLENGES = {
    401: ("WWW-Authenticate", "Authorization"),
    407: ("Proxy-Authenticate", "Proxy-Authorization"),
}


class Phone:
    """With `password=None` challenges reach the test. `claims` goes in Via and Contact."""

    def __init__(
        self,
        user: str,
        server: Address = ("127.0.0.1", 5060),
        transport: str = "udp",
        *,
        domain: str = DOMAIN,
        password: str | None = PASSWORD,
        login: str | None = None,
        local: Address | None = None,
        claims: str | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self.user, self.domain, self.server, self.transport = user, domain, server, transport
        self.password, self.login = password, login or user
        self.aor = f"sip:{user}@{domain}"
        # Everything that arrived, keep-alives and retransmissions included.
        self.history: list[bytes] = []
        self._inbox: list[Message] = []
        self._sent: dict[tuple[str, str], Message] = {}
        self._seen: set[bytes] = set()
        self._changed = threading.Condition()
        self._registration = secrets.token_hex(8)
        self._cseq = 0
        self._wires = self._open(local or ("::1" if ":" in server[0] else "127.0.0.1", 0), tls)
        self.wire = self._wires[0]
        hidden = f"{secrets.token_hex(6)}.invalid" if transport.startswith("ws") else None
        self.sent_by = claims or hidden or host_port(*self.wire.local)
        suffix = "" if transport == "udp" else f";transport={transport.replace('wss', 'ws')}"
        self.contact = f"sip:{user}@{self.sent_by}{suffix}"

    def _open(self, local: Address, tls: ssl.SSLContext | None) -> list[Wire]:
        if self.transport == "udp":
            return [Datagrams(bound(socket.SOCK_DGRAM, local), self._arrived)]
        opened = bound(socket.SOCK_STREAM, local)
        opened.connect(self.server)
        if self.transport in ("tls", "wss"):
            context = tls or ssl.create_default_context()
            opened = context.wrap_socket(opened, server_hostname=self.domain)
        if self.transport.startswith("ws"):
            return [WebSocket(opened, self._arrived, host_port(*self.server))]
        stream = Stream(opened, self._arrived)
        return [stream, Acceptor(stream.local, self._arrived)] if tls is None else [stream]

    def build(
        self, method: str, uri: str, headers: Headers | None = None, body: bytes = b""
    ) -> Message:
        """A request outside a dialog. `headers` add to or replace the usual ones."""
        usual = {
            "Via": self._via(),
            "Max-Forwards": "70",
            "From": f"<{self.aor}>;tag={secrets.token_hex(4)}",
            "To": f"<{uri}>",
            "Call-ID": secrets.token_hex(8),
            "CSeq": f"{self._next_cseq()} {method}",
            "Contact": f"<{self.contact}>",
            "Content-Type": "application/sdp" if body.startswith(b"v=0") else "text/plain",
        }
        request = Message(f"{method} {uri} SIP/2.0", body=body).update(usual)
        return request.update({} if body else {"Content-Type": None}).update(headers)

    def send(self, message: Message | bytes) -> None:
        if isinstance(message, Message) and not message.status:
            self._sent[message.branch, message.method] = message
        self.wire.send(bytes(message), self.server)

    def request(
        self, method: str, uri: str, headers: Headers | None = None, body: bytes = b""
    ) -> Message:
        """Sends a request. What it returns is kept up to date if a challenge makes it go again."""
        request = self.build(method, uri, headers, body)
        self.send(request)
        return request

    def register(self, expires: int = 3600, headers: Headers | None = None) -> Message:
        """Returns the final response, whatever it is."""
        usual = {"To": f"<{self.aor}>", "Call-ID": self._registration, "Expires": str(expires)}
        return self.final(
            self.request("REGISTER", f"sip:{self.domain}", usual | {**(headers or {})})
        )

    def invite(self, uri: str, headers: Headers | None = None, body: bytes = SDP) -> Message:
        return self.request("INVITE", uri, headers, body)

    def cancel(self, invite: Message) -> Message:
        cancel = self._companion("CANCEL", invite, invite["To"])
        self.send(cancel)
        return cancel

    def reply(
        self, request: Message, status: int, headers: Headers | None = None, body: bytes = b""
    ) -> Message:
        copied = {name: request.lines(name) for name in ("Via", "From", "To", "Call-ID", "CSeq")}
        if parameter(request["To"], "tag") is None and status > 100:
            copied["To"] = [f"{request['To']};tag={self._registration}"]
        if 100 < status < 300:
            copied |= {"Record-Route": request.lines("Record-Route")}
            copied |= {"Contact": [f"<{self.contact}>"]}
        copied["Content-Type"] = ["application/sdp"] if body else []
        response = Message(f"SIP/2.0 {status} {_REASONS.get(status, 'Because')}", body=body)
        assert request.back, "only a received request can be answered"
        request.back(bytes(response.update(copied).update(headers)))
        return response

    def poll(self, fits: Callable[[Message], bool], timeout: float) -> Message | None:
        """Takes the first message that fits. The others stay for later."""
        with self._changed:
            found = self._changed.wait_for(lambda: next(filter(fits, self._inbox), None), timeout)
            self._inbox = [message for message in self._inbox if message is not found]
            return found

    def expect(
        self, what: str | int, to: Message | None = None, timeout: float = PATIENCE
    ) -> Message:
        """Takes a request by its method or a response by its status, `to` a request if given."""

        def fits(message: Message) -> bool:
            return (message.status or message.method) == what and _answers(message, to)

        return self._must(self.poll(fits, timeout), what)

    def final(self, request: Message, timeout: float = PATIENCE) -> Message:
        found = self.poll(lambda m: m.status >= 200 and _answers(m, request), timeout)
        return self._must(found, f"a final response to {request.start}")

    def unread(self) -> list[str]:
        """The first lines of the messages that nothing has taken."""
        with self._changed:
            return [message.start for message in self._inbox]

    def close(self) -> None:
        for wire in self._wires:
            wire.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _must(self, found: Message | None, what: object) -> Message:
        if found is None:
            raise TimeoutError(f"{self.user} waited for {what}, and has only {self.unread()}")
        return found

    def _via(self) -> str:
        branch = f"z9hG4bK{secrets.token_hex(8)}"
        return f"SIP/2.0/{self.transport.upper()} {self.sent_by};branch={branch};rport"

    def _next_cseq(self) -> int:
        with self._changed:
            self._cseq += 1
            return self._cseq

    def _companion(self, method: str, invite: Message, to: str) -> Message:
        """A CANCEL or a failure's ACK (RFC 3261 sections 9.1 and 17.1.1.3)."""
        same = {name: invite.lines(name) for name in ("Via", "From", "Call-ID", "Route")}
        own = {"To": to, "CSeq": f"{invite.cseq} {method}", "Contact": None}
        return self.build(method, invite.uri, same).update(own)

    def _arrived(self, data: bytes, source: Address, back: Callable[[bytes], object]) -> None:
        self.history.append(data)
        if not re.match(rb"\w.*SIP/2\.0|SIP/2\.0 ", data) or data in self._seen:
            return
        self._seen.add(data)
        message = Message.parse(data)
        message.source, message.back = source, back
        request = self._sent.get((message.branch, message.method)) if message.status else None
        if request and request.method == "INVITE" and message.status >= 300:
            self.send(self._companion("ACK", request, message["To"]))
        if not (request and self._answer_challenge(request, message)):
            with self._changed:
                self._inbox.append(message)
                self._changed.notify_all()

    def _answer_challenge(self, request: Message, response: Message) -> bool:
        if response.status not in _CHALLENGES or self.password is None:
            return False
        asks, answers = _CHALLENGES[response.status]
        if request[answers] and "stale=true" not in response[asks].lower():
            return False
        proof = credentials(response[asks], request.method, request.uri, self.login, self.password)
        cseq = f"{max(self._next_cseq(), request.cseq + 1)} {request.method}"
        self.send(request.update({"Via": self._via(), "CSeq": cseq, answers: proof}))
        return True


def _answers(response: Message, request: Message | None) -> bool:
    return request is None or all(response[name] == request[name] for name in ("Call-ID", "CSeq"))


@dataclass
class Dialog:
    """One end of a dialog (RFC 3261 section 12)."""

    phone: Phone
    target: str
    headers: Headers

    @classmethod
    def of_caller(cls, phone: Phone, response: Message) -> Self:
        ends = {name: response[name] for name in ("From", "To", "Call-ID")}
        routes = response.values("Record-Route")[::-1]
        return cls(phone, uri_of(response["Contact"]), {**ends, "Route": routes})

    @classmethod
    def of_callee(cls, phone: Phone, request: Message, response: Message) -> Self:
        ends = {"From": response["To"], "To": request["From"], "Call-ID": request["Call-ID"]}
        routes = request.values("Record-Route")
        return cls(phone, uri_of(request["Contact"]), {**ends, "Route": routes})

    def request(self, method: str, headers: Headers | None = None, body: bytes = b"") -> Message:
        return self.phone.request(method, self.target, {**self.headers, **(headers or {})}, body)

    def ack(self, response: Message) -> Message:
        return self.request("ACK", {"CSeq": f"{response.cseq} ACK"})

    def hang_up(self, other: Phone) -> None:
        bye = self.request("BYE")
        other.reply(other.expect("BYE"), 200)
        self.phone.expect(200, bye)


def connect_call(caller: Phone, callee: Phone, uri: str | None = None) -> tuple[Dialog, Dialog]:
    """Rings, answers and acknowledges. Returns the caller's end and the callee's."""
    sent = caller.invite(uri or callee.aor)
    try:
        invite = callee.expect("INVITE")
    except TimeoutError as error:
        raise TimeoutError(f"{error}; {caller.user} has {caller.unread()}") from None
    callee.reply(invite, 180)
    caller.expect(180, sent)
    far = Dialog.of_callee(callee, invite, callee.reply(invite, 200, body=SDP))
    answer = caller.expect(200, sent)
    near = Dialog.of_caller(caller, answer)
    near.ack(answer)
    callee.expect("ACK")
    return near, far


def whole_call(caller: Phone, callee: Phone, uri: str | None = None) -> None:
    """A call that the callee ends, so that requests pass both ways."""
    connect_call(caller, callee, uri)[1].hang_up(caller)
