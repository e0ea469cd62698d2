//! The headers of the NOTIFYs and their responses, apart from a user's entry and a set's terms.

use std::io::Write;
use std::time::Duration;

use crate::auth::fields::Fields;
use crate::auth::pairs::{Entry, Issuer, SetId, Terms};
use crate::auth::{BUCKETS, Span};
use crate::location::Aor;
use crate::sip::{Message, Reply, text};

pub const EVENT: &str = "pairs";
pub const OFFER: &str = "Pairs-Offer";
pub const SET: &str = "Pairs-Set";
pub const COVERAGE: &str = "Pairs-Coverage";
pub const ENTRY: &str = "User-Nonce-Responses";
pub const WANT: &str = "User-Responses";

/// A message takes no more users once it is this long. One user adds at most 600 KiB.
pub const BATCH_BYTES: usize = 128 * 1024;

/// The backup is being fed by another of the domain's primaries.
pub const STAND_BY: u16 = 486;
pub const NO_SUCH_SET: u16 = 481;

pub fn fields<'a>(message: &'a Message, name: &str) -> Option<Fields<'a>> {
    Fields::parse(message.named(name).next()?)
}

pub fn push_entry(headers: &mut Vec<u8>, issuer: &Issuer, user: &Aor) {
    _ = write!(headers, "{ENTRY}: ");
    issuer.entry(user, usize::MAX).write(&issuer.terms, headers);
    headers.extend_from_slice(b"\r\n");
}

/// `None` if any is malformed.
pub fn entries(message: &Message, domain: &str, terms: &Terms) -> Option<Vec<Entry>> {
    message.named(ENTRY).map(|value| Entry::parse(value, domain, terms)).collect()
}

pub fn no_such_set() -> Reply {
    Reply::because(NO_SUCH_SET, "No Such Set")
}

/// The value of `Pairs-Offer`.
pub struct Offer {
    pub terms: Terms,
    pub time_left: Duration,
    pub users: usize,
}

impl Offer {
    pub fn line(&self) -> Vec<u8> {
        let Self { terms, time_left, users } = self;
        format!("{OFFER}: {terms}, expires={}, users={users}\r\n", time_left.as_secs()).into()
    }

    pub fn parse(fields: &Fields<'_>) -> Option<Self> {
        Some(Self {
            terms: Terms::parse(fields)?,
            time_left: Duration::from_secs(fields.number("expires")?),
            users: fields.number("users")? as usize,
        })
    }
}

/// The value of `Pairs-Set` in a NOTIFY from the primary.
pub struct Delivery {
    pub set: SetId,
    pub users: usize,
    pub content: Content,
}

#[derive(Clone, Copy)]
pub enum Content {
    /// Users who have just changed, perhaps none.
    Changes,
    /// All the users of a span.
    Span(Span),
    /// The backup now has the whole set.
    Whole,
}

impl Delivery {
    pub fn line(&self) -> Vec<u8> {
        let content = match self.content {
            Content::Changes => String::new(),
            Content::Span(Span { first, last }) => {
                format!(", first={first:016x}, last={last:016x}")
            }
            Content::Whole => ", whole=true".into(),
        };
        format!("{SET}: set={}, users={}{content}\r\n", self.set, self.users).into()
    }

    pub fn parse(fields: &Fields<'_>) -> Option<Self> {
        let content = match (fields.text("first"), fields.text("whole")) {
            (None, None) => Content::Changes,
            (None, Some("true")) => Content::Whole,
            (Some(_), None) => {
                Content::Span(Span { first: fields.hex("first")?, last: fields.hex("last")? })
            }
            _ => return None,
        };
        Some(Self {
            set: SetId(fields.hex("set")?),
            users: fields.number("users")? as usize,
            content,
        })
    }
}

/// A line for each bucket whose digest is not zero.
pub fn write_digests(digests: &[u64]) -> Vec<u8> {
    let mut body = Vec::new();
    for (bucket, digest) in digests.iter().enumerate().filter(|(_, digest)| **digest != 0) {
        _ = write!(body, "{bucket} {digest:016x}\r\n");
    }
    body
}

pub fn read_digests(body: &[u8]) -> Option<Vec<u64>> {
    let mut digests = vec![0; BUCKETS];
    for line in str::from_utf8(body).ok()?.lines() {
        let (bucket, digest) = line.split_once(' ')?;
        *digests.get_mut(bucket.parse::<usize>().ok()?)? = text::hex_number(digest.as_bytes())?;
    }
    Some(digests)
}
