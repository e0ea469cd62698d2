//! Which of this host's addresses reaches a remote one.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The cache starts afresh when it is this full, or this old: routes change.
const MOST_ROUTES: usize = 8192;
const LIFETIME: Duration = Duration::from_secs(30);

struct Routes {
    since: Instant,
    sources: HashMap<IpAddr, Option<IpAddr>>,
}

static ROUTES: LazyLock<Mutex<Routes>> =
    LazyLock::new(|| Mutex::new(Routes { since: Instant::now(), sources: HashMap::new() }));

/// The local address that the kernel would send to `remote` from; `None` if it has no route.
pub fn source_address(remote: IpAddr) -> Option<IpAddr> {
    let mut routes = ROUTES.lock();
    if routes.sources.len() >= MOST_ROUTES || routes.since.elapsed() > LIFETIME {
        routes.sources.clear();
        routes.since = Instant::now();
    }
    if let Some(&source) = routes.sources.get(&remote) {
        return source;
    }
    drop(routes);
    let source = match socket_to((remote, 5060).into()).and_then(|socket| socket.local_addr()) {
        Ok(local) => Some(local.ip()),
        // Running out of descriptors says nothing about the route.
        Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
            return None;
        }
        Err(_) => None,
    };
    ROUTES.lock().sources.insert(remote, source);
    source
}

/// A UDP socket connected to `remote`. Connecting chooses a route and sends nothing.
pub(super) fn socket_to(remote: SocketAddr) -> io::Result<UdpSocket> {
    let any: IpAddr =
        if remote.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(remote)?;
    Ok(socket)
}
