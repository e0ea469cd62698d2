//! What two members tell each other first, and the domains on which they then agree.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fmt::{self, Write};

use foldhash::fast::FixedState;

use super::link::{self, VERSION};
use super::local::Local;
use crate::config::Domain;
use crate::members::DomainKey;
use crate::node::NodeName;
use crate::secret::Secret;
use crate::sip::{Message, Name, Params, text};

const CONTENT_TYPE: &str = "application/vnd.tandem.roles";

/// Disagreements that are spelt out.
const MOST_NAMED: usize = 8;

pub type Agreed = HashSet<String, FixedState>;

pub struct Greeting {
    pub boot: u64,
    domains: BTreeMap<String, (Roles, Secret)>,
}

/// The names stay text, since a peer may name members that this node has never heard of.
#[derive(PartialEq, Eq)]
struct Roles {
    primary: BTreeSet<String>,
    backups: BTreeSet<String>,
}

impl Roles {
    fn of(domain: &Domain, node: NodeName) -> Self {
        let names = |names: &[NodeName]| names.iter().map(NodeName::to_string).collect();
        let primary = if domain.primary.is_empty() { &[node][..] } else { &domain.primary };
        Self { primary: names(primary), backups: names(&domain.backups) }
    }

    fn role_of(&self, node: NodeName) -> (bool, bool) {
        (self.primary.contains(node.as_str()), self.backups.contains(node.as_str()))
    }
}

impl fmt::Display for Roles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let join = |names: &BTreeSet<String>| Vec::from_iter(names.iter().map(|n| &**n)).join("+");
        write!(f, "primary={};backups={}", join(&self.primary), join(&self.backups))
    }
}

/// The headers of this node's greeting to `peer`.
pub fn headers(local: &Local, peer: NodeName) -> [(&'static str, String); 2] {
    let Local { name, boot, .. } = local;
    let hello = format!("{name};to={peer};boot={boot:x};versions={VERSION}");
    [("Tandem-Hello", hello), ("Content-Type", CONTENT_TYPE.into())]
}

/// A line for each domain that names both ends. The peer learns nothing of the others.
pub fn body(local: &Local, peer: NodeName) -> Vec<u8> {
    let mut body = String::new();
    for domain in local.settings.shared_with(peer) {
        let key =
            hex::encode(DomainKey::new(&local.secret, &local.settings, domain).secret.expose());
        _ = write!(body, "{};{};route-key={key}\r\n", domain.name, Roles::of(domain, local.name));
    }
    body.into()
}

impl Greeting {
    pub fn is_in(message: &Message) -> bool {
        message.named("Tandem-Hello").next().is_some()
    }

    /// The error is worded to be understood at both ends.
    pub fn read(message: &Message, node: NodeName, peer: NodeName) -> Result<Self, String> {
        let malformed = || format!("the greeting from {peer} to {node} is malformed");
        let (from, hello) = link::header(message, "Tandem-Hello").ok_or_else(malformed)?;
        let field = |name| hello.get(name).filter(|value| is_name(value)).ok_or_else(malformed);
        let (to, versions) = (field("to")?, field("versions")?);
        let show = |text: &[u8]| text[..text.len().min(63)].escape_ascii().to_string();
        if !versions.split(|&byte| byte == b'+').any(|version| version == VERSION.as_bytes()) {
            let theirs = show(versions);
            return Err(format!(
                "{peer} speaks protocol version {theirs} and {node} speaks {VERSION}; upgrade one"
            ));
        }
        if (from, to) != (peer.as_str().as_bytes(), node.as_str().as_bytes()) {
            return Err(format!(
                "{node} expected a greeting from {peer}, but it is from {} to {}; \
                 a peer's name must be the one on its card",
                show(from),
                show(to)
            ));
        }
        let lines = message.body().split(|&byte| byte == b'\n').map(text::trim);
        let domains: Option<_> = lines.filter(|line| !line.is_empty()).map(read_domain).collect();
        let typed = message.get(Name::ContentType) == Some(CONTENT_TYPE.as_bytes());
        Ok(Self {
            boot: text::hex_number(field("boot")?).ok_or_else(malformed)?,
            domains: domains.filter(|_| typed).ok_or_else(malformed)?,
        })
    }

    /// Learns the keys of the domains on which the two agree, and describes any disagreement.
    ///
    /// Two members need only agree on their own roles. Otherwise adding a third would stop
    /// replication between them until both operators had reloaded.
    pub fn agree(&self, local: &mut Local, peer: NodeName) -> (Agreed, Option<String>) {
        let (node, mut agreed, mut faults) = (local.name, Agreed::default(), Vec::new());
        let mut unmatched: BTreeSet<&String> = self.domains.keys().collect();
        for domain in local.settings.shared_with(peer) {
            let (name, ours) = (&domain.name, Roles::of(domain, node));
            unmatched.remove(name);
            let Some((theirs, key)) = self.domains.get(name) else {
                faults.push(format!(
                    "{name} is not replicated: {peer} does not share it with {node}"
                ));
                continue;
            };
            let workable = [node, peer].iter().all(|&end| ours.role_of(end) == theirs.role_of(end));
            if workable {
                local.keys.learn(peer, name, key);
                agreed.insert(name.clone());
            }
            if ours != *theirs {
                let effect = if workable { "has different members" } else { "is not replicated" };
                faults.push(format!("{name} {effect}: {node} has {ours} and {peer} has {theirs}"));
            }
        }
        for name in unmatched {
            faults.push(format!("{name} is not replicated: {node} does not share it with {peer}"));
        }
        if agreed.is_empty() && faults.is_empty() {
            faults.push(format!("no domain names both {node} and {peer} as primary or backup"));
        }
        if faults.len() > MOST_NAMED {
            let more = faults.split_off(MOST_NAMED).len();
            faults.push(format!("{more} more domains differ"));
        }
        (agreed, (!faults.is_empty()).then(|| faults.join(". ")))
    }
}

fn read_domain(line: &[u8]) -> Option<(String, (Roles, Secret))> {
    let (name, params) = line.split_at(memchr::memchr(b';', line)?);
    let params = Params::parse(params)?;
    let word = |text: &[u8]| str::from_utf8(text).ok().filter(|_| is_name(text)).map(str::to_owned);
    let names = |role| -> Option<BTreeSet<String>> {
        let names = params.get(role)?.split(|&byte| byte == b'+');
        names.filter(|name| !name.is_empty()).map(word).collect()
    };
    let mut key = [0; 32];
    hex::decode_to_slice(params.get("route-key")?, &mut key).ok()?;
    let roles = Roles { primary: names("primary")?, backups: names("backups")? };
    Some((word(name)?, (roles, Secret::new(key))))
}

/// Safe to show to an operator.
fn is_name(text: &[u8]) -> bool {
    text.len() <= 255 && text.iter().all(u8::is_ascii_graphic)
}
