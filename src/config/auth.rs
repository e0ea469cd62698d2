//! `[auth]` and `[guard]`.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::Deserialize;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AuthSettings {
    pub nonce_lifetime: u32,
    /// How many complete pairs a backup is given for each user. Like the two keys below, it is
    /// read at the primary.
    pub pair_pool: u32,
    /// A backup asks for more when fewer unused pairs than this are left.
    pub pair_threshold: u32,
    /// How long a complete pair is good after its first use.
    pub pair_lifetime: u32,
    /// The most users that this node takes from a primary, for each domain that it backs up.
    pub backup_max_users: u32,
}

impl Default for AuthSettings {
    fn default() -> Self {
        Self {
            nonce_lifetime: 300,
            pair_pool: 8,
            pair_threshold: 6,
            pair_lifetime: 3600,
            backup_max_users: 2_000_000,
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct GuardSettings {
    /// Never rate-limited or banned. Grants no other trust.
    pub exempt: Networks,
    /// Loopback and private networks that anyone's request may be sent to.
    pub allow_private: Networks,
    /// So many wrong answers for one login ban that login at their source.
    pub ban_after_failures: u32,
    /// Wrong answers for so many different logins ban their source.
    pub ban_after_logins: u32,
    /// How long a ban lasts, and how long failures are remembered.
    pub ban_time: u32,
}

impl Default for GuardSettings {
    fn default() -> Self {
        Self {
            exempt: Networks::default(),
            allow_private: Networks::default(),
            ban_after_failures: 10,
            ban_after_logins: 20,
            ban_time: 300,
        }
    }
}

/// A list of addresses and CIDR ranges.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub struct Networks(Vec<IpNet>);

impl Networks {
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address))
    }
}

impl TryFrom<Vec<String>> for Networks {
    type Error = String;

    fn try_from(texts: Vec<String>) -> Result<Self, String> {
        let parse = |text: &String| {
            text.parse()
                .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
                .map_err(|_| format!("{text:?} is not a network; write it like \"192.0.2.0/24\""))
        };
        texts.iter().map(parse).collect::<Result<_, _>>().map(Self)
    }
}
