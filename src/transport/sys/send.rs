//! Writes datagrams in batches.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::{io, mem, ptr};

use super::address::{Control, RawAddress};
use super::{BATCH, checked};

pub struct Outgoing<'a> {
    pub bytes: &'a [u8],
    pub remote: SocketAddr,
    /// For a socket that is bound to a wildcard.
    pub source: Option<IpAddr>,
}

/// Room for the headers of one batch.
pub struct Sender {
    headers: Vec<libc::mmsghdr>,
    parts: Vec<(libc::iovec, RawAddress, Control)>,
}

impl Sender {
    pub fn new() -> Self {
        let nothing = libc::iovec { iov_base: ptr::null_mut(), iov_len: 0 };
        Self {
            // SAFETY: a header is integers and pointers, which may be null.
            headers: vec![unsafe { mem::zeroed() }; BATCH],
            parts: vec![(nothing, RawAddress::EMPTY, Control::EMPTY); BATCH],
        }
    }

    /// Sends up to a batch and says how many left. An error is about the first.
    pub fn send<'a>(
        &mut self,
        socket: &impl AsRawFd,
        datagrams: impl Iterator<Item = Outgoing<'a>>,
    ) -> io::Result<usize> {
        let mut count = 0;
        let slots = self.headers.iter_mut().zip(&mut self.parts);
        for ((header, (data, remote, control)), datagram) in slots.zip(datagrams) {
            data.iov_base = datagram.bytes.as_ptr().cast_mut().cast();
            data.iov_len = datagram.bytes.len();
            remote.set(datagram.remote);
            let header = &mut header.msg_hdr;
            header.msg_iov = data;
            header.msg_iovlen = 1;
            header.msg_name = ptr::from_mut(remote).cast();
            header.msg_namelen = RawAddress::LENGTH;
            header.msg_controllen = 0;
            if let Some(source) = datagram.source {
                control.send_from(header, source);
            }
            count += 1;
        }
        let (socket, headers) = (socket.as_raw_fd(), self.headers.as_mut_ptr());
        // SAFETY: the first `count` headers point into `self` and into bytes borrowed for `'a`.
        let sent = unsafe { libc::sendmmsg(socket, headers, count, libc::MSG_DONTWAIT as _) };
        checked(sent).map(|sent| sent as usize)
    }
}
