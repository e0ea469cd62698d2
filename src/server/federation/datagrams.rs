//! The UDP socket to a plain registrar. It is connected, so it hears no other address.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

use super::driver::{Event, Events};
use super::tls::Failure;
use crate::federation::Purpose;
use crate::node::NodeName;

/// More than the window. A datagram that does not fit is dropped, and later sent again.
pub const QUEUE: usize = 256;

/// After this long without an answer the name is looked up again.
const PATIENCE: Duration = Duration::from_secs(30);

/// Runs until `queue` is closed. `source` is the federation listener's address, which the
/// registrar's operator will have been given to trust.
pub async fn serve(
    (peer, address): (NodeName, String),
    source: Option<IpAddr>,
    mut queue: mpsc::Receiver<Vec<u8>>,
    events: Events,
) {
    let mut buffer = vec![0; 65_535];
    while !queue.is_closed() {
        let (socket, local) = match open(&address, source).await {
            Ok(opened) => opened,
            Err(error) => {
                let failure = Failure::Other(format!("{address}: {error}"));
                _ = events.send(Event::DialFailed(peer, Purpose::Replication, failure)).await;
                sleep(Duration::from_secs(1)).await;
                continue;
            }
        };
        _ = events.send(Event::Bound(peer, local)).await;
        let mut give_up = None;
        loop {
            tokio::select! {
                bytes = queue.recv() => {
                    let Some(bytes) = bytes else { return };
                    give_up.get_or_insert_with(|| Instant::now() + PATIENCE);
                    // The error may be an earlier datagram's ICMP, which the first try clears.
                    if socket.send(&bytes).await.is_err() {
                        _ = socket.send(&bytes).await;
                    }
                }
                received = socket.recv(&mut buffer) => {
                    let Ok(length) = received else { continue };
                    give_up = None;
                    _ = events.send(Event::Datagram(peer, buffer[..length].to_vec())).await;
                }
                () = sleep_until(give_up.unwrap_or_else(Instant::now)), if give_up.is_some() => break,
            }
        }
    }
}

async fn open(address: &str, source: Option<IpAddr>) -> io::Result<(UdpSocket, SocketAddr)> {
    let remote = tokio::net::lookup_host(address).await?.next().ok_or(io::ErrorKind::NotFound)?;
    let reaches = |ip: &IpAddr| {
        ip.is_ipv4() == remote.is_ipv4() && (remote.ip().is_loopback() || !ip.is_loopback())
    };
    let any =
        if remote.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((source.filter(reaches).unwrap_or(any), 0)).await?;
    socket.connect(remote).await?;
    let local = socket.local_addr()?;
    Ok((socket, local))
}
