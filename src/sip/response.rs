//! Status codes, and responses that this server makes itself (RFC 3261 section 8.2.6).

use std::borrow::Cow;
use std::fmt;

use super::{Address, Fault, Message, Name, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Status(pub u16);

impl Status {
    pub fn class(self) -> u16 {
        self.0 / 100
    }

    pub fn is_final(self) -> bool {
        self.0 >= 200
    }

    pub fn is_success(self) -> bool {
        self.class() == 2
    }

    pub fn reason(self) -> &'static str {
        match self.0 {
            100 => "Trying",
            180 => "Ringing",
            181 => "Call Is Being Forwarded",
            183 => "Session Progress",
            200 => "OK",
            202 => "Accepted",
            300 => "Multiple Choices",
            301 => "Moved Permanently",
            302 => "Moved Temporarily",
            380 => "Alternative Service",
            400 => "Bad Request",
            401 => "Unauthorized",
            402 => "Payment Required",
            403 => "Forbidden",
            404 => "Not Found",
            405 => "Method Not Allowed",
            406 => "Not Acceptable",
            407 => "Proxy Authentication Required",
            408 => "Request Timeout",
            410 => "Gone",
            413 => "Request Entity Too Large",
            415 => "Unsupported Media Type",
            416 => "Unsupported URI Scheme",
            420 => "Bad Extension",
            421 => "Extension Required",
            423 => "Interval Too Brief",
            430 => "Flow Failed",
            439 => "First Hop Lacks Outbound Support",
            440 => "Max-Breadth Exceeded",
            480 => "Temporarily Unavailable",
            481 => "Call/Transaction Does Not Exist",
            482 => "Loop Detected",
            483 => "Too Many Hops",
            484 => "Address Incomplete",
            486 => "Busy Here",
            487 => "Request Terminated",
            488 => "Not Acceptable Here",
            489 => "Bad Event",
            500 => "Server Internal Error",
            501 => "Not Implemented",
            502 => "Bad Gateway",
            503 => "Service Unavailable",
            504 => "Server Time-out",
            505 => "Version Not Supported",
            513 => "Message Too Large",
            600 => "Busy Everywhere",
            603 => "Decline",
            604 => "Does Not Exist Anywhere",
            other => match other / 100 {
                ..=1 => "Progress",
                2 => "Success",
                3 => "Redirection",
                4 => "Request Failure",
                5 => "Server Failure",
                _ => "Global Failure",
            },
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What to answer, apart from the headers that are copied from the request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    pub status: Status,
    pub reason: Cow<'static, str>,
    /// Whole lines.
    headers: Vec<u8>,
}

impl Reply {
    pub fn new(status: u16) -> Self {
        let status = Status(status);
        Self { status, reason: status.reason().into(), headers: Vec::new() }
    }

    /// With a reason of its own, which ordinary traffic never needs.
    #[cold]
    #[inline(never)]
    pub fn because(status: u16, reason: impl Into<Cow<'static, str>>) -> Self {
        Self { status: Status(status), reason: reason.into(), headers: Vec::new() }
    }

    /// The 420 for option tags that are not understood, if there are any (section 8.2.2.3).
    pub fn unsupported<'a>(options: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        let mut options = options.filter(|option| !option.is_empty());
        let options: Vec<&[u8]> = [options.next()?].into_iter().chain(options).collect();
        Some(Self::new(420).with("Unsupported", options.join(&b", "[..])))
    }

    pub fn with(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.add(name, value.as_ref());
        self
    }

    /// The header lines that have been added.
    pub fn lines_mut(&mut self) -> &mut Vec<u8> {
        &mut self.headers
    }

    pub fn add(&mut self, name: &str, value: &[u8]) {
        self.headers.reserve((name.len() + value.len() + 4).max(128));
        for part in [name.as_bytes(), b": ", value, b"\r\n"] {
            self.headers.extend_from_slice(part);
        }
    }

    /// The response to `request`. `tag` goes on a To that has none, except in a 100.
    pub fn to(&self, request: &Message, tag: &[u8]) -> Vec<u8> {
        self.with_body(request, tag, b"")
    }

    pub fn with_body(&self, request: &Message, tag: &[u8], body: &[u8]) -> Vec<u8> {
        let copied = |name| match name {
            Name::Via | Name::From | Name::To | Name::CallId | Name::CSeq => true,
            Name::Timestamp => self.status.0 == 100,
            _ => false,
        };
        let lines = || request.headers().filter(|header| copied(header.name));
        let size: usize = lines().map(|header| header.raw.len()).sum();
        let own = self.reason.len() + self.headers.len() + tag.len() + body.len();
        let mut out = Vec::with_capacity(size + own + 48);
        out.extend_from_slice(b"SIP/2.0 ");
        text::push_number(&mut out, self.status.0);
        for part in [b" ", self.reason.as_bytes(), b"\r\n"] {
            out.extend_from_slice(part);
        }
        for header in lines() {
            let needs_tag = header.name == Name::To
                && self.status.0 > 100
                && Address::tag_of(header.value).is_none();
            if !needs_tag && matches!(header.raw, [.., b'!'..=u8::MAX, b'\r', b'\n']) {
                out.extend_from_slice(header.raw);
                continue;
            }
            out.extend_from_slice(text::trim(header.raw));
            if needs_tag {
                out.extend_from_slice(b";tag=");
                out.extend_from_slice(tag);
            }
            out.extend_from_slice(b"\r\n");
        }
        out.extend_from_slice(&self.headers);
        out.extend_from_slice(b"Content-Length: ");
        text::push_number(&mut out, body.len());
        out.extend_from_slice(b"\r\n\r\n");
        out.extend_from_slice(body);
        out
    }
}

impl From<Fault> for Reply {
    fn from(fault: Fault) -> Self {
        Self::because(fault.status.0, fault.reason)
    }
}
