//! Mutual TLS 1.3 with a peer, in either direction.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::ServerName;
use rustls::server::NoServerSessionStorage;
use rustls::sign::SingleCertAndKey;
use rustls::version::TLS13;
use rustls::{AlertDescription, ClientConfig, ServerConfig};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::identity::Identity;
use super::pinning::{Pins, Verdict};
use crate::config::{Fingerprint, Peer, Settings};
use crate::federation::{Direction, Purpose};
use crate::node::NodeName;
use crate::transport;

/// For DNS, TCP and TLS together.
const HANDSHAKE_TIME: Duration = Duration::from_secs(5);

const PROTOCOLS: [(Purpose, &[u8]); 2] =
    [(Purpose::Replication, b"tandem-link"), (Purpose::Calls, b"tandem-calls")];

pub struct Established {
    pub peer: NodeName,
    pub fingerprint: Fingerprint,
    pub purpose: Purpose,
    pub direction: Direction,
    pub stream: TlsStream<TcpStream>,
}

/// Why a handshake failed, in words for an operator.
pub enum Failure {
    /// The other end claims to be this peer.
    Mismatch(NodeName, String),
    /// One end does not know the other.
    Unknown(String),
    Other(String),
}

#[derive(Clone)]
pub struct Tls {
    pub identity: Arc<Identity>,
    pub settings: Arc<Settings>,
    provider: Arc<CryptoProvider>,
}

impl Tls {
    pub fn new(identity: Arc<Identity>, settings: Arc<Settings>) -> Self {
        Self { identity, settings, provider: transport::provider() }
    }

    fn pins(&self, expected: Option<NodeName>) -> Arc<Pins> {
        Pins::new(self.settings.clone(), expected, self.provider.signature_verification_algorithms)
    }

    fn own_key(&self) -> Arc<SingleCertAndKey> {
        Arc::new(self.identity.key.clone().into())
    }

    pub async fn dial(&self, peer: &Peer, purpose: Purpose) -> Result<Established, Failure> {
        let address = peer.dial_address().ok_or_else(|| {
            Failure::Other("it has no address here, and has not dialled this node".into())
        })?;
        let pins = self.pins(Some(peer.name));
        let handshake = async {
            let mut config = ClientConfig::builder_with_provider(self.provider.clone())
                .with_protocol_versions(&[&TLS13])
                .map_err(io::Error::other)?
                .dangerous()
                .with_custom_certificate_verifier(pins.clone())
                .with_client_cert_resolver(self.own_key());
            // A resumed session would skip the check of the fingerprint.
            config.resumption = Resumption::disabled();
            let wanted = PROTOCOLS.iter().filter(|(known, _)| *known == purpose);
            config.alpn_protocols = wanted.map(|(_, name)| name.to_vec()).collect();

            let socket = tune(connect(&address).await?)?;
            let name = ServerName::from(socket.peer_addr()?.ip());
            Ok(TlsConnector::from(Arc::new(config)).connect(name, socket).await?.into())
        };
        self.finish(handshake, &pins, Direction::Dialled, &address).await
    }

    pub async fn accept(
        &self,
        socket: TcpStream,
        from: SocketAddr,
    ) -> Result<Established, Failure> {
        let pins = self.pins(None);
        let handshake = async {
            let mut config = ServerConfig::builder_with_provider(self.provider.clone())
                .with_protocol_versions(&[&TLS13])
                .map_err(io::Error::other)?
                .with_client_cert_verifier(pins.clone())
                .with_cert_resolver(self.own_key());
            config.session_storage = Arc::new(NoServerSessionStorage {});
            config.send_tls13_tickets = 0;
            config.alpn_protocols = PROTOCOLS.map(|(_, name)| name.to_vec()).into();
            Ok(TlsAcceptor::from(Arc::new(config)).accept(tune(socket)?).await?.into())
        };
        self.finish(handshake, &pins, Direction::Accepted, &from.ip().to_canonical().to_string())
            .await
    }

    async fn finish(
        &self,
        handshake: impl Future<Output = io::Result<TlsStream<TcpStream>>>,
        pins: &Pins,
        direction: Direction,
        address: &str,
    ) -> Result<Established, Failure> {
        let outcome = timeout(HANDSHAKE_TIME, handshake).await;
        let outcome = outcome.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
        match (outcome, pins.verdict.get().cloned()) {
            (Ok(stream), Some(Verdict::Pinned(peer, fingerprint))) => {
                let agreed = stream.get_ref().1.alpn_protocol();
                let purpose = PROTOCOLS.iter().find(|(_, name)| agreed == Some(name));
                let &(purpose, _) = purpose.ok_or_else(|| {
                    Failure::Other(format!("{address} named no protocol by ALPN"))
                })?;
                Ok(Established { peer, fingerprint, purpose, direction, stream })
            }
            (_, Some(Verdict::Mismatch(peer, found))) => Err(Failure::Mismatch(
                peer,
                format!(
                    "wrong fingerprint: {address} showed {found}, which is not the one in the \
                     [[peer]] block of {peer}; ask its operator for its card"
                ),
            )),
            (_, Some(Verdict::Stranger(name, found))) => Err(Failure::Unknown(format!(
                "unknown peer \"{name}\" at {address} with fingerprint {found}; \
                 to admit it, add its card and reload"
            ))),
            (Err(error), _) => Err(match self.explain_alert(&error) {
                Some(words) => Failure::Unknown(format!("{address}: {words}")),
                None => Failure::Other(format!("{address}: {error}")),
            }),
            (Ok(_), None) => Err(Failure::Other(format!("{address} showed no certificate"))),
        }
    }

    /// In TLS 1.3 a client hears that it was turned away only when it first reads.
    pub fn explain_alert(&self, error: &io::Error) -> Option<String> {
        let fault = match error.get_ref()?.downcast_ref()? {
            rustls::Error::AlertReceived(AlertDescription::UnknownCA) => {
                "has the wrong fingerprint for this node"
            }
            rustls::Error::AlertReceived(AlertDescription::AccessDenied) => {
                "takes this node for an unknown peer"
            }
            _ => return None,
        };
        let (name, ours) = (self.settings.node.name, self.identity.fingerprint);
        Some(format!("it {fault}; give its operator the card of {name}, with {ours}"))
    }
}

/// Tries a name's addresses side by side, each a little after the last (RFC 8305).
async fn connect(address: &str) -> io::Result<TcpStream> {
    let addresses = tokio::net::lookup_host(address).await?.take(8).zip(0..);
    let attempts = addresses.map(|(address, turn)| {
        Box::pin(async move {
            tokio::time::sleep(Duration::from_millis(250) * turn).await;
            TcpStream::connect(address).await
        })
    });
    let attempts: Vec<_> = attempts.collect();
    if attempts.is_empty() {
        return Err(io::Error::other("the name has no address"));
    }
    Ok(futures_util::future::select_ok(attempts).await?.0)
}

/// The connection for calls has no heartbeat, so TCP keeps it open in firewalls and finds it dead.
fn tune(socket: TcpStream) -> io::Result<TcpStream> {
    socket.set_nodelay(true)?;
    let probes = TcpKeepalive::new().with_time(Duration::from_secs(5));
    SockRef::from(&socket).set_tcp_keepalive(&probes.with_interval(Duration::from_secs(1)))?;
    #[cfg(target_os = "linux")]
    SockRef::from(&socket).set_tcp_user_timeout(Some(Duration::from_secs(10)))?;
    Ok(socket)
}
