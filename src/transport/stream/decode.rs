//! Finds the messages and pings in what a connection has read.

use std::borrow::Cow;

use bytes::Bytes;

use super::websocket::WebSocket;
use crate::net::Transport;
use crate::sip::{Frame, Framer};

pub enum Decoder {
    Sip(Framer),
    WebSocket(WebSocket),
}

pub enum Decoded<'a> {
    /// Nothing to act on, such as a fragment.
    Nothing,
    Message(Cow<'a, [u8]>),
    /// A ping, and the pong for it.
    Ping(Bytes),
    /// The WebSocket handshake, and the response that completes it.
    Upgrade(Bytes),
    /// The head of a message whose end cannot be found, for the handler to refuse.
    Broken(&'a [u8]),
    /// The last bytes to write, and why the connection ends, as a metric's label.
    Farewell(Bytes, &'static str),
}

impl Decoder {
    pub fn new(transport: Transport) -> Self {
        if transport.is_websocket() {
            Self::WebSocket(WebSocket::default())
        } else {
            Self::Sip(Framer::default())
        }
    }

    /// What `unread` starts with and how many bytes that takes, or `None` if it is not all there.
    pub fn next<'a>(&mut self, unread: &'a mut [u8], limit: usize) -> Option<(usize, Decoded<'a>)> {
        let framer = match self {
            Self::WebSocket(websocket) => return websocket.next(unread, limit),
            Self::Sip(framer) => framer,
        };
        Some(match framer.next(unread, limit) {
            Frame::Partial => return None,
            Frame::Message(length) => (length, Decoded::Message(unread[..length].into())),
            Frame::Blank { length, ping: false } => (length, Decoded::Nothing),
            Frame::Blank { length, .. } => (length, Decoded::Ping(Bytes::from_static(b"\r\n"))),
            Frame::Broken(length) => (length, Decoded::Broken(&unread[..length])),
        })
    }

    /// Whether something is unfinished even though every byte read has been taken.
    pub fn is_midway(&self) -> bool {
        matches!(self, Self::WebSocket(websocket) if !matches!(websocket, WebSocket::Ready))
    }
}
