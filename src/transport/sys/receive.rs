//! Reads datagrams in batches, and ICMP errors.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::{io, mem, ptr};

use super::address::{Control, RawAddress, control_value};
use super::{BATCH, checked};

/// No datagram is larger, so none is cut short. Pages that are never written cost nothing. The odd
/// size keeps a batch's datagrams from sharing one set of the processor's cache.
const SLOT: usize = 65_536 + 1088;

pub struct Datagram<'a> {
    pub bytes: &'a [u8],
    pub remote: SocketAddr,
    /// Known on sockets with `IP_PKTINFO` or `IPV6_RECVPKTINFO`.
    pub local: Option<IpAddr>,
}

/// The headers point into the other vectors, which never change size. They are set up once, and
/// only those that the kernel wrote to are mended before the next read.
pub struct Receiver {
    headers: Vec<libc::mmsghdr>,
    parts: Vec<(libc::iovec, RawAddress, Control)>,
    data: Vec<u8>,
    filled: usize,
}

impl Receiver {
    pub fn new() -> Self {
        let nothing = libc::iovec { iov_base: ptr::null_mut(), iov_len: SLOT };
        let mut receiver = Self {
            // SAFETY: a header is integers and pointers, which may be null.
            headers: vec![unsafe { mem::zeroed() }; BATCH],
            parts: vec![(nothing, RawAddress::EMPTY, Control::EMPTY); BATCH],
            data: vec![0; BATCH * SLOT],
            filled: BATCH,
        };
        let (parts, data) = (receiver.parts.as_mut_ptr(), receiver.data.as_mut_ptr());
        for (index, header) in receiver.headers.iter_mut().enumerate() {
            // SAFETY: there is a part and a slot for each header.
            unsafe {
                let part = parts.add(index);
                (*part).0.iov_base = data.add(index * SLOT).cast();
                header.msg_hdr.msg_iov = &raw mut (*part).0;
                header.msg_hdr.msg_name = (&raw mut (*part).1).cast();
                header.msg_hdr.msg_control = (&raw mut (*part).2).cast();
            }
            header.msg_hdr.msg_iovlen = 1;
        }
        receiver
    }

    /// Reads what is waiting, up to a batch, and says how many datagrams that was.
    pub fn receive(&mut self, socket: &UdpSocket) -> io::Result<usize> {
        self.fill(socket, libc::MSG_DONTWAIT)
    }

    /// The datagrams of the last [`Self::receive`].
    pub fn datagrams(&self) -> impl Iterator<Item = Datagram<'_>> {
        (0..self.filled).map(|index| {
            let header = &self.headers[index].msg_hdr;
            // SAFETY: the kernel filled this header, and both types are plain integers.
            let local = unsafe {
                let v4 = control_value(header, (libc::IPPROTO_IP, libc::IP_PKTINFO));
                let v6 = control_value(header, (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO));
                v4.map(|info: libc::in_pktinfo| info.ipi_spec_dst.s_addr.to_ne_bytes().into())
                    .or(v6.map(|info: libc::in6_pktinfo| info.ipi6_addr.s6_addr.into()))
            };
            Datagram { bytes: self.bytes(index), remote: self.parts[index].1.get(), local }
        })
    }

    /// Reads a batch from the error queue, and gives what ICMP quoted of each datagram that
    /// cannot be delivered.
    pub fn bounces(&mut self, socket: &UdpSocket) -> impl Iterator<Item = &[u8]> + use<'_> {
        let count = self.fill(socket, libc::MSG_DONTWAIT | libc::MSG_ERRQUEUE).unwrap_or(0);
        let this = &*self;
        let fatal = move |&index: &usize| {
            let header = &this.headers[index].msg_hdr;
            // SAFETY: the kernel filled this header, and the type is plain integers.
            let error = unsafe {
                control_value(header, (libc::IPPROTO_IP, libc::IP_RECVERR))
                    .or_else(|| control_value(header, (libc::IPPROTO_IPV6, libc::IPV6_RECVERR)))
            };
            error.is_some_and(is_fatal)
        };
        (0..count).filter(fatal).map(move |index| this.bytes(index))
    }

    fn bytes(&self, index: usize) -> &[u8] {
        &self.data[index * SLOT..][..SLOT.min(self.headers[index].msg_len as usize)]
    }

    fn fill(&mut self, socket: &UdpSocket, flags: libc::c_int) -> io::Result<usize> {
        for header in &mut self.headers[..mem::take(&mut self.filled)] {
            header.msg_hdr.msg_namelen = RawAddress::LENGTH;
            header.msg_hdr.msg_controllen = size_of::<Control>() as _;
        }
        let (socket, headers) = (socket.as_raw_fd(), self.headers.as_mut_ptr());
        // SAFETY: each header points to buffers of the lengths it gives, which `self` owns.
        let count =
            unsafe { libc::recvmmsg(socket, headers, BATCH as _, flags as _, ptr::null_mut()) };
        self.filled = checked(count)? as usize;
        Ok(self.filled)
    }
}

/// Unreachable or a parameter problem (RFC 3261 section 18.4). "Fragmentation needed" is not
/// fatal: the kernel has learnt the path's MTU, and the retransmission will pass.
fn is_fatal(error: libc::sock_extended_err) -> bool {
    match (error.ee_origin, error.ee_type) {
        (libc::SO_EE_ORIGIN_ICMP, 3) => error.ee_code != 4,
        (libc::SO_EE_ORIGIN_ICMP, 12) | (libc::SO_EE_ORIGIN_ICMP6, 1 | 4) => true,
        _ => false,
    }
}
