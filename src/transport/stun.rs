//! Answers the STUN binding requests that keep a UDP flow alive (RFC 5626 section 8, RFC 5389).

use std::net::{IpAddr, SocketAddr};

const HEADER: usize = 20;
const COOKIE: [u8; 4] = [0x21, 0x12, 0xa4, 0x42];
const BINDING_REQUEST: [u8; 2] = [0x00, 0x01];
const BINDING_SUCCESS: [u8; 2] = [0x01, 0x01];
const XOR_MAPPED_ADDRESS: [u8; 2] = [0x00, 0x20];
const FINGERPRINT: [u8; 4] = [0x80, 0x28, 0x00, 0x04];
const FINGERPRINT_MASK: u32 = 0x5354_554e;

/// No SIP message starts with these bytes.
pub fn is_stun(datagram: &[u8]) -> bool {
    datagram.len() >= HEADER && datagram[0] < 2 && datagram[4..8] == COOKIE
}

/// The response that tells `remote` its address, if `request` is a whole binding request.
pub fn answer(request: &[u8], remote: SocketAddr) -> Option<Vec<u8>> {
    let (header, attributes) = request.split_first_chunk::<HEADER>()?;
    let length = usize::from(u16::from_be_bytes([header[2], header[3]]));
    if header[..2] != BINDING_REQUEST || length != attributes.len() || length % 4 != 0 {
        return None;
    }
    let (family, address) = match remote.ip() {
        IpAddr::V4(address) => (1, address.octets().to_vec()),
        IpAddr::V6(address) => (2, address.octets().to_vec()),
    };
    let mut response = header.to_vec();
    response[..2].copy_from_slice(&BINDING_SUCCESS);
    response.extend(XOR_MAPPED_ADDRESS);
    response.extend([0, 4 + address.len() as u8, 0, family]);
    for part in [&remote.port().to_be_bytes()[..], &address] {
        response.extend(part.iter().zip(&header[4..]).map(|(byte, mask)| byte ^ mask));
    }
    // A client that tells STUN from SIP by the fingerprint needs one in the response.
    let fingerprinted = attributes.last_chunk::<8>().is_some_and(|last| last[..4] == FINGERPRINT);
    let length = response.len() - HEADER + if fingerprinted { 8 } else { 0 };
    response[2..4].copy_from_slice(&(length as u16).to_be_bytes());
    if fingerprinted {
        let fingerprint = crc32fast::hash(&response) ^ FINGERPRINT_MASK;
        response.extend(FINGERPRINT);
        response.extend(fingerprint.to_be_bytes());
    }
    Some(response)
}
