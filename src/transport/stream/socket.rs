//! A non-blocking TCP socket that knows when reading is pointless.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::Duration;

use socket2::{Domain, SockRef, TcpKeepalive, Type};

use crate::time::Instant;
use crate::transport::sys::{Readiness, set_option, unread_bytes};

/// A silent connection is probed, and ends when nothing has been acknowledged for `DEAD`.
const FIRST_PROBE: Duration = Duration::from_secs(90);
const NEXT_PROBE: Duration = Duration::from_secs(30);
const DEAD: Duration = Duration::from_secs(180);

/// Sets the options that every SIP connection has.
pub fn tune(socket: &socket2::Socket) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    socket
        .set_tcp_keepalive(&TcpKeepalive::new().with_time(FIRST_PROBE).with_interval(NEXT_PROBE))?;
    socket.set_tcp_user_timeout(Some(DEAD))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Unread {
    /// Epoll will say when there is more.
    Nothing,
    Perhaps,
    /// Epoll has made its last report, so a short read does not mean that the end was seen.
    UntilTheEnd,
}

/// TCP does not say when bytes arrived, so the last byte of a backlog is timed until it is read.
struct Backlog {
    since: Instant,
    bytes_ahead: usize,
    /// How long the byte that was timed before this one waited.
    last_wait: Duration,
}

pub struct Socket {
    pub stream: TcpStream,
    unread: Unread,
    backlog: Option<Backlog>,
}

impl Socket {
    pub fn new(stream: TcpStream) -> Self {
        Self { stream, unread: Unread::Nothing, backlog: None }
    }

    /// Starts to connect.
    pub fn dial(local: IpAddr, remote: SocketAddr) -> io::Result<Self> {
        let kind = Type::STREAM.nonblocking();
        let socket = socket2::Socket::new(Domain::for_address(remote), kind, None)?;
        tune(&socket)?;
        if local.is_ipv4() == remote.is_ipv4() {
            // Leaves the port to `connect`, which can use one port for many destinations.
            set_option(&socket, libc::IPPROTO_IP, libc::IP_BIND_ADDRESS_NO_PORT, 1)?;
            socket.bind(&SocketAddr::new(local, 0).into())?;
        }
        match socket.connect(&remote.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
            _ => Ok(Self::new(socket.into())),
        }
    }

    pub fn note(&mut self, readiness: Readiness) {
        if readiness.is_last() {
            self.unread = Unread::UntilTheEnd;
        } else if readiness.is_readable() && self.unread == Unread::Nothing {
            self.unread = Unread::Perhaps;
        }
    }

    /// About how long the bytes next in line have waited. Asked only when a turn left some unread.
    pub fn lag(&mut self, now: Instant) -> Duration {
        if let Some(backlog) = self.backlog.as_ref().filter(|backlog| backlog.bytes_ahead > 0) {
            return backlog.last_wait.max(now - backlog.since);
        }
        let last_wait = self.backlog.as_ref().map_or(Duration::ZERO, |backlog| now - backlog.since);
        let bytes_ahead = unread_bytes(&self.stream);
        self.backlog = (bytes_ahead > 0).then_some(Backlog { since: now, bytes_ahead, last_wait });
        last_wait
    }

    pub fn check(&self) -> io::Result<()> {
        self.stream.take_error()?.map_or(Ok(()), Err)
    }

    /// `WouldBlock` while a connection that we dialled is not yet up.
    pub fn connected(&self) -> io::Result<()> {
        self.check()?;
        self.stream.peer_addr().map(drop).map_err(|_| ErrorKind::WouldBlock.into())
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.unread == Unread::Nothing {
            return Err(ErrorKind::WouldBlock.into());
        }
        let result = self.stream.read(buffer);
        let drained = match &result {
            Ok(count) => (1..buffer.len()).contains(count),
            Err(error) => error.kind() == ErrorKind::WouldBlock,
        };
        match (&mut self.backlog, &result) {
            (Some(backlog), Ok(count)) if !drained => {
                backlog.bytes_ahead = backlog.bytes_ahead.saturating_sub(*count);
            }
            _ => self.backlog = None,
        }
        if drained && self.unread == Unread::Perhaps {
            self.unread = Unread::Nothing;
        }
        result
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.write(bytes)
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        SockRef::from(&self.stream).send_vectored_with_flags(parts, libc::MSG_NOSIGNAL)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
