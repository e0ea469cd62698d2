//! Section 16.3, steps 1 and 2: what a request must get right before it is looked at further.

use crate::config::Limits;
use crate::net::Flow;
use crate::sip::{Fault, Message, Name, Scheme, Uri, text};

/// Headers that a request has at most one of, and the faults of two, and of none.
const SINGLE: [(Name, &str, Option<&str>); 6] = [
    (Name::From, "More Than One From", Some("Missing From")),
    (Name::To, "More Than One To", Some("Missing To")),
    (Name::CallId, "More Than One Call-ID", Some("Missing Call-ID")),
    (Name::CSeq, "More Than One CSeq", Some("Missing CSeq")),
    (Name::MaxForwards, "More Than One Max-Forwards", None),
    (Name::MaxBreadth, "More Than One Max-Breadth", None),
];

/// What validation has had to parse anyway.
pub(super) struct Checked<'a> {
    pub cseq: u32,
    pub uri: Uri<'a>,
    pub from: Uri<'a>,
}

pub(super) fn request<'a>(
    request: &'a Message,
    source: &Flow,
    limits: &Limits,
) -> Result<Checked<'a>, Fault> {
    size(request, source, limits)?;
    let repeated = request.repeated();
    for &(name, two, none) in &SINGLE {
        if let Some(none) = none.filter(|_| request.get(name).is_none()) {
            return Err(Fault::bad(none));
        }
        if repeated(name) {
            return Err(Fault::bad(two));
        }
    }
    let cseq = request.cseq().ok_or(Fault::bad("Malformed CSeq"))?;
    if cseq.method != request.method_text() {
        return Err(Fault::bad("CSeq Method Does Not Match Request"));
    }
    let uri = request.uri().ok_or(Fault::bad("Malformed Request-URI"))?;
    if !uri.headers.is_empty() {
        return Err(Fault::bad("Headers In Request-URI"));
    }
    let from = request.address(Name::From).ok_or(Fault::bad("Malformed From"))?.uri;
    // In a REGISTER the To is as a rule the From without its tag, and so has been checked.
    let repeats_from = |to: &[u8]| {
        to.ends_with(b">")
            && to.len() == from.raw.len() + 2
            && to[0] == b'<'
            && to[1..].starts_with(from.raw)
    };
    if !request.get(Name::To).is_some_and(repeats_from) {
        request.address(Name::To).ok_or(Fault::bad("Malformed To"))?;
    }
    let call_id = request.call_id();
    if call_id.is_empty() || !call_id.iter().fold(true, |all, byte| all & byte.is_ascii_graphic()) {
        return Err(Fault::bad("Malformed Call-ID"));
    }
    if request
        .get(Name::MaxForwards)
        .is_some_and(|hops| text::number(hops).is_none_or(|hops| hops > 255))
    {
        return Err(Fault::bad("Malformed Max-Forwards"));
    }
    if request.get(Name::MaxBreadth).is_some_and(|breadth| text::number(breadth).is_none()) {
        return Err(Fault::bad("Malformed Max-Breadth"));
    }
    if uri.scheme == Scheme::Other && !is_service(&uri) {
        return Err(Fault::new(416, "Unsupported URI Scheme"));
    }
    Ok(Checked { cseq: cseq.number, uri, from })
}

/// What requests and responses have in common.
pub(super) fn size(message: &Message, source: &Flow, limits: &Limits) -> Result<(), Fault> {
    let framed = source.transport.is_reliable() && !source.transport.is_websocket();
    let length = message.get(Name::ContentLength);
    // A stream is cut short when the length that it announces is past the limit.
    let head = message.bytes().len() - message.body().len();
    let announced = length.and_then(text::number).filter(|_| framed).unwrap_or(0);
    if message.bytes().len() > limits.message_bytes
        || announced.saturating_add(head as u64) > limits.message_bytes as u64
    {
        return Err(Fault::new(513, "Message Too Large"));
    }
    if let Some(fault) = message.fault() {
        return Err(fault);
    }
    if framed && length.is_none() {
        return Err(Fault::bad("Missing Content-Length"));
    }
    if message.headers().len() > limits.headers {
        return Err(Fault::new(513, "Too Many Headers"));
    }
    // Most requests have too little Via text to need counting.
    let long =
        || message.all(Name::Via).map(|line| line.len() + 1).sum::<usize>() > 2 * limits.vias;
    if message.method().is_some() && long() && message.list(Name::Via).nth(limits.vias).is_some() {
        return Err(Fault::new(483, "Too Many Vias"));
    }
    Ok(())
}

/// A service URN, such as `urn:service:sos` (RFC 5031).
pub(super) fn is_service(uri: &Uri<'_>) -> bool {
    uri.raw.get(..12).is_some_and(|start| start.eq_ignore_ascii_case(b"urn:service:"))
}
