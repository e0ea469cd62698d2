//! The bencoded dictionaries of rtpengine's ng protocol.
//!
//! rtpengine does not sort its keys, so a strict bencode library refuses its replies.

use crate::net::{MediaCommand, MediaRequest};

pub const PING: &[u8] = b"d7:command4:pinge";

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Reply {
    pub result: Vec<u8>,
    pub sdp: Option<Vec<u8>>,
    pub error_reason: Vec<u8>,
}

pub fn name(command: &MediaCommand) -> &'static str {
    match command {
        MediaCommand::Offer(_) => "offer",
        MediaCommand::Answer(_) => "answer",
        MediaCommand::Delete => "delete",
    }
}

pub fn encode(request: &MediaRequest) -> Vec<u8> {
    let sdp = match &request.command {
        MediaCommand::Offer(sdp) | MediaCommand::Answer(sdp) => &sdp[..],
        MediaCommand::Delete => &[],
    };
    let strings: [(&str, &[u8]); 5] = [
        ("command", name(&request.command).as_bytes()),
        ("call-id", &request.call_id),
        ("from-tag", &request.from_tag),
        ("to-tag", &request.to_tag),
        ("sdp", sdp),
    ];
    let mut out = b"d".to_vec();
    for (key, value) in strings.into_iter().filter(|(_, value)| !value.is_empty()) {
        out.extend(format!("{}:{key}{}:", key.len(), value.len()).bytes());
        out.extend(value);
    }
    out.extend(match request.command {
        // Makes an unknown call an error, so that the next instance is asked.
        MediaCommand::Delete => &b"5:flagsl5:fatalee"[..],
        // The origin line would give away the private address too.
        _ => b"7:replacel6:originee",
    });
    out
}

pub fn decode(bytes: &[u8]) -> Option<Reply> {
    let mut rest = bytes.strip_prefix(b"d")?;
    let mut reply = Reply::default();
    while *rest.first()? != b'e' {
        match string(&mut rest)? {
            b"result" => reply.result = string(&mut rest)?.to_vec(),
            b"sdp" => reply.sdp = Some(string(&mut rest)?.to_vec()),
            b"error-reason" => reply.error_reason = string(&mut rest)?.to_vec(),
            _ => skip(&mut rest)?,
        }
    }
    Some(reply)
}

fn string<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let colon = memchr::memchr(b':', rest)?;
    let length = str::from_utf8(&rest[..colon]).ok()?.parse().ok()?;
    let value;
    (value, *rest) = rest[colon + 1..].split_at_checked(length)?;
    Some(value)
}

/// Passes over one value of any depth.
fn skip(rest: &mut &[u8]) -> Option<()> {
    let mut depth = 0usize;
    loop {
        match rest.first()? {
            b'd' | b'l' => (depth, *rest) = (depth + 1, &rest[1..]),
            b'e' => (depth, *rest) = (depth.checked_sub(1)?, &rest[1..]),
            b'i' => *rest = &rest[memchr::memchr(b'e', rest)? + 1..],
            _ => drop(string(rest)?),
        }
        if depth == 0 {
            return Some(());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_read_whatever_its_order_and_only_when_whole() {
        let bytes = b"d3:sdp3:v=04:tagsd1:ali-1e1:eee7:createdi5e6:result2:oke";
        let expected = Reply { result: b"ok".into(), sdp: Some(b"v=0".into()), ..Reply::default() };
        assert_eq!(decode(bytes), Some(expected));
        for length in 0..bytes.len() {
            assert_eq!(decode(&bytes[..length]), None);
        }
        assert_eq!(decode(b"d3:sdp99999999999999999999999:e"), None);
        assert_eq!(decode(b"d1:aee"), None);
    }
}
