//! Where phones reach a member: the entries of `[[peer]] sip`.

use std::fmt;
use std::net::IpAddr;

use serde::Deserialize;

use crate::config::{HostPort, Listener, SipSettings};
use crate::net::Transport;
use crate::sip::Host;

/// The transports that phones look for in DNS, best first (RFC 3263 section 4.1).
const LOCATED: [Transport; 3] = [Transport::Tls, Transport::Tcp, Transport::Udp];

/// `udp://sip.example.org:5060`, with `?anycast` if the members share the address.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Service {
    pub transport: Transport,
    /// In lower case; IPv6 in brackets.
    pub host: String,
    pub port: u16,
    pub anycast: bool,
}

impl Service {
    pub fn ip(&self) -> Option<IpAddr> {
        Host::parse(self.host.as_bytes())?.ip()
    }

    /// `None` for a listener that does not know its own address, and for WebSocket.
    fn of(listener: &Listener, shared: Option<&HostPort>) -> Option<Self> {
        let Listener { transport, address, anycast, .. } = *listener;
        let same_family = |public: &&HostPort| {
            let ip = Host::parse(public.host.as_bytes()).and_then(|host| host.ip());
            ip.is_none_or(|ip| ip.is_ipv4() == address.is_ipv4())
        };
        let shared = shared.filter(|_| !anycast).filter(same_family);
        let (host, port) = match listener.advertise.as_ref().or(shared) {
            Some(public) => (public.host.clone(), public.port.unwrap_or(address.port())),
            None if address.ip().is_unspecified() => return None,
            None => (Host::Ip(address.ip()).to_string(), address.port()),
        };
        LOCATED.contains(&transport).then_some(Self { transport, host, port, anycast })
    }
}

impl SipSettings {
    /// This node's own. Loopback counts only where there is nothing else.
    pub fn services(&self) -> Vec<Service> {
        let is_local = |listener: &Listener| {
            listener.address.ip().is_loopback() && listener.advertise.is_none()
        };
        let only_local = self.listen.iter().all(is_local);
        let public = self.listen.iter().filter(|listener| only_local || !is_local(listener));
        let mut services = Vec::new();
        for service in public.filter_map(|it| Service::of(it, self.advertise.as_ref())) {
            if !services.contains(&service) {
                services.push(service);
            }
        }
        services
    }
}

impl TryFrom<String> for Service {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let read = || {
            let (scheme, rest) = text.split_once("://")?;
            let transport =
                Transport::parse(scheme.as_bytes()).filter(|it| LOCATED.contains(it))?;
            let shared = rest.strip_suffix("?anycast");
            let HostPort { host, port } = shared.unwrap_or(rest).to_owned().try_into().ok()?;
            let port = port.unwrap_or(transport.default_port());
            Some(Self { transport, host, port, anycast: shared.is_some() })
        };
        read().ok_or_else(|| {
            format!(
                "{text:?} is not a udp, tcp or tls address; write it like \"udp://sip.example.org:5060\""
            )
        })
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let option = if self.anycast { "?anycast" } else { "" };
        write!(f, "{}://{}:{}{option}", self.transport.name(), self.host, self.port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Settings;

    #[test]
    fn a_node_offers_what_phones_can_dial() {
        let cases = [
            ("listen = ['udp://127.0.0.1', 'ws://127.0.0.1:80']", "udp://127.0.0.1:5060"),
            ("listen = ['udp://127.0.0.1', 'tls://[2001:db8::1]']", "tls://[2001:db8::1]:5061"),
            ("listen = ['udp://0.0.0.0']", ""),
            ("listen = ['udp://0.0.0.0', 'udp://[::]']\nadvertise = 'A.test'", "udp://a.test:5060"),
            ("listen = ['udp://[::]']\nadvertise = '192.0.2.1'", ""),
            (
                "listen = ['udp://192.0.2.9?anycast', 'tcp://10.0.0.1']\nadvertise = 'a.test:80'",
                "udp://192.0.2.9:5060?anycast tcp://a.test:80",
            ),
        ];
        for (text, expected) in cases {
            let services = Settings::of(&format!("[sip]\n{text}")).sip.services();
            let texts: Vec<String> = services.iter().map(Service::to_string).collect();
            assert_eq!(texts.join(" "), expected, "{text}");
            let read_back: Result<Vec<_>, _> = texts.into_iter().map(Service::try_from).collect();
            assert_eq!(read_back, Ok(services));
        }
    }

    #[test]
    fn other_text_is_refused() {
        for text in ["a.test", "ws://a.test", "udp://", "udp://a.test?x", "udp://a.test\nb"] {
            assert!(Service::try_from(text.to_owned()).is_err(), "{text}");
        }
    }
}
