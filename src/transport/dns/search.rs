//! One search: NAPTR, then SRV, then addresses (RFC 3263 section 4).

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hickory_resolver::TokioResolver;
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use tokio::time::{Instant, timeout_at};

use super::Resolver;
use crate::config::Listener;
use crate::net::{DNS_SERVICES, Destination, Lookup, Transport};
use crate::transport::rendezvous::lot;

/// A zone can list any number of records. Only the best of them are followed.
const MOST_SERVICES: usize = 4;
const MOST_TARGETS: usize = 12;
const MOST_ADDRESSES: usize = 4;
const MOST_DESTINATIONS: usize = 16;
/// Once one of several questions has an answer, the others get only this long, so that a backup
/// whose zone is silent does not hold up every call to the primary.
const STRAGGLERS: Duration = Duration::from_millis(300);

struct Target {
    transport: Transport,
    host: Name,
    port: u16,
}

pub struct Search<'a> {
    client: &'a TokioResolver,
    listeners: &'a [Listener],
    lookup: &'a Lookup,
    start: Instant,
    timeout: Duration,
    failed: AtomicBool,
}

impl<'a> Search<'a> {
    pub fn new(resolver: &'a Resolver, listeners: &'a [Listener], lookup: &'a Lookup) -> Self {
        let (client, timeout, start) = (&resolver.client, resolver.timeout, Instant::now());
        Self { client, listeners, lookup, start, timeout, failed: AtomicBool::new(false) }
    }

    /// Whether some question got an error or no answer, rather than "no such record".
    pub fn met_failure(&self) -> bool {
        self.failed.load(Ordering::Relaxed)
    }

    pub async fn run(&self) -> Vec<Destination> {
        let (lookup, usable) = (self.lookup, self.transports());
        let (Ok(mut host), Some(&fallback)) = (Name::from_ascii(&*lookup.host), usable.first())
        else {
            return Vec::new();
        };
        // Only a bare host name is completed from the system's search list.
        host.set_fqdn(lookup.host.contains('.'));
        let mut targets = match lookup.port {
            Some(_) => None,
            None => self.targets(&host, &usable, lookup.transport.is_none()).await,
        };
        let port = lookup.port.unwrap_or(fallback.default_port());
        let targets =
            targets.get_or_insert_with(|| vec![Target { transport: fallback, host, port }]);
        let questions = targets.iter().flat_map(|target| {
            [RecordType::A, RecordType::AAAA].map(|family| self.addresses(target, family))
        });
        let mut found = Vec::new();
        for destination in gather(questions).await {
            if found.len() < MOST_DESTINATIONS && !found.contains(&destination) {
                found.push(destination);
            }
        }
        found
    }

    fn transports(&self) -> Vec<Transport> {
        let allowed = |transport: &Transport| match (self.lookup.secure, self.lookup.transport) {
            (true, None | Some(Transport::Tcp | Transport::Tls)) => *transport == Transport::Tls,
            (true, Some(_)) => false,
            (false, wanted) => wanted.is_none_or(|wanted| wanted == *transport),
        };
        let listened = |transport: &Transport| {
            self.listeners.iter().any(|listener| listener.transport == *transport)
        };
        DNS_SERVICES.iter().map(|service| service.0).filter(allowed).filter(listened).collect()
    }

    /// The servers that SRV records name; `None` if there are no such records.
    async fn targets(&self, host: &Name, usable: &[Transport], naptr: bool) -> Option<Vec<Target>> {
        let mut services = if naptr { self.naptr(host, usable).await } else { Vec::new() };
        if services.is_empty() {
            let known = DNS_SERVICES.iter().filter(|service| usable.contains(&service.0));
            services.extend(known.filter_map(|&(transport, _, prefix)| {
                Some((transport, Name::from_ascii(prefix).ok()?.append_domain(host).ok()?))
            }));
        }
        let mut targets = gather(services.iter().map(|service| self.srv(service))).await;
        if targets.is_empty() {
            return None;
        }
        // A target of "." says that the service is not offered (RFC 2782).
        targets.retain(|target| !target.host.is_root() && target.port != 0);
        targets.truncate(MOST_TARGETS);
        Some(targets)
    }

    async fn naptr(&self, host: &Name, usable: &[Transport]) -> Vec<(Transport, Name)> {
        let records = self.ask(host, RecordType::NAPTR, self.timeout / 2).await;
        let usable = |record| {
            let RData::NAPTR(record) = record else { return None };
            let is_named = |name: &str| record.services.eq_ignore_ascii_case(name.as_bytes());
            let (transport, ..) = DNS_SERVICES.into_iter().find(|service| is_named(service.1))?;
            let leads_to_srv =
                record.flags.eq_ignore_ascii_case(b"s") && !record.replacement.is_root();
            (leads_to_srv && usable.contains(&transport))
                .then_some(((record.order, record.preference), (transport, record.replacement)))
        };
        let mut services: Vec<_> = records.into_iter().filter_map(usable).collect();
        services.sort();
        services.into_iter().take(MOST_SERVICES).map(|(_, service)| service).collect()
    }

    async fn srv(&self, (transport, name): &(Transport, Name)) -> Vec<Target> {
        let records = self.ask(name, RecordType::SRV, self.timeout * 3 / 4).await;
        let records = records.into_iter().filter_map(|record| match record {
            RData::SRV(record) => Some(record),
            _ => None,
        });
        let target = |srv: SRV| Target { transport: *transport, host: srv.target, port: srv.port };
        order(records.collect(), self.lookup.affinity).into_iter().map(target).collect()
    }

    async fn addresses(&self, target: &Target, family: RecordType) -> Vec<Destination> {
        let Target { transport, port, .. } = *target;
        let can_send = |ipv4: bool| {
            let mut listeners = self.listeners.iter();
            listeners.any(|own| own.transport == transport && own.address.is_ipv4() == ipv4)
        };
        if !can_send(family == RecordType::A) {
            return Vec::new();
        }
        let records = self.ask(&target.host, family, self.timeout).await;
        let addresses = records.iter().filter_map(RData::ip_addr).map(|ip| ip.to_canonical());
        let mut addresses: Vec<_> = addresses.filter(|ip| can_send(ip.is_ipv4())).collect();
        // Resolvers rotate their answers. This spreads calls too, but keeps each one in place.
        addresses
            .sort_by_cached_key(|ip| lot(&self.lookup.affinity.to_le_bytes(), &ip.to_string()));
        let destination =
            |ip: IpAddr| Destination { transport, address: SocketAddr::new(ip, port) };
        addresses.into_iter().take(MOST_ADDRESSES).map(destination).collect()
    }

    /// Each step must end `within` so long of the start, which leaves time for the next: some
    /// resolvers never answer for a type that they do not know.
    async fn ask(&self, name: &Name, kind: RecordType, within: Duration) -> Vec<RData> {
        match timeout_at(self.start + within, self.client.lookup(name.clone(), kind)).await {
            Ok(Ok(found)) => return found.answers().iter().map(|one| one.data.clone()).collect(),
            Ok(Err(error)) if error.is_no_records_found() => {}
            _ => self.failed.store(true, Ordering::Relaxed),
        }
        Vec::new()
    }
}

/// Asks everything at once, and joins the answers in the order of the questions.
async fn gather<T>(questions: impl Iterator<Item = impl Future<Output = Vec<T>>>) -> Vec<T> {
    let mut open = FuturesUnordered::new();
    for (index, question) in questions.enumerate() {
        open.push(async move { (index, question.await) });
    }
    let (mut answers, mut deadline) = (Vec::new(), None);
    loop {
        let next = match deadline {
            Some(deadline) => timeout_at(deadline, open.next()).await.ok().flatten(),
            None => open.next().await,
        };
        let Some((index, answer)) = next else { break };
        if !answer.is_empty() {
            deadline.get_or_insert_with(|| Instant::now() + STRAGGLERS);
        }
        answers.push((index, answer));
    }
    answers.sort_by_key(|(index, _)| *index);
    answers.into_iter().flat_map(|(_, answer)| answer).collect()
}

/// By priority, and within one by a draw in proportion to weight (RFC 2782). A weight of 0 has a
/// very small chance against others, and an equal one against its like.
fn order(mut records: Vec<SRV>, affinity: u64) -> Vec<SRV> {
    records.sort_by_cached_key(|record| {
        let server = format!("{}:{}", record.target.to_lowercase(), record.port);
        let uniform = lot(&affinity.to_le_bytes(), &server) as f64 / u64::MAX as f64;
        // Of exponential times, each is the shortest in proportion to its rate.
        let time = uniform.ln().abs() / f64::from(record.weight).max(0.001);
        (record.priority, time.to_bits())
    });
    records.truncate(MOST_TARGETS);
    records
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn priority_decides_and_weight_shares() {
        let records = [(20, 900, 1), (10, 30, 2), (10, 10, 3), (30, 0, 4), (30, 0, 5), (10, 0, 6)];
        let records =
            records.map(|(rank, weight, port)| SRV::new(rank, weight, port, Name::root()));
        let draws: Vec<Vec<u16>> = (0..2000)
            .map(|call| order(records.to_vec(), call).iter().map(|srv| srv.port).collect())
            .collect();
        let times = |place: usize, port| draws.iter().filter(|draw| draw[place] == port).count();
        assert!((1420..1580).contains(&times(0, 2)), "three in four");
        assert!(times(2, 6) > 1990);
        assert_eq!(times(3, 1), 2000);
        assert!((900..1100).contains(&times(4, 4)), "one in two");
        let reversed = records.iter().rev().cloned().collect();
        assert_eq!(order(reversed, 7), order(records.to_vec(), 7));
    }
}
