//! Socket addresses and control messages in the kernel's form.

use std::mem;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6};

use libc::{c_int, in_addr, in6_addr, msghdr, sockaddr_in, sockaddr_in6};

#[derive(Clone, Copy)]
#[repr(C)]
pub union RawAddress {
    v4: sockaddr_in,
    v6: sockaddr_in6,
}

impl RawAddress {
    // SAFETY: both variants are plain integers.
    pub const EMPTY: Self = unsafe { mem::zeroed() };
    /// The kernel takes a length that is more than the family needs.
    pub const LENGTH: libc::socklen_t = size_of::<Self>() as libc::socklen_t;

    pub fn set(&mut self, address: SocketAddr) {
        match address {
            SocketAddr::V4(address) => {
                self.v4 = sockaddr_in {
                    sin_family: libc::AF_INET as libc::sa_family_t,
                    sin_port: address.port().to_be(),
                    sin_addr: raw_v4(*address.ip()),
                    sin_zero: [0; 8],
                }
            }
            SocketAddr::V6(address) => {
                self.v6 = sockaddr_in6 {
                    sin6_family: libc::AF_INET6 as libc::sa_family_t,
                    sin6_port: address.port().to_be(),
                    sin6_flowinfo: 0,
                    sin6_addr: in6_addr { s6_addr: address.ip().octets() },
                    sin6_scope_id: address.scope_id(),
                }
            }
        }
    }

    pub fn get(&self) -> SocketAddr {
        // SAFETY: every value starts as `EMPTY`, so all its bytes are set, and any bytes will do.
        let (v4, v6) = unsafe { (self.v4, self.v6) };
        if c_int::from(v4.sin_family) == libc::AF_INET {
            return (v4.sin_addr.s_addr.to_ne_bytes(), u16::from_be(v4.sin_port)).into();
        }
        let port = u16::from_be(v6.sin6_port);
        SocketAddrV6::new(v6.sin6_addr.s6_addr.into(), port, 0, v6.sin6_scope_id).into()
    }
}

fn raw_v4(address: Ipv4Addr) -> in_addr {
    in_addr { s_addr: u32::from_ne_bytes(address.octets()) }
}

/// Room for a packet's local address and an extended error, aligned as a `cmsghdr`.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub struct Control([u8; 128]);

impl Control {
    pub const EMPTY: Self = Self([0; 128]);

    /// Makes `header` send from `source`.
    pub fn send_from(&mut self, header: &mut msghdr, source: IpAddr) {
        match source {
            IpAddr::V4(source) => {
                let (ipi_spec_dst, ipi_addr) = (raw_v4(source), raw_v4(Ipv4Addr::UNSPECIFIED));
                let info = libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst, ipi_addr };
                self.put(header, (libc::IPPROTO_IP, libc::IP_PKTINFO), info);
            }
            IpAddr::V6(source) => {
                let ipi6_addr = in6_addr { s6_addr: source.octets() };
                let info = libc::in6_pktinfo { ipi6_addr, ipi6_ifindex: 0 };
                self.put(header, (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO), info);
            }
        }
    }

    fn put<T>(&mut self, header: &mut msghdr, (level, kind): (c_int, c_int), value: T) {
        const { assert!(size_of::<libc::cmsghdr>() + size_of::<T>() <= size_of::<Self>()) };
        header.msg_control = (&raw mut *self).cast();
        // SAFETY: the buffer is aligned for a control message, and large enough for this one.
        unsafe {
            header.msg_controllen = libc::CMSG_SPACE(size_of::<T>() as u32) as _;
            let message = libc::CMSG_FIRSTHDR(header);
            (*message).cmsg_level = level;
            (*message).cmsg_type = kind;
            (*message).cmsg_len = libc::CMSG_LEN(size_of::<T>() as u32) as _;
            libc::CMSG_DATA(message).cast::<T>().write_unaligned(value);
        }
    }
}

/// The value of the control message of this level and kind.
///
/// # Safety
/// The kernel has just filled `header`, and any bytes are a valid `T`.
pub unsafe fn control_value<T>(header: &msghdr, wanted: (c_int, c_int)) -> Option<T> {
    // SAFETY: the macros stay within the control buffer, and the value's length is checked.
    unsafe {
        let mut next = libc::CMSG_FIRSTHDR(header);
        while let Some(message) = next.as_ref() {
            let whole = message.cmsg_len >= libc::CMSG_LEN(size_of::<T>() as u32) as _;
            if whole && (message.cmsg_level, message.cmsg_type) == wanted {
                return Some(libc::CMSG_DATA(next).cast::<T>().read_unaligned());
            }
            next = libc::CMSG_NXTHDR(header, next);
        }
    }
    None
}
