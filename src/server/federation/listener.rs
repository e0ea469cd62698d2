//! Accepts connections, with a bound on the handshakes that strangers can hold open.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use prometheus::IntCounter;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};

use super::driver::{Event, Events};
use super::tls::Tls;

const MOST_HANDSHAKES: usize = 256;
const MOST_FROM_ONE_SOURCE: usize = 32;

/// When there are too many handshakes the oldest goes, so idle sockets cannot keep a peer out.
pub async fn serve(
    listener: TcpListener,
    tls: watch::Receiver<Tls>,
    events: Events,
    evicted: IntCounter,
) {
    let (mut tasks, mut open) = (JoinSet::new(), VecDeque::<(IpAddr, AbortHandle)>::new());
    loop {
        let (socket, from) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "the federation listener cannot accept");
                tokio::time::sleep(Duration::from_millis(500)).await;
                continue;
            }
        };
        while tasks.try_join_next().is_some() {}
        open.retain(|(_, task)| !task.is_finished());
        let same_source = |(source, _): &(IpAddr, _)| *source == from.ip();
        let victim = if open.iter().filter(|it| same_source(it)).count() >= MOST_FROM_ONE_SOURCE {
            open.iter().position(same_source)
        } else {
            (open.len() >= MOST_HANDSHAKES).then_some(0)
        };
        if let Some((_, task)) = victim.and_then(|at| open.remove(at)) {
            task.abort();
            evicted.inc();
        }
        let (tls, events) = (tls.borrow().clone(), events.clone());
        let handshake = async move {
            let event = match tls.accept(socket, from).await {
                Ok(established) => Event::Established(Box::new(established)),
                Err(failure) => Event::TurnedAway(failure),
            };
            _ = events.send(event).await;
        };
        open.push_back((from.ip(), tasks.spawn(handshake)));
    }
}
