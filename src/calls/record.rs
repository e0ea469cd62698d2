//! A call as it is stored and shown.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize, Serializer};

use super::{Moment, Place};
use crate::sip::text;

/// Its texts are UTF-8 without control characters.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub id: RecordId,
    pub node: Arc<str>,
    pub call_id: Arc<str>,
    pub started: Moment,
    pub answered: Option<Moment>,
    pub ended: Option<Moment>,
    pub duration_ms: Option<u64>,
    pub caller: Arc<str>,
    pub caller_name: Option<Arc<str>>,
    pub callee: Arc<str>,
    pub callee_name: Option<Arc<str>>,
    pub uri: Option<Arc<str>>,
    pub account: Option<Arc<str>>,
    pub trunk: Option<Arc<str>>,
    pub source: Option<Arc<str>>,
    pub status: Option<u16>,
    pub reason: Option<Arc<str>>,
    pub result: Outcome,
    /// `None` while the call goes on.
    pub ended_by: Option<Side>,
    pub connectivity: Connectivity,
}

impl Record {
    pub fn duration(answered: Option<Moment>, ended: Option<Moment>) -> Option<u64> {
        Some(ended?.millis().saturating_sub(answered?.millis()))
    }

    pub fn place(&self) -> Place {
        Place { started: self.started, id: self.id }
    }
}

/// The same each time that one record is written, so a reader can drop a second copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct RecordId(pub u64);

impl RecordId {
    pub fn digits(self) -> [u8; 16] {
        std::array::from_fn(|at| b"0123456789abcdef"[(self.0 >> (60 - 4 * at)) as usize & 15])
    }

    pub fn parse(digits: &str) -> Option<Self> {
        text::hex_number(digits.as_bytes()).map(Self)
    }
}

impl TryFrom<String> for RecordId {
    type Error = &'static str;

    fn try_from(digits: String) -> Result<Self, Self::Error> {
        Self::parse(&digits).ok_or("a record's id is 16 hexadecimal digits")
    }
}

impl fmt::Display for RecordId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(str::from_utf8(&self.digits()).unwrap_or_default())
    }
}

impl Serialize for RecordId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(str::from_utf8(&self.digits()).unwrap_or_default())
    }
}

/// An enum whose every value is one fixed word, in JSON, CSV and the store alike.
macro_rules! words {
    ($(#[$about:meta])* $name:ident { $($variant:ident $word:literal,)* }) => {
        $(#[$about])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum $name {
            $(#[serde(rename = $word)] $variant,)*
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn word(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)*
                }
            }

            pub fn parse(word: &str) -> Option<Self> {
                Self::ALL.iter().copied().find(|known| known.word() == word)
            }
        }
    };
}

words! {
    Outcome {
        Answered "answered",
        Busy "busy",
        Declined "declined",
        Cancelled "cancelled",
        Unanswered "unanswered",
        Redirected "redirected",
        Failed "failed",
    }
}

words! {
    /// Who ended a call.
    Side {
        Caller "caller",
        Callee "callee",
        Server "server",
        Unknown "unknown",
    }
}

words! {
    /// Whether media could pass, as far as the signalling proves it.
    Connectivity {
        Connected "connected",
        NotConnected "not connected",
        Unknown "unknown",
    }
}
