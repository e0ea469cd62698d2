//! How far inside an address lies.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Public,
    /// RFC 1918, carrier NAT, link-local and unique local addresses.
    Private,
    Loopback,
    /// Not the address of one host: unspecified, broadcast, multicast or reserved.
    Unusable,
}

impl Scope {
    pub fn of(address: IpAddr) -> Self {
        match address.to_canonical() {
            IpAddr::V4(address) => Self::of_v4(address),
            IpAddr::V6(address) => Self::of_v6(address),
        }
    }

    fn of_v4(address: Ipv4Addr) -> Self {
        match address.octets() {
            [0 | 224..=255, ..] => Self::Unusable,
            [127, ..] => Self::Loopback,
            [10, ..] | [172, 16..=31, ..] | [192, 168, ..] | [169, 254, ..] => Self::Private,
            [100, 64..=127, ..] | [192, 0, 0, _] | [198, 18..=19, ..] => Self::Private,
            _ => Self::Public,
        }
    }

    fn of_v6(address: Ipv6Addr) -> Self {
        match address.segments() {
            _ if address.is_loopback() => Self::Loopback,
            [0, 0, 0, 0, 0, 0, ..] | [0xff00..=0xffff, ..] => Self::Unusable,
            // NAT64 (RFC 6052) reaches whatever IPv4 address it embeds.
            [0x64, 0xff9b, 0, 0, 0, 0, ..] => Self::of_v4(Ipv4Addr::from(address.to_bits() as u32)),
            [0xfc00..=0xfeff, ..] | [0x64, 0xff9b, 1, ..] => Self::Private,
            _ => Self::Public,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_fall_in_their_scope() {
        let cases = [
            (Scope::Public, "192.0.2.1 172.32.0.1 2001:db8::1 64:ff9b::192.0.2.1"),
            (Scope::Private, "10.1.1.1 172.31.0.1 100.64.0.1 169.254.1.1 fd00::1 fe80::1"),
            (Scope::Private, "::ffff:192.168.1.1 64:ff9b::10.0.0.1"),
            (Scope::Loopback, "127.9.9.9 ::1 ::ffff:127.0.0.1"),
            (Scope::Unusable, "0.0.0.0 224.0.1.75 255.255.255.255 :: ff02::1"),
        ];
        for (scope, addresses) in cases {
            for address in addresses.split(' ') {
                assert_eq!(Scope::of(address.parse().unwrap()), scope, "{address}");
            }
        }
    }
}
