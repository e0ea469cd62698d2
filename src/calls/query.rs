//! Which calls are wanted.

use std::fmt;
use std::str::FromStr;

use serde::Deserialize;

use super::{Moment, Record, RecordId};
use crate::location::Aor;
use crate::sip::{Host, Scheme, Uri, text};

/// Where a record stands among the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Place {
    pub started: Moment,
    pub id: RecordId,
}

impl Place {
    /// Reads what `Display` wrote.
    pub fn parse(text: &str) -> Option<Self> {
        let (started, id) = text.split_once('_')?;
        Some(Self { started: started.parse().ok()?, id: RecordId::parse(id)? })
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}_{}", self.started, self.id)
    }
}

#[derive(Clone, Default, Deserialize, clap::Args)]
pub struct Query {
    /// Only the calls from or to this user: a name or number, or name@domain
    #[arg(long)]
    pub user: Option<Party>,
    /// Only the calls with this Call-ID
    #[arg(long)]
    pub call_id: Option<String>,
    /// Only the calls started at or after this, like 2030-01-31 or 2030-01-31T14:30 (UTC)
    #[arg(long, value_name = "TIME")]
    pub since: Option<Moment>,
    /// Only the calls started before this
    #[arg(long, value_name = "TIME")]
    pub until: Option<Moment>,
}

impl Query {
    pub fn admits(&self, record: &Record) -> bool {
        let parties = [Some(&record.caller), Some(&record.callee), record.account.as_ref()];
        let has = |user: &Party| parties.into_iter().flatten().any(|party| user.is(party));
        self.spans(record.started)
            && self.call_id.as_ref().is_none_or(|wanted| **wanted == *record.call_id)
            && self.user.as_ref().is_none_or(has)
    }

    pub(super) fn spans(&self, started: Moment) -> bool {
        self.since.is_none_or(|since| since <= started)
            && self.until.is_none_or(|until| started < until)
    }
}

/// A user as an operator names one: `name@host`, or a name or number at any host.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Party(String);

impl Party {
    /// In the form that records have.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    fn is(&self, address: &str) -> bool {
        address.strip_prefix(&self.0).is_some_and(|rest| rest.is_empty() || rest.starts_with('@'))
    }

    /// Also at an IP address, which phones often write in place of their domain.
    pub fn is_named_by(&self, uri: &Uri<'_>) -> bool {
        let at_any_host = |(name, _)| escaped(&uri.dialled()) == name;
        self.is(&address_of(uri))
            || uri.host.ip().is_some() && self.0.split_once('@').is_some_and(at_any_host)
    }
}

impl FromStr for Party {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let schemes = ["sip:", "sips:", "tel:"];
        let text = schemes.iter().find_map(|scheme| text.strip_prefix(scheme)).unwrap_or(text);
        let (user, host) = text.split_at(text.rfind('@').unwrap_or(text.len()));
        if user.is_empty() || host == "@" || host.contains(char::is_control) {
            return Err("write a user as a name or number, or as name@domain");
        }
        Ok(Self(escaped(&text::unescape(user.as_bytes())) + &host.to_ascii_lowercase()))
    }
}

impl TryFrom<String> for Party {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

/// `user@host` as an [`Aor`] spells it. A `tel:` URI gives its number, and any other stays whole.
pub(super) fn address_of(uri: &Uri<'_>) -> String {
    let mut address = match uri.user {
        _ if uri.scheme == Scheme::Other => return String::from_utf8_lossy(uri.raw).into_owned(),
        Some(_) => escaped(&uri.dialled()),
        None => String::new(),
    };
    if uri.is_sip() {
        address.extend(uri.user.map(|_| '@'));
        let host = address.len();
        match uri.host {
            Host::Name(name) => address.push_str(name),
            Host::Ip(_) => address.push_str(&uri.host.to_string()),
        }
        address[host..].make_ascii_lowercase();
    }
    address
}

fn escaped(user: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"%@".contains(byte);
    let mut text = String::with_capacity(user.len() + 48);
    match str::from_utf8(user) {
        Ok(plain) if user.iter().all(is_plain) => text.push_str(plain),
        _ => text.push_str(Aor::new(user, "").user()),
    }
    text
}
