//! The control socket of one rtpengine, and whether it is up.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntGauge;
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::ng::{self, Reply};
use crate::transport::source::socket_to;

/// The wait after each sending of a command. rtpengine knows a repeat by its cookie.
const WAITS_MS: [u64; 3] = [150, 300, 550];
const PING_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Health {
    /// Not yet heard from, and worth trying.
    Unknown,
    Up,
    Down,
}

pub struct Instance {
    pub address: SocketAddr,
    socket: UdpSocket,
    waiting: Mutex<HashMap<u64, oneshot::Sender<Reply>>>,
    health: Mutex<Health>,
    /// Set once the instance is in use, so that a refused reload leaves no series behind.
    up: OnceLock<IntGauge>,
}

impl Instance {
    /// Needs the context of a runtime.
    pub fn new(address: SocketAddr) -> io::Result<Self> {
        let socket = socket_to(address)?;
        socket.set_nonblocking(true)?;
        let (socket, health) = (UdpSocket::from_std(socket)?, Mutex::new(Health::Unknown));
        Ok(Self { address, socket, waiting: Mutex::default(), health, up: OnceLock::new() })
    }

    pub fn is_usable(&self) -> bool {
        *self.health.lock() != Health::Down
    }

    /// `None` if there was no reply, in which case the instance is down until it answers a ping.
    pub async fn ask(&self, command: &[u8]) -> Option<Reply> {
        let cookie: u64 = rand::random();
        let datagram = [format!("{cookie:016x} ").as_bytes(), command].concat();
        let (sender, mut receiver) = oneshot::channel();
        self.waiting.lock().insert(cookie, sender);
        for wait in WAITS_MS {
            match self.socket.send(&datagram).await {
                // One caller's outsize description says nothing about the instance.
                Err(error) if error.raw_os_error() == Some(libc::EMSGSIZE) => {
                    self.waiting.lock().remove(&cookie);
                    return Some(Reply { error_reason: b"too large".into(), ..Reply::default() });
                }
                Err(_) => break,
                Ok(_) => {}
            }
            if let Ok(reply) = timeout(Duration::from_millis(wait), &mut receiver).await {
                return reply.ok();
            }
        }
        self.waiting.lock().remove(&cookie);
        self.set_health(Health::Down);
        None
    }

    fn set_health(&self, health: Health) {
        if std::mem::replace(&mut *self.health.lock(), health) == health {
            return;
        }
        self.up.get().inspect(|up| up.set((health == Health::Up).into()));
        match health {
            Health::Up => tracing::info!(address = %self.address, "rtpengine is up"),
            _ => tracing::warn!(address = %self.address, "rtpengine does not answer"),
        }
    }

    /// Reads replies and pings, for as long as the instance is configured.
    pub async fn watch(self: Arc<Self>, up: IntGauge) {
        self.up.get_or_init(|| up);
        let ping = async {
            loop {
                let is_up = self.ask(ng::PING).await.is_some_and(|reply| reply.result == b"pong");
                self.set_health(if is_up { Health::Up } else { Health::Down });
                sleep(PING_INTERVAL).await;
            }
        };
        tokio::join!(ping, self.read_replies());
    }

    async fn read_replies(&self) {
        let mut buffer = vec![0; 65_536];
        loop {
            let received = tokio::select! {
                received = self.socket.recv(&mut buffer) => received.ok(),
                () = self.refusal() => None,
            };
            match received {
                Some(length) => drop(self.deliver(&buffer[..length])),
                // Nothing listens there, so nobody need wait.
                None => {
                    self.set_health(Health::Down);
                    self.waiting.lock().clear();
                }
            }
        }
    }

    /// Waits for an ICMP error, which does not wake a reader.
    async fn refusal(&self) {
        let taken = || self.socket.take_error()?.ok_or(io::ErrorKind::WouldBlock.into());
        let _ = self.socket.async_io(Interest::ERROR, taken).await;
    }

    fn deliver(&self, datagram: &[u8]) -> Option<()> {
        let (cookie, rest) = datagram.split_at_checked(16)?;
        let cookie = u64::from_str_radix(str::from_utf8(cookie).ok()?, 16).ok()?;
        let reply = ng::decode(rest.strip_prefix(b" ")?)?;
        self.waiting.lock().remove(&cookie)?.send(reply).ok()
    }
}
