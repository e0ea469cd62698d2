//! The server's side of SIP over WebSocket (RFC 7118, RFC 6455).
//!
//! tungstenite reads the handshake and frame headers. Messages are put together here, in the
//! worker's buffer, so that an idle connection holds none and a slow one can be timed.

use std::borrow::Cow;
use std::io::Cursor;
use std::mem;

use bytes::Bytes;
use tokio_tungstenite::tungstenite::handshake::machine::TryParse;
use tokio_tungstenite::tungstenite::handshake::server::{Request, create_response, write_response};
use tokio_tungstenite::tungstenite::http::HeaderValue;
use tokio_tungstenite::tungstenite::http::header::SEC_WEBSOCKET_PROTOCOL;
use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{CloseCode, Control, Data, OpCode};

use super::decode::Decoded;

/// Browsers send their cookies along.
const HANDSHAKE_BYTES: usize = 16_384;
const CONTROL_BYTES: u64 = 125;
const NOT_SIP: &[u8] = b"HTTP/1.1 400 Bad Request\r\nConnection: close\r\n\
    Sec-WebSocket-Version: 13\r\nContent-Type: text/plain\r\nContent-Length: 53\r\n\r\n\
    This port takes WebSocket with the subprotocol sip.\r\n";

pub enum WebSocket {
    /// With how many bytes have been searched for the end of the request.
    Handshake(usize),
    Ready,
    Fragments(Data, Vec<u8>),
}

impl Default for WebSocket {
    fn default() -> Self {
        Self::Handshake(0)
    }
}

impl WebSocket {
    pub fn next<'a>(&mut self, unread: &'a mut [u8], limit: usize) -> Option<(usize, Decoded<'a>)> {
        if let Self::Handshake(searched) = self {
            let from = mem::replace(searched, unread.len()).saturating_sub(3);
            let end = memchr::memmem::find(&unread[from..], b"\r\n\r\n").map(|at| from + at + 4);
            if end.is_none() && unread.len() <= HANDSHAKE_BYTES {
                return None;
            }
            let Some((end, response)) = end.and_then(|end| Some((end, upgrade(&unread[..end])?)))
            else {
                return Some((0, Decoded::Farewell(Bytes::from_static(NOT_SIP), "handshake")));
            };
            *self = Self::Ready;
            return Some((end, Decoded::Upgrade(response)));
        }
        self.frame(unread, limit)
            .unwrap_or_else(|code| Some((0, Decoded::Farewell(close(code), "malformed"))))
    }

    fn frame<'a>(
        &mut self,
        unread: &'a mut [u8],
        limit: usize,
    ) -> Result<Option<(usize, Decoded<'a>)>, CloseCode> {
        let mut cursor = Cursor::new(&*unread);
        let parsed = FrameHeader::parse(&mut cursor).map_err(|_| CloseCode::Protocol)?;
        let Some((header, length)) = parsed else { return Ok(None) };
        let start = cursor.position() as usize;
        let extended = header.rsv1 || header.rsv2 || header.rsv3;
        let mask = header.mask.filter(|_| !extended).ok_or(CloseCode::Protocol)?;
        let so_far = if let Self::Fragments(_, bytes) = self { bytes.len() } else { 0 };
        match header.opcode {
            OpCode::Control(_) if length > CONTROL_BYTES || !header.is_final => {
                return Err(CloseCode::Protocol);
            }
            OpCode::Data(_) if length > limit.saturating_sub(so_far) as u64 => {
                return Err(CloseCode::Size);
            }
            _ => {}
        }
        let end = start + length as usize;
        let Some(payload) = unread.get_mut(start..end) else { return Ok(None) };
        payload.iter_mut().zip(mask.iter().cycle()).for_each(|(byte, mask)| *byte ^= mask);
        let decoded = match header.opcode {
            OpCode::Data(kind) => self.data(kind, header.is_final, payload)?,
            OpCode::Control(Control::Ping) => {
                Decoded::Ping(frame(OpCode::Control(Control::Pong), payload))
            }
            OpCode::Control(Control::Close) => {
                Decoded::Farewell(close(CloseCode::Normal), "remote")
            }
            OpCode::Control(_) => Decoded::Nothing,
        };
        Ok(Some((end, decoded)))
    }

    fn data<'a>(
        &mut self,
        kind: Data,
        is_final: bool,
        payload: &'a [u8],
    ) -> Result<Decoded<'a>, CloseCode> {
        let (kind, bytes) = match (mem::replace(self, Self::Ready), kind) {
            (Self::Ready, Data::Text | Data::Binary) => (kind, Cow::Borrowed(payload)),
            (Self::Fragments(kind, mut bytes), Data::Continue) => {
                bytes.extend_from_slice(payload);
                (kind, Cow::Owned(bytes))
            }
            _ => return Err(CloseCode::Protocol),
        };
        if !is_final {
            *self = Self::Fragments(kind, bytes.into_owned());
            return Ok(Decoded::Nothing);
        }
        if kind == Data::Text && str::from_utf8(&bytes).is_err() {
            return Err(CloseCode::Invalid);
        }
        // A browser's scripts cannot send WebSocket pings, so they send CRLF (RFC 7118 section 6).
        Ok(match &*bytes {
            b"\r\n\r\n" => Decoded::Ping(message(b"\r\n")),
            blank if blank.trim_ascii().is_empty() => Decoded::Nothing,
            _ => Decoded::Message(bytes),
        })
    }
}

/// The 101 for a request that offers the subprotocol `sip` (RFC 7118 section 4.1).
fn upgrade(head: &[u8]) -> Option<Bytes> {
    let (_, request) = Request::try_parse(head).ok()??;
    let offers = request.headers().get_all(SEC_WEBSOCKET_PROTOCOL).into_iter();
    let mut offers = offers.filter_map(|list| list.to_str().ok()).flat_map(|list| list.split(','));
    offers.find(|offer| offer.trim() == "sip")?;
    let mut response = create_response(&request).ok()?;
    response.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, HeaderValue::from_static("sip"));
    let mut bytes = Vec::new();
    write_response(&mut bytes, &response).ok()?;
    Some(bytes.into())
}

/// One SIP message in one frame, which is text unless it cannot be (RFC 7118 section 4.2).
pub fn message(bytes: &[u8]) -> Bytes {
    let kind = if str::from_utf8(bytes).is_ok() { Data::Text } else { Data::Binary };
    frame(OpCode::Data(kind), bytes)
}

pub fn close(code: CloseCode) -> Bytes {
    frame(OpCode::Control(Control::Close), &u16::from(code).to_be_bytes())
}

fn frame(opcode: OpCode, payload: &[u8]) -> Bytes {
    let (header, length) = (FrameHeader { opcode, ..FrameHeader::default() }, payload.len() as u64);
    let mut bytes = Vec::with_capacity(header.len(length) + payload.len());
    header.format(length, &mut bytes).expect("a vector takes any write");
    bytes.extend_from_slice(payload);
    bytes.into()
}
