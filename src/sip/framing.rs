//! Cuts a byte stream into messages and keep-alives (RFC 3261 section 18.3, RFC 5626 section 4.4).

use super::{Message, Name, text};

/// What the unread part of a stream starts with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame {
    /// Nothing whole yet: call again with the same bytes and more.
    Partial,
    /// A message of this many bytes.
    Message(usize),
    /// This many bytes of line breaks. `ping` if they complete a double CRLF, which wants a CRLF.
    Blank { length: usize, ping: bool },
    /// The next message's end is unknown or past the limit. This many bytes of it can be shown
    /// to whoever may refuse it; then the stream is of no more use.
    Broken(usize),
}

/// Remembers how far it has looked, so a message that trickles in is still scanned once.
#[derive(Debug, Default)]
pub struct Framer {
    scanned: usize,
    length: Option<usize>,
    lone_crlf: bool,
}

impl Framer {
    /// Looks at `unread`. The caller then drops as many bytes as the frame says.
    pub fn next(&mut self, unread: &[u8], limit: usize) -> Frame {
        if unread.starts_with(b"\r\n") {
            self.scanned = 0;
            self.lone_crlf = !self.lone_crlf;
            return Frame::Blank { length: 2, ping: !self.lone_crlf };
        }
        // Not SIP, but some phones end a body, or keep a connection alive, with a bare LF.
        if unread.starts_with(b"\n") {
            return Frame::Blank { length: 1, ping: false };
        }
        let length = match self.length {
            Some(length) => length,
            None => match self.measure(unread, limit) {
                Ok(length) => *self.length.insert(length),
                Err(frame) => return frame,
            },
        };
        if unread.len() < length {
            return Frame::Partial;
        }
        *self = Self::default();
        Frame::Message(length)
    }

    fn measure(&mut self, unread: &[u8], limit: usize) -> Result<usize, Frame> {
        // A reload can lower the limit in the middle of a message.
        let from = self.scanned.min(limit).saturating_sub(3);
        let window = &unread[from..unread.len().min(limit)];
        let Some(at) = memchr::memmem::find(window, b"\r\n\r\n") else {
            self.scanned = from + window.len();
            return Err(if unread.len() > limit {
                Frame::Broken(limit + 1)
            } else {
                Frame::Partial
            });
        };
        let head = from + at + 4;
        let length = body_length(&unread[..head]).map(|body| body.saturating_add(head as u64));
        length
            .filter(|&length| length <= limit as u64)
            .map(|length| length as usize)
            .ok_or(Frame::Broken(head))
    }
}

fn body_length(head: &[u8]) -> Option<u64> {
    let head = Message::parse(head)?;
    let mut lengths = head.all(Name::ContentLength);
    text::number(lengths.next()?).filter(|_| lengths.next().is_none())
}
