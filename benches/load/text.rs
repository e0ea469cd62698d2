//! Just enough SIP to read what the two servers send, which use no compact names.

use md5::{Digest, Md5};

pub const DOMAIN: &str = "example.test";

pub const SDP: &str = "Content-Type: application/sdp\r\nContent-Length: 129\r\n\r\n\
    v=0\r\no=- 7 7 IN IP4 127.0.9.1\r\ns=call\r\nc=IN IP4 127.0.9.1\r\nt=0 0\r\n\
    m=audio 16384 RTP/AVP 9 0 8\r\na=rtpmap:9 G722/8000\r\na=ptime:20\r\n";

pub const EMPTY: &str = "Content-Length: 0\r\n\r\n";

fn lines(message: &str) -> impl Iterator<Item = &str> {
    message.split_inclusive('\n').take_while(|line| *line != "\r\n")
}

pub fn values<'a>(message: &'a str, name: &str) -> impl Iterator<Item = &'a str> {
    lines(message).filter_map(move |line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()))
}

pub fn header<'a>(message: &'a str, name: &str) -> &'a str {
    values(message, name).next().unwrap_or_default()
}

/// Of the message that `stream` starts with, once its head is whole.
pub fn length(stream: &str) -> Option<usize> {
    Some(stream.find("\r\n\r\n")? + 4 + header(stream, "Content-Length").parse().unwrap_or(0))
}

pub fn between<'a>(text: &'a str, open: &str, close: char) -> &'a str {
    text.split_once(open).and_then(|(_, rest)| rest.split(close).next()).unwrap_or_default()
}

pub fn response(request: &str, status: &str, rest: &str) -> String {
    let mut response = format!("SIP/2.0 {status}\r\n");
    for line in lines(request) {
        match line.split(':').next() {
            Some("To") if !line.contains("tag=") => {
                response.extend([line.trim_end(), ";tag=callee\r\n"])
            }
            Some("Via" | "From" | "To" | "Call-ID" | "CSeq" | "Record-Route") => {
                response.push_str(line)
            }
            _ => {}
        }
    }
    response + rest
}

pub fn authorization(challenge: &str, user: &str, password: &str) -> String {
    let md5 = |text: String| hex::encode(Md5::digest(text));
    let nonce = between(challenge, "nonce=\"", '"');
    let (ha1, ha2) =
        (md5(format!("{user}:{DOMAIN}:{password}")), md5(format!("REGISTER:sip:{DOMAIN}")));
    let response = md5(format!("{ha1}:{nonce}:00000001:load:auth:{ha2}"));
    format!(
        "Authorization: Digest username=\"{user}\", realm=\"{DOMAIN}\", nonce=\"{nonce}\", uri=\"sip:{DOMAIN}\", \
         qop=auth, nc=00000001, cnonce=\"load\", response=\"{response}\"\r\n"
    )
}
