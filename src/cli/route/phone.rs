//! The messages of the phones that a case plays.

use anyhow::{Context, Result, ensure};
use md5::Md5;
use sha2::{Digest, Sha256};

use super::case::{Case, Endpoint};
use crate::location::Aor;
use crate::sip::{Message, Name, Reply, Status, Uri, text};

/// Every user's, in a core that lives for one case.
pub const PASSWORD: &str = "route test";

const STRANGER: &str = "sip:caller@elsewhere.example";

pub fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

fn bracketed(address: &str) -> String {
    if address.contains('<') { address.to_owned() } else { format!("<{address}>") }
}

/// The case's request. Headers that a request must have and that it leaves out are made up.
pub fn request(case: &Case, source: Endpoint) -> Result<Message> {
    let (head, body) = match &case.message {
        Some(text) => {
            let parts = [&case.method, &case.uri, &case.from, &case.to];
            let alone = parts.iter().all(|part| part.is_none()) && case.headers.is_empty();
            ensure!(alone && case.body.is_empty(), "give either `message` or its parts");
            let mut lines = text.trim_start().lines();
            let head = lines.by_ref().take_while(|line| !line.trim().is_empty());
            (head.map(str::to_owned).collect(), lines.collect::<Vec<_>>())
        }
        None => (head(case)?, case.body.lines().collect()),
    };
    let mut request = Message::parse(format!("{}\r\n\r\n", head.join("\r\n")).as_bytes())
        .filter(|message| message.method().is_some())
        .context("this is no SIP request; start it like INVITE sip:bob@example.org SIP/2.0")?;
    let (transport, method) = (source.transport.name(), lossy(request.method_text()));
    let to = match request.address(Name::From).filter(|_| method == "REGISTER") {
        Some(from) => from.uri.raw,
        None => request.uri_text(),
    };
    let usual = [
        (
            Name::Via,
            format!("SIP/2.0/{} {};branch=z9hG4bK1", transport.to_uppercase(), source.address),
        ),
        (Name::MaxForwards, "70".to_owned()),
        (Name::From, format!("<{STRANGER}>;tag=1")),
        (Name::To, format!("<{}>", lossy(to))),
        (Name::CallId, "route-test".to_owned()),
        (Name::CSeq, format!("1 {method}")),
        (Name::Contact, format!("<sip:phone@{};transport={transport}>", source.address)),
    ];
    for (name, value) in usual {
        if request.get(name).is_none() {
            request.append(name.as_str(), value.as_bytes());
        }
    }
    // An editor changes line ends, so the length is counted afresh.
    let body = body.join("\r\n");
    let body = body.trim_end();
    request.set_body(format!("{body}{}", if body.contains('\n') { "\r\n" } else { "" }).as_bytes());
    Ok(request)
}

fn head(case: &Case) -> Result<Vec<String>> {
    let uri = case.uri.as_ref().context("give it a `uri`, or a whole `message`")?;
    let mut lines = vec![format!("{} {uri} SIP/2.0", case.method.as_deref().unwrap_or("INVITE"))];
    let tag = |from: &str| if from.contains(";tag=") { "" } else { ";tag=1" };
    lines.extend(case.from.iter().map(|from| format!("From: {}{}", bracketed(from), tag(from))));
    lines.extend(case.to.iter().map(|to| format!("To: {}", bracketed(to))));
    lines.extend(case.headers.iter().map(|(name, value)| format!("{name}: {value}")));
    Ok(lines)
}

/// A REGISTER of `contact`, and where it comes from.
pub fn registration(user: &Aor, contact: &str, number: usize) -> Result<(Message, Endpoint)> {
    let value = bracketed(contact);
    let source =
        crate::sip::Address::parse(value.as_bytes()).and_then(|found| endpoint(&found.uri));
    let source = source.with_context(|| {
        format!("{contact:?} is not a contact at an IP address, like \"sip:bob@198.51.100.9\"")
    })?;
    let via =
        format!("SIP/2.0/{} {};branch=z9hG4bKr{number}", source.transport.name(), source.address);
    let headers = [("Contact", value), ("Call-ID", format!("contact-{number}")), ("Via", via)];
    let case = Case {
        method: Some("REGISTER".into()),
        uri: Some(format!("sip:{}", user.domain())),
        from: Some(lossy(&user.to_uri())),
        headers: headers.map(|(name, value)| (name.to_owned(), value)).into(),
        ..Case::default()
    };
    Ok((request(&case, source)?, source))
}

fn endpoint(uri: &Uri<'_>) -> Option<Endpoint> {
    let usual: &[u8] = if uri.scheme == crate::sip::Scheme::Sips { b"tls" } else { b"udp" };
    let transport = crate::net::Transport::parse(uri.params.get("transport").unwrap_or(usual))?;
    let address = (uri.host.ip()?, uri.port.unwrap_or(transport.default_port())).into();
    Some(Endpoint { transport, address })
}

/// The same request as a new transaction, with `method` and a CSeq that is `ahead`.
fn renewed(request: &Message, method: &str, ahead: u32) -> Message {
    let bytes = [method.as_bytes(), &request.bytes()[request.method_text().len()..]].concat();
    let mut next = Message::parse(&bytes).unwrap_or_else(|| request.clone());
    let number = request.cseq().map_or(1, |cseq| cseq.number).saturating_add(ahead);
    next.set(Name::CSeq, format!("{number} {method}").as_bytes());
    let branch = next.top_via().and_then(|via| via.params.get("branch"));
    if let Some(end) = branch.map(|branch| next.span(branch).end) {
        next.replace(end..end, format!(".{method}").as_bytes());
    }
    next
}

/// The request again, with the answer to a challenge (RFC 7616 section 3.4).
pub fn with_credentials(request: &Message, challenge: &Message, user: &str) -> Option<Message> {
    let (asked, answer) = match challenge.status()?.0 {
        401 => (Name::WwwAuthenticate, Name::Authorization),
        407 => (Name::ProxyAuthenticate, Name::ProxyAuthorization),
        _ => return None,
    };
    let offer = lossy(challenge.get(asked)?);
    let field = |name: &str| offer.split_once(&format!("{name}=\""))?.1.split('"').next();
    let (realm, nonce) = (field("realm")?, field("nonce")?);
    let algorithm = if offer.contains("SHA-256") { "SHA-256" } else { "MD5" };
    let hash = |text: String| match algorithm {
        "MD5" => hex::encode(Md5::digest(text)),
        _ => hex::encode(Sha256::digest(text)),
    };
    let (method, uri) = (lossy(request.method_text()), lossy(request.uri_text()));
    let (ha1, ha2) = (hash(format!("{user}:{realm}:{PASSWORD}")), hash(format!("{method}:{uri}")));
    let response = hash(format!("{ha1}:{nonce}:00000001:1:auth:{ha2}"));
    let credentials = format!(
        "Digest username=\"{user}\", realm=\"{realm}\", nonce=\"{nonce}\", uri=\"{uri}\", \
         algorithm={algorithm}, qop=auth, nc=00000001, cnonce=\"1\", response=\"{response}\""
    );
    let mut again = renewed(request, &method, 1);
    again.set(answer, credentials.as_bytes());
    Some(again)
}

/// A phone's response to a request that came to it at `at`.
pub fn response(request: &Message, status: u16, at: Endpoint) -> Vec<u8> {
    let mut reply = Reply::new(status);
    if Status(status).class() < 3 {
        request
            .all(Name::RecordRoute)
            .for_each(|route| reply.add("Record-Route", &text::unfold(route)));
        let contact = format!("<sip:phone@{};transport={}>", at.address, at.transport.name());
        reply.add("Contact", contact.as_bytes());
    }
    reply.to(request, b"2")
}

/// The caller's ACK or BYE in the dialog that `answer` has made.
pub fn within_dialog(invite: &Message, answer: &Message, method: &str) -> Message {
    let mut next = renewed(invite, method, u32::from(method != "ACK"));
    let kept = [Name::Via, Name::MaxForwards, Name::From, Name::To, Name::CallId, Name::CSeq];
    next.remove_if(|header| !kept.contains(&header.name));
    next.set_body(b"");
    next.set(Name::To, answer.get(Name::To).unwrap_or_default());
    answer.address(Name::Contact).into_iter().for_each(|contact| next.set_uri(contact.uri.raw));
    answer.list(Name::RecordRoute).for_each(|route| next.prepend(Name::Route, route));
    next
}
