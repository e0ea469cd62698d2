//! A call as it is held in memory: cheap to make, and turned into a [`Record`] only when asked.

use std::borrow::Cow;
use std::net::SocketAddr;
use std::sync::Arc;

use bstr::ByteSlice;
use serde::{Deserialize, Serialize, Serializer};

use super::query::address_of;
use super::{Connectivity, Moment, Outcome, Place, Record, RecordId, Side};
use crate::proxy::{CallId, Decided, Ended};
use crate::secret::stable_hash;
use crate::sip::{Address, Host, Name, Uri, text};

/// A longer text is cut, so that a stranger cannot make a record large.
const LONGEST_TEXT: usize = 256;
const TEXTS: usize = 8;

/// Stands for a Call-ID and the caller's tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct CallKey(u64);

impl CallKey {
    pub fn of(call: CallId<'_>) -> Self {
        Self(stable_hash(&[call.call_id, call.caller_tag]))
    }
}

/// Stands for the callee's tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Fork(u64);

impl Fork {
    pub fn of(callee_tag: &[u8]) -> Self {
        Self(stable_hash(&[callee_tag]))
    }
}

/// What a demanded extension lets us conclude.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Media {
    Unknown,
    AwaitingAck,
    Connected,
    NotConnected,
}

/// The spool holds this as JSON, so the names of its fields must last.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Call {
    pub id: RecordId,
    pub key: CallKey,
    pub fork: Fork,
    pub started: Moment,
    pub answered: Option<Moment>,
    pub ended: Option<Moment>,
    pub ended_by: Option<Side>,
    pub result: Outcome,
    pub media: Media,
    status: Option<u16>,
    source: Option<SocketAddr>,
    texts: Texts,
}

impl Call {
    pub fn decided(key: CallKey, at: Moment, decided: &Decided<'_>) -> Self {
        let Decided { invite, status, cancelled, .. } = *decided;
        let (result, ended_by) = match status.0 {
            200..300 => (Outcome::Answered, None),
            _ if cancelled => (Outcome::Cancelled, Some(Side::Caller)),
            code => (failure(code), Some(if decided.own { Side::Server } else { Side::Callee })),
        };
        // A second attempt, as after a 302, has the next CSeq and is a call of its own.
        let attempt = stable_hash(&[invite.get(Name::CSeq).unwrap_or_default()]);
        let fork = Fork::of(decided.callee_tag);
        let address = |name| shortened(invite.get(name).unwrap_or_default());
        Self {
            id: RecordId(
                key.0 ^ fork.0.rotate_left(21) ^ attempt.rotate_left(42) ^ u64::from(status.0),
            ),
            key,
            fork,
            started: Moment(decided.started),
            answered: status.is_success().then_some(at),
            ended: ended_by.map(|_| at),
            ended_by,
            result,
            media: match (decided.demanded, status.is_success() && !cancelled) {
                (false, _) => Media::Unknown,
                (true, true) => Media::AwaitingAck,
                (true, false) => Media::NotConnected,
            },
            status: Some(status.0),
            source: Some(decided.source.remote),
            texts: Texts::new([
                invite.call_id(),
                &address(Name::From),
                &address(Name::To),
                invite.uri_text(),
                decided.account.map_or("", |account| account.as_str()).as_bytes(),
                decided.trunk.unwrap_or_default().as_bytes(),
                decided.source.transport.name().as_bytes(),
                decided.reason,
            ]),
        }
    }

    /// All that a BYE tells of a call that another member set up.
    pub fn end_alone(call: CallId<'_>, at: Moment, ended: &Ended<'_>, by: Side) -> Self {
        let (caller, callee) = (shortened(ended.caller), shortened(ended.callee));
        Self {
            id: RecordId(stable_hash(&[call.call_id, call.caller_tag, ended.callee_tag])),
            key: CallKey::of(call),
            fork: Fork::of(ended.callee_tag),
            started: at,
            answered: None,
            ended: Some(at),
            ended_by: Some(by),
            result: Outcome::Answered,
            media: Media::Unknown,
            status: None,
            source: None,
            texts: Texts::new([call.call_id, &caller, &callee, b"", b"", b"", b"", b""]),
        }
    }

    pub fn place(&self) -> Place {
        Place { started: self.started, id: self.id }
    }

    pub fn record(&self, node: &Arc<str>) -> Record {
        let [call_id, from, to, uri, account, trunk, transport, reason] = self.texts.all();
        let ((caller, caller_name), (callee, callee_name)) = (party(from), party(to));
        let source = self.source.map(|address| {
            let mut source = Vec::with_capacity(64);
            source.extend_from_slice(transport);
            source.push(b':');
            Host::Ip(address.ip()).write(&mut source);
            source.push(b':');
            text::push_number(&mut source, address.port());
            plain(&source)
        });
        Record {
            id: self.id,
            node: node.clone(),
            call_id: plain(call_id),
            started: self.started,
            answered: self.answered,
            ended: self.ended,
            duration_ms: Record::duration(self.answered, self.ended),
            caller,
            caller_name,
            callee,
            callee_name,
            uri: optional(&without_password(uri)),
            account: optional(account),
            trunk: optional(trunk),
            source,
            status: self.status,
            reason: optional(reason),
            result: self.result,
            ended_by: self.ended_by,
            connectivity: match self.media {
                Media::Connected => Connectivity::Connected,
                Media::NotConnected => Connectivity::NotConnected,
                Media::Unknown | Media::AwaitingAck => Connectivity::Unknown,
            },
        }
    }
}

fn failure(status: u16) -> Outcome {
    match status {
        300..400 => Outcome::Redirected,
        486 | 600 => Outcome::Busy,
        603 | 607 | 608 => Outcome::Declined,
        408 | 480 | 487 => Outcome::Unanswered,
        _ => Outcome::Failed,
    }
}

/// A long name or parameter must not push the address out of the record.
fn shortened(value: &[u8]) -> Cow<'_, [u8]> {
    let long = Some(value).filter(|value| value.len() > LONGEST_TEXT);
    let Some(Address { display, uri, .. }) = long.and_then(Address::parse) else {
        return value.into();
    };
    let bare = &uri.raw[..uri.raw.len() - uri.params.raw().len() - uri.headers.len()];
    let mut name = text::unquote(display).into_owned();
    name.retain(|byte| !b"\"\\".contains(byte));
    name.truncate(LONGEST_TEXT.saturating_sub(bare.len() + 4));
    [b"\"", &name[..], b"\"<", bare, b">"].concat().into()
}

/// `user@host`, and the display name.
fn party(value: &[u8]) -> (Arc<str>, Option<Arc<str>>) {
    match Address::parse(value) {
        Some(Address { display, uri, .. }) => {
            (address_of(&uri).into(), optional(&text::unquote(&text::unfold(display))))
        }
        None => (plain(value), None),
    }
}

fn without_password(uri: &[u8]) -> Cow<'_, [u8]> {
    let may_have_one = memchr::memchr_iter(b':', uri).nth(1).is_some();
    match may_have_one.then(|| Uri::parse(uri)?.password).flatten() {
        Some(password) => {
            let at = password.as_ptr().addr() - uri.as_ptr().addr();
            [&uri[..at - 1], &uri[at + password.len()..]].concat().into()
        }
        None => uri.into(),
    }
}

fn optional(bytes: &[u8]) -> Option<Arc<str>> {
    (!bytes.is_empty()).then(|| plain(bytes))
}

/// Postgres refuses a NUL, and no reader wants a line break.
fn plain(bytes: &[u8]) -> Arc<str> {
    let printable = bytes.iter().fold(true, |all, byte| all & (b' '..=b'~').contains(byte));
    match bytes.to_str() {
        Ok(text) if printable => text.into(),
        _ => String::from_utf8_lossy(bytes).replace(char::is_control, " ").into(),
    }
}

/// Several texts in one allocation.
#[derive(Clone, Deserialize)]
#[serde(from = "[String; TEXTS]")]
struct Texts {
    bytes: Box<[u8]>,
    lengths: [u16; TEXTS],
}

impl Texts {
    fn new(texts: [&[u8]; TEXTS]) -> Self {
        let texts = texts.map(|text| &text[..text.len().min(LONGEST_TEXT)]);
        Self { bytes: texts.concat().into(), lengths: texts.map(|text| text.len() as u16) }
    }

    fn all(&self) -> [&[u8]; TEXTS] {
        let mut rest = &*self.bytes;
        self.lengths.map(|length| rest.split_off(..length.into()).unwrap_or_default())
    }
}

impl From<[String; TEXTS]> for Texts {
    fn from(texts: [String; TEXTS]) -> Self {
        let lengths = texts.each_ref().map(|text| text.len() as u16);
        Self { bytes: texts.concat().into_bytes().into(), lengths }
    }
}

impl Serialize for Texts {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.all().map(|text| text.to_str_lossy()).serialize(serializer)
    }
}
