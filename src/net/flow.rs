//! Transports, and the flows over them.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::str::FromStr;

use crate::node::NodeName;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
    Ws,
    Wss,
    /// The connection that carries calls to another member of the federation.
    Peer(NodeName),
}

impl Transport {
    /// Those that a listener can have. The order is part of the signed-route format.
    pub const PUBLIC: [Self; 5] = [Self::Udp, Self::Tcp, Self::Tls, Self::Ws, Self::Wss];

    /// Reads the name in a Via, a `transport=` parameter or the configuration.
    pub fn parse(name: &[u8]) -> Option<Self> {
        Self::PUBLIC.into_iter().find(|known| name.eq_ignore_ascii_case(known.name().as_bytes()))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
            Self::Tls => "tls",
            Self::Ws => "ws",
            Self::Wss => "wss",
            Self::Peer(_) => "peer",
        }
    }

    pub fn is_reliable(self) -> bool {
        self != Self::Udp
    }

    pub fn is_secure(self) -> bool {
        matches!(self, Self::Tls | Self::Wss | Self::Peer(_))
    }

    pub fn is_websocket(self) -> bool {
        matches!(self, Self::Ws | Self::Wss)
    }

    pub fn default_port(self) -> u16 {
        match self {
            Self::Udp | Self::Tcp => 5060,
            Self::Tls | Self::Peer(_) => 5061,
            Self::Ws => 80,
            Self::Wss => 443,
        }
    }
}

/// A path to one remote socket (RFC 5626 section 3.3).
///
/// `local` is a listener's port at a concrete address, even for a connection that we opened from
/// some other port. IPv4 addresses are never in their IPv6-mapped form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub transport: Transport,
    pub local: SocketAddr,
    pub remote: SocketAddr,
}

impl Flow {
    /// The flow to a federation member, which its name alone identifies.
    pub fn to_peer(peer: NodeName) -> Self {
        let nowhere = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0));
        Self { transport: Transport::Peer(peer), local: nowhere, remote: nowhere }
    }

    /// What `to_string` gives, without the cost of the formatting machinery for IPv4.
    pub fn to_bytes(self) -> Vec<u8> {
        let (SocketAddr::V4(local), SocketAddr::V4(remote), None) =
            (self.local, self.remote, self.peer())
        else {
            return self.to_string().into_bytes();
        };
        let mut out = Vec::with_capacity(48);
        out.extend_from_slice(self.transport.name().as_bytes());
        for address in [local, remote] {
            out.push(b' ');
            push_ipv4(&mut out, *address.ip());
            out.push(b':');
            out.extend_from_slice(itoa::Buffer::new().format(address.port()).as_bytes());
        }
        out
    }

    pub fn peer(&self) -> Option<NodeName> {
        match self.transport {
            Transport::Peer(peer) => Some(peer),
            _ => None,
        }
    }
}

/// `udp 192.0.2.1:5060 198.51.100.7:4711`, local then remote: the stored and replicated form.
impl fmt::Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.peer() {
            Some(peer) => write!(f, "peer {peer}"),
            None => write!(f, "{} {} {}", self.transport.name(), self.local, self.remote),
        }
    }
}

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("a flow is a transport, a local address and a remote address")]
pub struct BadFlow;

/// Reads only flows over public transports: no text can pose as a peer.
impl FromStr for Flow {
    type Err = BadFlow;

    fn from_str(text: &str) -> Result<Self, BadFlow> {
        let (transport, addresses) = text.split_once(' ').ok_or(BadFlow)?;
        let (local, remote) = addresses.split_once(' ').ok_or(BadFlow)?;
        Ok(Self {
            transport: Transport::parse(transport.as_bytes()).ok_or(BadFlow)?,
            local: local.parse().map_err(|_| BadFlow)?,
            remote: remote.parse().map_err(|_| BadFlow)?,
        })
    }
}

/// Appends an address in dotted form.
pub fn push_ipv4(out: &mut Vec<u8>, address: Ipv4Addr) {
    /// Each octet's digits and dot, and how many bytes those are.
    static OCTETS: [([u8; 4], u8); 256] = {
        let (mut octets, mut value) = ([([0; 4], 0); 256], 0);
        while value < 256 {
            let [a, b, c] = [
                b'0' + (value / 100) as u8,
                b'0' + (value / 10 % 10) as u8,
                b'0' + (value % 10) as u8,
            ];
            octets[value] = match value {
                ..10 => ([c, b'.', 0, 0], 2),
                10..100 => ([b, c, b'.', 0], 3),
                _ => ([a, b, c, b'.'], 4),
            };
            value += 1;
        }
        octets
    };
    let (mut digits, mut length) = ([0; 16], 0);
    for (text, width) in address.octets().map(|octet| OCTETS[usize::from(octet)]) {
        digits[length..length + 4].copy_from_slice(&text);
        length += usize::from(width);
    }
    out.extend_from_slice(&digits[..length - 1]);
}
