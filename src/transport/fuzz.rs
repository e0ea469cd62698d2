//! The transports' parsers, for the fuzz target `small`.

use std::hint::black_box;

use super::stream::decode::{Decoded, Decoder};
use super::{rtpengine, stun};
use crate::net::Transport;

const HANDSHAKE: &[u8] =
    b"GET / HTTP/1.1\r\nHost: h\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
    Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\
    Sec-WebSocket-Protocol: sip\r\n\r\n";

pub fn stun(data: &[u8]) {
    if stun::is_stun(data) {
        let answer = stun::answer(data, ([192, 0, 2, 1], 5060).into());
        assert!(answer.is_none_or(|answer| stun::is_stun(&answer)));
    }
}

pub fn ng(data: &[u8]) {
    black_box(rtpengine::ng::decode(data));
}

/// As a whole connection, and as the frames after a good handshake.
pub fn websocket(data: &[u8]) {
    const LIMIT: usize = 300;
    for mut stream in [data.to_vec(), [HANDSHAKE, data].concat()] {
        let (mut decoder, mut start) = (Decoder::new(Transport::Ws), 0);
        while let Some((length, decoded)) = decoder.next(&mut stream[start..], LIMIT) {
            match decoded {
                Decoded::Farewell(..) => break,
                Decoded::Message(message) => assert!(message.len() <= LIMIT),
                _ => {}
            }
            start += length;
        }
    }
}
