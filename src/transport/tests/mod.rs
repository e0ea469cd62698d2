//! Real sockets on loopback, under a handler that reports what it is told and does as it is asked.

mod dns;
mod limits;
mod peers;
mod rtpengine;
mod tcp;
mod tls;
mod udp;
mod websocket;

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;

use super::Network;
use crate::config::{Listener, Settings};
use crate::metrics::Registry;
use crate::net::{Destination, Dial, Flow, Handler, Input, Output, Ticket, Transmit, Transport};
use crate::time::{Instant, Now};

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(10);
const OK: &[u8] = b"SIP/2.0 200 OK\r\nl: 0\r\n\r\n";
/// Asks for [`OK`] at once.
const OPTIONS: &[u8] = b"OPTIONS sip:a SIP/2.0\r\nl: 0\r\n\r\n";
/// Gets no answer unless the test gives one.
const INVITE: &[u8] = b"INVITE sip:a SIP/2.0\r\nl: 4\r\n\r\nbody";
/// Starts a message that takes the handler a millisecond.
const SLOW: &[u8] = b"INFO sip:a SIP/2.0\r\n";

#[derive(Debug, PartialEq)]
enum Seen {
    Message {
        flow: Flow,
        bytes: Vec<u8>,
        identities: Vec<String>,
        worker: usize,
    },
    /// What was noted before a [`SLOW`].
    Lag(Duration),
    Timeout,
    Undelivered(Ticket),
    Bounced(Vec<u8>),
    Closed(Flow),
    Resolved(Ticket, Vec<Destination>),
    Media(Option<Vec<u8>>),
    Commit(Ticket),
}

struct Reporter {
    worker: usize,
    seen: mpsc::Sender<Seen>,
    orders: Arc<Mutex<[Vec<Output>; 2]>>,
    due: Option<Instant>,
    lag: Duration,
}

impl Handler for Reporter {
    fn handle(&mut self, now: Now, input: Input<'_>, out: &mut Vec<Output>) {
        let seen = match input {
            Input::Message { bytes, .. } if bytes.starts_with(SLOW) => {
                std::thread::sleep(Duration::from_millis(1));
                Seen::Lag(self.lag)
            }
            Input::Message { flow, bytes, identities } => {
                assert_ne!(bytes, b"panic");
                if bytes == b"timer" {
                    self.due = Some(now.instant + Duration::from_millis(30));
                } else if bytes.starts_with(b"OPTIONS") {
                    out.push(send(flow, OK));
                }
                let identities = identities.iter().map(ToString::to_string).collect();
                Seen::Message { flow, bytes: bytes.to_vec(), identities, worker: self.worker }
            }
            Input::Timeout => match self.due.take() {
                Some(due) if due <= now.instant => Seen::Timeout,
                _ => return,
            },
            Input::Committed { .. } => return out.append(&mut self.orders.lock()[self.worker]),
            Input::Undelivered(ticket) => Seen::Undelivered(ticket),
            Input::Bounced { quoted } => Seen::Bounced(quoted.to_vec()),
            Input::Closed(flow) => Seen::Closed(flow),
            Input::Resolved(ticket, found) => Seen::Resolved(ticket, found),
            Input::Media(_, description) => Seen::Media(description),
        };
        let _ = self.seen.send(seen);
    }

    fn next_timeout(&self) -> Option<Instant> {
        self.due
    }

    fn note_lag(&mut self, _: Now, lag: Duration) {
        self.lag = lag;
    }
}

struct Rig {
    network: Network,
    settings: Settings,
    registry: Registry,
    /// Of the first listener.
    address: SocketAddr,
    seen: mpsc::Receiver<Seen>,
    orders: Arc<Mutex<[Vec<Output>; 2]>>,
}

/// Two workers, and a listener on any free port for each transport.
fn settings(host: &str, transports: &[Transport]) -> Settings {
    let address = SocketAddr::new(host.parse().unwrap(), 0);
    let listener = |&transport| Listener { transport, address, advertise: None, anycast: false };
    let mut settings = Settings::default();
    settings.sip.listen = transports.iter().map(listener).collect();
    settings.node.workers = 2.try_into().ok();
    settings.dns.servers = vec![closed_port()];
    settings
}

impl Rig {
    fn on(transport: Transport) -> Self {
        Self::new(settings("127.0.0.1", &[transport]))
    }

    /// The process seems to keep a core busy, so each worker reads its own sockets.
    fn new(settings: Settings) -> Self {
        Self::spending(settings, || Now::read().instant - Instant(0))
    }

    fn spending(settings: Settings, cpu_time: fn() -> Duration) -> Self {
        let registry = Registry::default();
        let mut bound = Network::bind(&settings, &registry).unwrap();
        bound.cpu_time = cpu_time;
        let address = match settings.sip.listen[0].transport {
            Transport::Udp => bound.sockets[0].udp[0].address,
            _ => bound.sockets[0].streams[0].socket.local_addr().unwrap(),
        };
        let ((report, seen), orders) = (mpsc::channel(), Arc::<Mutex<_>>::default());
        let (commits, all_orders) = (report.clone(), orders.clone());
        let make = move |worker| Reporter {
            worker,
            seen: report.clone(),
            orders: all_orders.clone(),
            due: None,
            lag: Duration::ZERO,
        };
        let commit = move |ticket| drop(commits.send(Seen::Commit(ticket)));
        let network = bound.start(make, commit).unwrap();
        Self { network, settings, registry, address, seen, orders }
    }

    /// Has a worker's handler ask for these, all in one call.
    fn order(&self, worker: usize, outputs: impl IntoIterator<Item = Output>) {
        let outputs: Vec<_> = outputs.into_iter().collect();
        self.orders.lock()[worker].extend(outputs);
        self.network.committed(ticket(worker as u64), true);
    }

    #[track_caller]
    fn next(&self) -> Seen {
        self.seen.recv_timeout(PATIENCE).expect("the handler is told something")
    }

    /// The flow that the next input, which must be this message, came by.
    #[track_caller]
    fn expect(&self, expected: &[u8]) -> Flow {
        match self.next() {
            Seen::Message { flow, bytes, .. } if bytes == expected => flow,
            other => panic!("{other:?} is not {:?}", bstr::BStr::new(expected)),
        }
    }

    #[track_caller]
    fn wait_for(&self, series: &str, value: f64) {
        let start = std::time::Instant::now();
        while self.registry.value(series) != value {
            assert!(start.elapsed() < PATIENCE, "{series} {value} in\n{}", self.registry.render());
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    fn connect(&self) -> TcpStream {
        patient(TcpStream::connect(self.address).unwrap())
    }

    fn flow_to(&self, remote: SocketAddr) -> Flow {
        Flow { transport: self.settings.sip.listen[0].transport, local: self.address, remote }
    }

    /// Sends to `address`, and connects if need be.
    fn dial(&self, address: SocketAddr, name: Option<&str>, bytes: &[u8], number: u64) -> Output {
        let dial = Some(Dial { address, name: name.map(Arc::from), is_fallback: false });
        Output::Transmit(Transmit { dial, ..tracked(self.flow_to(address), bytes, number) })
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.network.stop();
    }
}

fn ticket(context: u64) -> Ticket {
    Ticket { context, part: 0 }
}

fn tracked(flow: Flow, bytes: &[u8], number: u64) -> Transmit {
    Transmit { flow, bytes: bytes.to_vec().into(), dial: None, ticket: Some(ticket(number)) }
}

fn send(flow: Flow, bytes: &[u8]) -> Output {
    Output::Transmit(Transmit { ticket: None, ..tracked(flow, bytes, 0) })
}

fn patient(stream: TcpStream) -> TcpStream {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

fn udp_socket(host: &str) -> (UdpSocket, SocketAddr) {
    let socket = UdpSocket::bind((host, 0)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

fn tcp_listener() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    // It bounds `accept`, and accepted sockets inherit it.
    socket2::SockRef::from(&listener).set_read_timeout(Some(PATIENCE)).unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

/// On an address where no test listens, so that another cannot be given the port meanwhile.
fn closed_port() -> SocketAddr {
    udp_socket("127.0.0.99").1
}

#[track_caller]
fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = vec![0; 65_536];
    let (length, from) = socket.recv_from(&mut buffer).unwrap();
    buffer.truncate(length);
    (buffer, from)
}

#[track_caller]
fn reads(stream: &mut impl Read, expected: &[u8]) {
    let mut bytes = vec![0; expected.len()];
    stream.read_exact(&mut bytes).unwrap();
    assert!(bytes == expected, "read {:?}", bstr::BStr::new(&bytes[..bytes.len().min(200)]));
}

/// The stream ends here, with no reset.
#[track_caller]
fn ends(stream: &mut impl Read) {
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
}

/// One request and its answer.
#[track_caller]
fn exchange(rig: &Rig, stream: &mut (impl Read + Write)) -> Flow {
    stream.write_all(OPTIONS).unwrap();
    reads(stream, OK);
    rig.expect(OPTIONS)
}

/// A whole message with this many bytes of body.
fn large(number: usize, length: usize) -> Vec<u8> {
    format!("MESSAGE sip:{number} SIP/2.0\r\nl: {length}\r\n\r\n{}", "x".repeat(length)).into()
}
