//! Sends every message to a collector such as Homer, in HEP version 3 over UDP.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{UdpSocket, lookup_host};
use tokio::sync::watch;
use tokio::time::Instant;

use super::mask::masked;
use super::packet::Packet;
use super::tracer::Watch;
use super::{Direction, Tracer};
use crate::config::{HostPort, TraceSettings};

const USUAL_PORT: u16 = 9060;
const LARGEST_DATAGRAM: usize = 65_507;
/// How long the collector's address is used before its name is looked up again.
const ADDRESS_LIFETIME: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(5);

/// The generic chunk types, whose vendor is 0.
#[derive(Clone, Copy)]
enum Chunk {
    Family = 1,
    Protocol = 2,
    SourceV4 = 3,
    DestinationV4 = 4,
    SourceV6 = 5,
    DestinationV6 = 6,
    SourcePort = 7,
    DestinationPort = 8,
    Seconds = 9,
    Microseconds = 10,
    PayloadType = 11,
    Agent = 12,
    Password = 14,
    Payload = 15,
}

/// Taps the workers at once. The future follows the settings for as long as their sender lives.
pub fn export(
    tracer: Arc<Tracer>,
    mut settings: watch::Receiver<TraceSettings>,
) -> impl Future<Output = ()> {
    let mut watch = settings.borrow().hep.is_some().then(|| tracer.watch_all());
    async move {
        loop {
            let current = settings.borrow_and_update().clone();
            watch =
                current.hep.is_some().then(|| watch.take().unwrap_or_else(|| tracer.watch_all()));
            let sending = async {
                match current.hep.as_ref().zip(watch.as_mut()) {
                    Some((collector, watch)) => send(&tracer, watch, collector, &current).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                () = sending => return,
                changed = settings.changed() => if changed.is_err() { return },
            }
        }
    }
}

async fn send(tracer: &Tracer, watch: &mut Watch, collector: &HostPort, settings: &TraceSettings) {
    let (mut socket, mut due, mut warned) = (None, Instant::now(), false);
    while let Some(packet) = watch.packets.recv().await {
        if due <= Instant::now() {
            match connect(collector).await {
                Ok(fresh) => (socket, warned) = (Some(fresh), false),
                Err(error) if !std::mem::replace(&mut warned, true) => {
                    tracing::warn!(host = collector.host, %error, "cannot reach trace.hep");
                }
                Err(_) => {}
            }
            due = Instant::now() + if warned { RETRY } else { ADDRESS_LIFETIME };
        }
        let sent = match &socket {
            Some(socket) => socket.send(&encode(&packet, settings)).await.is_ok(),
            None => false,
        };
        if sent { &tracer.hep_sent } else { &tracer.hep_errors }.inc();
    }
}

async fn connect(collector: &HostPort) -> io::Result<UdpSocket> {
    let name = format!("{}:{}", collector.host, collector.port.unwrap_or(USUAL_PORT));
    let address = lookup_host(name).await?.next().ok_or(io::ErrorKind::NotFound)?;
    let any: IpAddr =
        if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind(SocketAddr::new(any, 0)).await?;
    socket.connect(address).await?;
    Ok(socket)
}

/// A message that would not fit in a datagram is cut short.
pub(super) fn encode(packet: &Packet, settings: &TraceSettings) -> Vec<u8> {
    const HEAD: usize = 6;
    let flow = packet.flow;
    let (source, destination) = match packet.direction {
        Direction::In => (flow.remote, flow.local),
        Direction::Out => (flow.local, flow.remote),
    };
    let mut out = Vec::with_capacity(packet.bytes.len() + 160);
    out.extend_from_slice(b"HEP3\0\0");
    let mut put = |chunk: Chunk, value: &[u8]| {
        let value = &value[..value.len().min(LARGEST_DATAGRAM.saturating_sub(out.len() + HEAD))];
        out.extend(
            [0, chunk as u16, (HEAD + value.len()) as u16].into_iter().flat_map(u16::to_be_bytes),
        );
        out.extend_from_slice(value);
    };
    let is_v4 = source.is_ipv4() && destination.is_ipv4();
    put(Chunk::Family, &[if is_v4 { 2 } else { 10 }]);
    put(Chunk::Protocol, &[if flow.transport.is_reliable() { 6 } else { 17 }]);
    put(Chunk::SourcePort, &source.port().to_be_bytes());
    put(Chunk::DestinationPort, &destination.port().to_be_bytes());
    put(Chunk::Seconds, &(packet.at.as_secs() as u32).to_be_bytes());
    put(Chunk::Microseconds, &packet.at.subsec_micros().to_be_bytes());
    put(Chunk::PayloadType, &[1]);
    put(Chunk::Agent, &settings.hep_id.to_be_bytes());
    let ends = [
        (source, Chunk::SourceV4, Chunk::SourceV6),
        (destination, Chunk::DestinationV4, Chunk::DestinationV6),
    ];
    for (address, v4, v6) in ends {
        match address.ip() {
            IpAddr::V4(ip) if is_v4 => put(v4, &ip.octets()),
            IpAddr::V4(ip) => put(v6, &ip.to_ipv6_mapped().octets()),
            IpAddr::V6(ip) => put(v6, &ip.octets()),
        }
    }
    if let Some(password) = &settings.hep_password {
        put(Chunk::Password, password.0.as_bytes());
    }
    put(Chunk::Payload, &masked(&packet.bytes));
    let length = out.len() as u16;
    out[4..HEAD].copy_from_slice(&length.to_be_bytes());
    out
}
