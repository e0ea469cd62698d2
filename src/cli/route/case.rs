//! The file of cases.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Result, anyhow, ensure};
use serde::Deserialize;

use crate::config::Listener;
use crate::net::Transport;
use crate::text_file;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cases {
    #[serde(default, rename = "user")]
    pub users: Vec<User>,
    #[serde(default, rename = "case")]
    pub cases: Vec<Case>,
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct User {
    pub name: String,
    #[serde(default)]
    pub aliases: Vec<String>,
    /// Contact values, each registered from the address in it.
    #[serde(default)]
    pub contacts: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Case {
    pub name: String,
    /// The whole request, in place of the keys from `method` to `body`.
    pub message: Option<String>,
    pub method: Option<String>,
    pub uri: Option<String>,
    pub from: Option<String>,
    pub to: Option<String>,
    pub headers: BTreeMap<String, String>,
    pub body: String,
    pub source: Option<Endpoint>,
    /// The names in the sender's verified certificate.
    pub certificate: Vec<String>,
    pub authenticated: bool,
    /// For each request that is sent on, in turn; 0 is silence.
    pub answers: Vec<u16>,
    /// After a 2xx the caller sends ACK and BYE, and both must get through.
    pub hang_up: bool,
    pub expect: Expected,
}

#[derive(Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Expected {
    pub status: Option<u16>,
    pub reply_headers: BTreeMap<String, Presence>,
    /// The Request-URI of each request that is sent on.
    pub sent: Option<Vec<String>>,
    pub next_hops: Option<Vec<String>>,
    pub sent_headers: BTreeMap<String, Presence>,
}

#[derive(PartialEq, Deserialize)]
#[serde(untagged, expecting = "write the header's value in quotes, or true or false")]
pub enum Presence {
    Is(bool),
    With(String),
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Endpoint {
    pub transport: Transport,
    pub address: SocketAddr,
}

impl Cases {
    pub fn parse(file: &Path, text: &str) -> Result<Self> {
        let mut cases: Self = toml::from_str(text).map_err(|error| {
            let line = text_file::line_at(text, error.span().map_or(0, |span| span.start));
            anyhow!("{}:{line}: {}", file.display(), error.message().replace('\n', ", "))
        })?;
        ensure!(!cases.cases.is_empty(), "{} has no [[case]]; add one", file.display());
        for (number, case) in (1..).zip(&mut cases.cases) {
            if case.name.is_empty() {
                case.name = format!("case {number}");
            }
            let checks = case.expect != Expected::default() || case.hang_up;
            ensure!(
                checks,
                "{}: {} expects nothing; add expect.status or expect.sent",
                file.display(),
                case.name
            );
        }
        Ok(cases)
    }
}

impl FromStr for User {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, contact) =
            text.split_once('=').ok_or("write it like bob=sip:bob@198.51.100.9")?;
        Ok(Self { name: name.into(), aliases: Vec::new(), contacts: vec![contact.into()] })
    }
}

impl FromStr for Endpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let full = if text.contains("://") { text.to_owned() } else { format!("udp://{text}") };
        let Listener { transport, address, .. } = full
            .parse()
            .map_err(|_| "write a source like 203.0.113.7 or tcp://203.0.113.7:5060")?;
        Ok(Self { transport, address })
    }
}

impl TryFrom<String> for Endpoint {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}
