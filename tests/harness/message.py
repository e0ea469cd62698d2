"""SIP messages and digest, written apart from the server's so that each checks the other."""

import hashlib
import re
import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

# A list repeats the header, and None leaves it out.
Headers = Mapping[str, str | list[str] | None]

_COMPACT = {
    "c": "content-type",
    "f": "from",
    "i": "call-id",
    "k": "supported",
    "l": "content-length",
    "m": "contact",
    "t": "to",
    "v": "via",
}


def _key(name: str) -> str:
    return _COMPACT.get(name.lower(), name.lower())


@dataclass
class Message:
    start: str
    headers: list[tuple[str, str]] = field(default_factory=list)
    body: bytes = b""
    # Of a received message: its bytes, its sender, and how to send something back.
    raw: bytes = field(default=b"", repr=False)
    source: tuple[str, int] = field(default=("", 0), repr=False)
    back: Callable[[bytes], object] | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, raw: bytes) -> "Message":
        head, _, body = raw.partition(b"\r\n\r\n")
        text = re.sub(r"\r\n[ \t]+", " ", head.decode(errors="surrogateescape"))
        start, *lines = text.split("\r\n")
        parts = (line.partition(":") for line in lines)
        return cls(start, [(name.strip(), value.strip()) for name, _, value in parts], body, raw)

    def __bytes__(self) -> bytes:
        lines = [self.start, *(f"{name}: {value}" for name, value in self.headers)]
        if not self.lines("Content-Length"):
            lines.append(f"Content-Length: {len(self.body)}")
        return "\r\n".join([*lines, "", ""]).encode(errors="surrogateescape") + self.body

    def __getitem__(self, name: str) -> str:
        """The first line of that name, or "" if there is none."""
        return next(iter(self.lines(name)), "")

    def lines(self, name: str) -> list[str]:
        return [value for found, value in self.headers if _key(found) == _key(name)]

    def values(self, name: str) -> list[str]:
        """The comma-separated values of every line of that name."""
        item = r'(?:"(?:\\.|[^"\\])*"|<[^>]*>|[^,])+'
        return [value.strip() for line in self.lines(name) for value in re.findall(item, line)]

    def update(self, headers: Headers | None) -> "Message":
        for name, value in (headers or {}).items():
            self.headers = [old for old in self.headers if _key(old[0]) != _key(name)]
            self.headers += [
                (name, v) for v in ([value] if isinstance(value, str) else value or [])
            ]
        return self

    @property
    def status(self) -> int:
        """0 for a request."""
        return int(self.start.split()[1]) if self.start.startswith("SIP/2.0 ") else 0

    @property
    def method(self) -> str:
        """For a response, that of its request."""
        return self["CSeq"].rpartition(" ")[2] if self.status else self.start.split()[0]

    @property
    def uri(self) -> str:
        return self.start.split()[1]

    @property
    def cseq(self) -> int:
        return int(self["CSeq"].split()[0])

    @property
    def branch(self) -> str:
        return parameter(next(iter(self.values("Via")), ""), "branch") or ""


def uri_of(address: str) -> str:
    bracketed = re.search(r"<([^>]*)>", address)
    return bracketed[1] if bracketed else address.split(";")[0]


def parameter(value: str, name: str) -> str | None:
    """A header's parameter: "" if it has no value, None if it is absent."""
    outside = re.sub(r"^[^<;]*<[^>]*>", "", value)
    found = re.search(rf';\s*{re.escape(name)}(?:=("[^"]*"|[^;]*)|(?=;)|$)', outside, re.I)
    return (found[1] or "").strip('"') if found else None


def digest_fields(header: str) -> dict[str, str]:
    pairs = re.findall(r'(\w+)=(?:"([^"]*)"|([^,\s]*))', header)
    return {name.lower(): quoted or bare for name, quoted, bare in pairs}


def credentials(
    challenge: str, method: str, uri: str, login: str, password: str, count: int = 1
) -> str:
    """Answers a challenge (RFC 7616 section 3.4), with qop if it is offered."""
    offer = digest_fields(challenge)
    algorithm = offer.get("algorithm", "MD5")

    def digest(*parts: str) -> str:
        return hashlib.new(algorithm.replace("-", "").lower(), ":".join(parts).encode()).hexdigest()

    quoted = {"username": login, "realm": offer["realm"], "nonce": offer["nonce"], "uri": uri}
    bare, middle = {"algorithm": algorithm}, [offer["nonce"]]
    if "qop" in offer:
        quoted["cnonce"] = secrets.token_hex(8)
        bare |= {"qop": "auth", "nc": f"{count:08x}"}
        middle += [bare["nc"], quoted["cnonce"], "auth"]
    if "opaque" in offer:
        quoted["opaque"] = offer["opaque"]
    secret = digest(login, offer["realm"], password)
    quoted["response"] = digest(secret, *middle, digest(method, uri))
    fields = [f'{k}="{v}"' for k, v in quoted.items()] + [f"{k}={v}" for k, v in bare.items()]
    return "Digest " + ", ".join(fields)
