//! A binding as a REGISTER, and back.

use std::io::Write;
use std::num::NonZeroU32;

use crate::location::{Aor, Binding, BindingKey, Details, Version};
use crate::node::NodeName;
use crate::sip::{Address, Message, Name, Params, QValue, text};
use crate::time::UnixTime;

/// More than a binding takes with every part at its limit.
pub const LARGEST: usize = 8 * 1024;

pub fn put(out: &mut Vec<u8>, parts: &[&[u8]]) {
    parts.iter().for_each(|part| out.extend_from_slice(part));
}

/// The request line and the headers that any registrar understands.
pub fn write_ordinary(out: &mut Vec<u8>, aor: &Aor, binding: &Binding, cseq: u32, now: UnixTime) {
    let details = binding.details();
    put(out, &[b"REGISTER sip:", aor.domain().as_bytes(), b" SIP/2.0\r\nTo: <", &aor.to_uri()]);
    put(out, &[b">\r\nCall-ID: ", details.call_id, b"\r\nCSeq: "]);
    text::push_number(out, cseq);
    put(out, &[b" REGISTER\r\nContact: <", details.contact, b">", details.params]);
    if let Some(q) = binding.q {
        _ = write!(out, ";q={q}");
    }
    if !details.instance.is_empty() {
        put(out, &[b";+sip.instance=\"<", details.instance, b">\""]);
    }
    if let Some(reg_id) = binding.reg_id {
        _ = write!(out, ";reg-id={reg_id}");
    }
    out.extend_from_slice(b"\r\nExpires: ");
    text::push_number(out, if binding.zombie { 0 } else { binding.seconds_left(now) });
    out.extend_from_slice(b"\r\n");
    write_unless_empty(out, b"Path: ", details.path);
    write_unless_empty(out, b"User-Agent: ", details.user_agent);
}

/// All of a binding, without the empty line that ends a message. Returns false, having written
/// nothing, if no peer would take one so large.
pub fn write(out: &mut Vec<u8>, aor: &Aor, binding: &Binding, now: UnixTime) -> bool {
    let start = out.len();
    write_ordinary(out, aor, binding, binding.cseq, now);
    let Binding { key, version, holder, .. } = binding;
    let keep_until = binding.shared_until();
    let expires = binding.expires.min(keep_until);
    _ = write!(
        out,
        "Tandem-Binding: {:x};clock={:x};node={};holder={holder};expires={};keep={}{}{}\r\n",
        key.0,
        version.clock,
        version.node,
        expires.0,
        keep_until.0,
        if binding.zombie { ";zombie" } else { "" },
        if binding.flow_only { ";flow-only" } else { "" },
    );
    write_unless_empty(out, b"Tandem-Flow: ", binding.details().flow);
    let fits = out.len() - start <= LARGEST;
    if !fits {
        out.truncate(start);
    }
    fits
}

fn write_unless_empty(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    if !value.is_empty() {
        put(out, &[name, value, b"\r\n"]);
    }
}

/// The unescaped user and the domain that a REGISTER is for.
pub fn read_owner(request: &Message) -> Option<(Vec<u8>, String)> {
    let uri = request.address(Name::To)?.uri;
    Some((text::unescape(uri.user?).into_owned(), uri.host.to_string()))
}

/// Holds every part to the grammar of the header that it will later be written into.
pub fn read(request: &Message, mut node: impl FnMut(&[u8]) -> Option<NodeName>) -> Option<Binding> {
    let folded = request.headers().any(|header| memchr::memchr(b'\n', header.value).is_some());
    if request.fault().is_some() || folded {
        return None;
    }
    let contact = Address::parse(at_most_one(request.all(Name::Contact))?)?;
    let (mut params, mut q, mut instance, mut reg_id) = (Vec::new(), None, &b""[..], None);
    for param in contact.params.iter() {
        match &*param.name.to_ascii_lowercase() {
            b"q" => q = Some(QValue::parse(param.value)?),
            b"reg-id" => {
                reg_id = Some(NonZeroU32::new(text::number(param.value)?.try_into().ok()?)?)
            }
            b"+sip.instance" => {
                instance = param.value.strip_prefix(b"\"<")?.strip_suffix(b">\"")?
            }
            b"expires" | b"pub-gruu" | b"temp-gruu" => return None,
            _ => params.extend_from_slice(param.raw),
        }
    }
    let details = Details {
        contact: contact.uri.raw,
        params: &params,
        instance,
        call_id: at_most_one(request.all(Name::CallId))?,
        user_agent: at_most_one(request.all(Name::UserAgent))?,
        path: at_most_one(request.all(Name::Path))?,
        flow: at_most_one(request.named("Tandem-Flow"))?,
    };
    let state = at_most_one(request.named("Tandem-Binding"))?;
    let (key, state) = text::TOKEN.split(state);
    let state = Params::parse(state)?;
    let time = |name| text::number(state.get(name)?).map(UnixTime);
    let (expires, keep_until) = (time("expires")?, time("keep")?);
    if keep_until < expires || !is_sound(&details) {
        return None;
    }
    Some(Binding {
        key: BindingKey(text::hex_number(key)?),
        version: Version {
            clock: text::hex_number(state.get("clock")?)?,
            node: node(state.get("node")?)?,
        },
        zombie: state.has("zombie"),
        expires,
        keep_until,
        holder: node(state.get("holder")?)?,
        flow_only: state.has("flow-only"),
        cseq: request.cseq()?.number,
        q,
        reg_id,
        details: details.pack(),
    })
}

fn is_sound(details: &Details<'_>) -> bool {
    let Details { instance, call_id, path, flow, .. } = *details;
    !call_id.is_empty()
        && instance.iter().all(|byte| byte.is_ascii_graphic() && !b"\"\\<>".contains(byte))
        && (path.is_empty() || text::list(path).all(|hop| Address::parse(hop).is_some()))
        && (flow.is_empty() || details.flow().is_some())
}

/// Empty if the header is absent.
fn at_most_one<'a>(mut values: impl Iterator<Item = &'a [u8]>) -> Option<&'a [u8]> {
    Some(values.next().unwrap_or_default()).filter(|_| values.next().is_none())
}
