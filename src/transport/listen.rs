//! Binds the listeners: one socket for each worker on every address.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::atomic::AtomicU32;

use anyhow::anyhow;
use socket2::{Domain, Socket, Type};

use super::sys::{last_arrival, set_option};
use crate::config::Listener;
use crate::net::Transport;

/// Holds about a quarter of a second at full load, so that a pause loses nothing.
const UDP_BUFFER: i32 = 8 << 20;
const BACKLOG: i32 = 4096;

/// One worker's sockets.
#[derive(Default)]
pub struct Sockets {
    pub udp: Vec<UdpListener>,
    pub streams: Vec<StreamListener>,
}

pub struct UdpListener {
    pub socket: UdpSocket,
    pub address: SocketAddr,
    /// The kernel's count of drops, when last read.
    pub overflows: AtomicU32,
}

pub struct StreamListener {
    pub socket: TcpListener,
    pub transport: Transport,
}

pub fn bind(listeners: &[Listener], workers: usize) -> anyhow::Result<Vec<Sockets>> {
    let mut all: Vec<Sockets> = (0..workers).map(|_| Sockets::default()).collect();
    for listener in listeners {
        bind_for_all(listener, &mut all).map_err(|error| explain(listener, &error))?;
    }
    Ok(all)
}

fn bind_for_all(listener: &Listener, workers: &mut [Sockets]) -> io::Result<()> {
    let Listener { transport, mut address, .. } = *listener;
    for (index, sockets) in workers.iter_mut().enumerate() {
        let socket = match transport {
            Transport::Udp => datagram_socket(address)?,
            _ => stream_socket(address)?,
        };
        // The first socket offers to share the port only once it has it. So it fails if anyone
        // is there already, even another Tandem, which would otherwise take half the traffic.
        socket.set_reuse_port(index > 0)?;
        socket.bind(&address.into())?;
        if transport.is_reliable() {
            socket.listen(BACKLOG)?;
        }
        socket.set_reuse_port(true)?;
        address = socket.local_addr()?.as_socket().unwrap_or(address);
        match transport {
            Transport::Udp => sockets.udp.push(UdpListener {
                socket: socket.into(),
                address,
                overflows: AtomicU32::new(0),
            }),
            _ => sockets.streams.push(StreamListener { socket: socket.into(), transport }),
        }
    }
    Ok(())
}

fn new_socket(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    Ok(socket)
}

fn stream_socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = new_socket(address, Type::STREAM)?;
    socket.set_reuse_address(true)?;
    // Accepted sockets inherit these, which saves system calls on each.
    super::stream::tune(&socket)?;
    Ok(socket)
}

fn datagram_socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = new_socket(address, Type::DGRAM)?;
    let (level, errors, local_address) = match address {
        SocketAddr::V4(_) => (libc::IPPROTO_IP, libc::IP_RECVERR, libc::IP_PKTINFO),
        SocketAddr::V6(_) => (libc::IPPROTO_IPV6, libc::IPV6_RECVERR, libc::IPV6_RECVPKTINFO),
    };
    set_option(&socket, level, errors, 1)?;
    set_option(&socket, level, local_address, address.ip().is_unspecified().into())?;
    last_arrival(&socket);
    let buffers =
        [(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF), (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF)];
    for (privileged, capped) in buffers {
        set_option(&socket, libc::SOL_SOCKET, privileged, UDP_BUFFER)
            .or_else(|_| set_option(&socket, libc::SOL_SOCKET, capped, UDP_BUFFER))?;
    }
    Ok(socket)
}

fn explain(listener: &Listener, error: &io::Error) -> anyhow::Error {
    let cure = match error.kind() {
        ErrorKind::AddrInUse => {
            "the port is in use; stop the program that has it, or choose another in sip.listen"
        }
        ErrorKind::AddrNotAvailable => {
            "this host has no such address; in sip.listen give one that it has, \
             and put a public address in sip.advertise"
        }
        ErrorKind::PermissionDenied => {
            "permission denied; grant CAP_NET_BIND_SERVICE, or choose a port from 1024 up in \
             sip.listen"
        }
        _ => return anyhow!("cannot listen on {listener}: {error}; check sip.listen"),
    };
    anyhow!("cannot listen on {listener}: {cure}")
}
