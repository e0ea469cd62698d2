//! The Linux system calls that neither the standard library nor socket2 has.  All of the library's
//! `unsafe` is here.

mod address;
mod poll;
mod receive;
mod schedule;
mod send;

use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use libc::c_int;

pub use poll::{Alarm, Bell, Interest, Poll, Readiness};
pub use receive::{Datagram, Receiver};
pub use schedule::{process_time, wake_without_preempting};
pub use send::{Outgoing, Sender};

/// The most datagrams that one system call reads or writes.
pub const BATCH: usize = 32;

/// From linux/sockios.h.
const SIOCGSTAMPNS: libc::Ioctl = 0x8907;

fn checked(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

pub fn set_option(
    socket: &impl AsRawFd,
    level: c_int,
    name: c_int,
    value: c_int,
) -> io::Result<()> {
    let length = size_of::<c_int>() as libc::socklen_t;
    // SAFETY: the pointer and the length describe `value`.
    let result = unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const value).cast(), length)
    };
    checked(result).map(drop)
}

/// How many datagrams the kernel has dropped because this socket's buffer was full.
pub fn dropped_datagrams(socket: &impl AsRawFd) -> io::Result<u32> {
    let mut counts = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut length = size_of_val(&counts) as libc::socklen_t;
    let (socket, into) = (socket.as_raw_fd(), counts.as_mut_ptr().cast());
    // SAFETY: the pointer and the length describe `counts`.
    checked(unsafe {
        libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_MEMINFO, into, &raw mut length)
    })?;
    Ok(counts[libc::SK_MEMINFO_DROPS as usize])
}

/// When the datagram last read reached the host, since 1970. The first call turns the stamps on.
pub fn last_arrival(socket: &impl AsRawFd) -> Option<Duration> {
    let mut time: [libc::c_long; 2] = [0; 2];
    // SAFETY: the request writes seconds and nanoseconds, each a long.
    checked(unsafe { libc::ioctl(socket.as_raw_fd(), SIOCGSTAMPNS, &raw mut time) }).ok()?;
    Some(Duration::new(time[0].try_into().ok()?, time[1].try_into().ok()?))
}

/// How many bytes wait to be read from a TCP socket.
pub fn unread_bytes(socket: &impl AsRawFd) -> usize {
    let mut count: c_int = 0;
    // SAFETY: the request writes one int, or leaves it alone if it fails.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::FIONREAD, &raw mut count) };
    count.try_into().unwrap_or(0)
}

/// Raises the limit on open files as far as it may go, and returns it.
pub fn raise_file_limit() -> io::Result<usize> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is an rlimit to write to.
    checked(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit) })?;
    let raised = libc::rlimit { rlim_cur: limit.rlim_max, ..limit };
    // SAFETY: `raised` is an rlimit to read.
    let refused = unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raw const raised) } < 0;
    let files = if refused { limit.rlim_cur } else { raised.rlim_cur };
    Ok(usize::try_from(files).unwrap_or(usize::MAX))
}
