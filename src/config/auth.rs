//! `[auth]` and `[guard]`.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::Deserialize;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AuthSettings {
    pub nonce_lifetime: u32,
}

impl Default for AuthSettings {
    fn default() -> Self {
        Self { nonce_lifetime: 300 }
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct GuardSettings {
    /// Never rate-limited or banned. Grants no other trust.
    pub exempt: Networks,
    /// Loopback and private networks that anyone's request may be sent to.
    pub allow_private: Networks,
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
