//! Compares the published records with a zone, by where they lead a phone.
//!
//! Names, weights and the numbers themselves are the operator's to choose.

use std::net::IpAddr;

use anyhow::{Context, Result};
use hickory_resolver::TokioResolver;
use hickory_resolver::proto::rr::rdata::{NAPTR, SRV};
use hickory_resolver::proto::rr::{Name, RData, RecordType};

use super::zone::{Role, Server, Zone, kinds};
use crate::net::DnsService;

struct Published {
    record: SRV,
    addresses: Vec<IpAddr>,
}

/// A line for each. A question that gets no answer is an error, and not a missing record.
pub async fn differences(zone: &Zone, client: &TokioResolver) -> Result<Vec<String>> {
    let mut found = Vec::new();
    let domain = format!("{}.", zone.domain);
    let pointers = ask(client, &domain, RecordType::NAPTR).await?;
    let pointers = pointers.into_iter().filter_map(|record| match record {
        RData::NAPTR(record) => Some(record),
        _ => None,
    });
    let pointers: Vec<NAPTR> = pointers.collect();
    for kind @ (transport, _, prefix) in kinds() {
        let name = format!("{prefix}.{domain}");
        let servers: Vec<&Server> = zone.servers(transport).collect();
        let fault = pointer_fault(&pointers, kind, &name, !servers.is_empty());
        found.extend(fault.map(|fault| format!("{domain} {fault}")));
        let faults = server_faults(&servers, &published(client, &name).await?);
        found.extend(faults.into_iter().map(|fault| format!("{name} {fault}")));
    }
    Ok(found)
}

fn pointer_fault(
    pointers: &[NAPTR],
    kind: DnsService,
    name: &str,
    offered: bool,
) -> Option<String> {
    let (transport, service, _) = kind;
    let mut ours =
        pointers.iter().filter(|it| it.services.eq_ignore_ascii_case(service.as_bytes()));
    let is_right = |it: &NAPTR| {
        it.flags.eq_ignore_ascii_case(b"s") && it.regexp.is_empty() && is(&it.replacement, name)
    };
    match (offered, ours.clone().next()) {
        (false, None) => None,
        (true, None) => Some(format!("has no NAPTR record for {service}")),
        (false, Some(_)) => {
            Some(format!("has a NAPTR record for {service}, but no {} listener", transport.name()))
        }
        (true, Some(_)) => (!ours.all(is_right))
            .then(|| format!("has a NAPTR record for {service} that does not lead to {name}")),
    }
}

fn server_faults(servers: &[&Server], published: &[Published]) -> Vec<String> {
    let mut faults = Vec::new();
    for server in servers.iter().filter(|server| !published.iter().any(|it| it.leads_to(server))) {
        faults.push(format!("has no SRV record for {} at {}", server.member, server.service));
    }
    let mut ranked: Vec<(Role, &SRV)> = Vec::new();
    for it @ Published { record, addresses } in published {
        let (target, port) = (record.target.to_ascii(), record.port);
        let role = servers.iter().filter(|server| it.leads_to(server)).map(|it| it.role).min();
        match role {
            _ if addresses.is_empty() => {
                faults.push(format!("lists {target}, which has no address"))
            }
            None => faults.push(format!("lists {target} port {port}, which is no member's")),
            Some(role) => ranked.push((role, record)),
        }
    }
    for (role, record) in &ranked {
        let overtaken =
            |(its_role, its): &&(Role, &SRV)| its_role < role && its.priority >= record.priority;
        if let Some((_, first)) = ranked.iter().find(overtaken) {
            let (first, second) = (first.target.to_ascii(), record.target.to_ascii());
            faults.push(format!("must give {first} a lower priority number than {second}"));
        }
    }
    faults
}

impl Published {
    fn leads_to(&self, Server { service, .. }: &Server) -> bool {
        self.record.port == service.port
            && match service.ip() {
                Some(ip) => self.addresses.contains(&ip),
                None => is(&self.record.target, &service.host),
            }
    }
}

fn is(name: &Name, text: &str) -> bool {
    name.to_ascii().trim_end_matches('.').eq_ignore_ascii_case(text.trim_end_matches('.'))
}

async fn published(client: &TokioResolver, name: &str) -> Result<Vec<Published>> {
    let mut found = Vec::new();
    for record in ask(client, name, RecordType::SRV).await? {
        // A target of "." says that the service is not offered (RFC 2782).
        let RData::SRV(record) = record else { continue };
        if record.target.is_root() {
            continue;
        }
        let mut addresses = Vec::new();
        for family in [RecordType::A, RecordType::AAAA] {
            let answers = ask(client, &record.target.to_ascii(), family).await?;
            addresses.extend(answers.iter().filter_map(RData::ip_addr));
        }
        found.push(Published { record, addresses });
    }
    found.sort_by_cached_key(|it| (it.record.priority, it.record.target.to_ascii()));
    Ok(found)
}

async fn ask(client: &TokioResolver, name: &str, kind: RecordType) -> Result<Vec<RData>> {
    let failed = || format!("cannot look up the {kind} records of {name}");
    match client.lookup(Name::from_ascii(name).with_context(failed)?, kind).await {
        Ok(found) => Ok(found.answers().iter().map(|record| record.data.clone()).collect()),
        Err(error) if error.is_no_records_found() => Ok(Vec::new()),
        Err(error) => Err(error).with_context(failed),
    }
}
