//! One contact of an address of record.

use std::num::NonZeroU32;
use std::time::Duration;

use super::Version;
use crate::net::Flow;
use crate::node::NodeName;
use crate::secret::stable_hash;
use crate::sip::{QValue, Uri};
use crate::time::UnixTime;

/// How long after its version's time a binding can matter in a domain that has other members. So
/// long, at most, does what a member wrote outlast its removal. It is part of the protocol: with
/// a limit of its own, each member would refuse or change what another accepts.
pub const LONGEST_SHARED: Duration = Duration::from_secs(86_400);

/// Tells one binding from the others of its address of record, on every node alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BindingKey(pub u64);

impl BindingKey {
    pub fn of_contact(contact: &Uri<'_>) -> Self {
        Self(stable_hash(&[b"contact", &contact.canonical()]))
    }

    /// A device keeps its binding when its contact changes (RFC 5626 section 6).
    pub fn of_instance(instance: &[u8], reg_id: Option<NonZeroU32>) -> Self {
        let reg_id = reg_id.map_or(0, NonZeroU32::get).to_be_bytes();
        Self(stable_hash(&[b"instance", &instance.to_ascii_lowercase(), &reg_id]))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Binding {
    pub key: BindingKey,
    pub version: Version,
    /// Removed, and kept only so that no older copy can return.
    pub zombie: bool,
    pub expires: UnixTime,
    /// When the longest-lived copy of this binding, on any node, expires; never before `expires`.
    /// Between the two it acts as a zombie.
    pub keep_until: UnixTime,
    /// The node that the phone registered at, which holds its flow.
    pub holder: NodeName,
    /// The phone can be reached only over the flow that it registered on: it is behind a NAT,
    /// on a WebSocket, or uses RFC 5626.
    pub flow_only: bool,
    pub cseq: u32,
    pub q: Option<QValue>,
    pub reg_id: Option<NonZeroU32>,
    pub details: Packed,
}

/// The parts of a binding that vary in length. What is absent is empty, and nothing is folded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Details<'a> {
    /// The URI, without angle brackets.
    pub contact: &'a [u8],
    /// The Contact's parameters, each with its semicolon, but for `q`, `expires`, `reg-id`,
    /// `+sip.instance` and the GRUUs.
    pub params: &'a [u8],
    /// The URN in `+sip.instance`, without quotes or angle brackets.
    pub instance: &'a [u8],
    pub call_id: &'a [u8],
    pub user_agent: &'a [u8],
    /// The Path values, joined by commas.
    pub path: &'a [u8],
    /// The text form of the [`Flow`] that the REGISTER came on.
    pub flow: &'a [u8],
}

/// [`Details`] in one allocation: each field after its length in two bytes.
#[derive(Clone, PartialEq, Eq)]
pub struct Packed(Box<[u8]>);

impl Details<'_> {
    /// Bounds on what one binding keeps; real phones with push tokens stay under half of each.
    pub const LONGEST_CONTACT: usize = 2048;
    pub const LONGEST_PATH: usize = 2048;
    pub const LONGEST_CALL_ID: usize = 512;
    pub const LONGEST_USER_AGENT: usize = 128;

    /// Whether it holds more than the registrar would have kept.
    pub fn is_oversized(&self) -> bool {
        self.contact.len() + self.params.len() + self.instance.len() > Self::LONGEST_CONTACT
            || self.path.len() > Self::LONGEST_PATH
            || self.call_id.len() > Self::LONGEST_CALL_ID
            || self.user_agent.len() > Self::LONGEST_USER_AGENT
    }

    /// A field is cut at 65,535 bytes, which is more than a message can hold.
    pub fn pack(&self) -> Packed {
        let fields = [
            self.contact,
            self.params,
            self.instance,
            self.call_id,
            self.user_agent,
            self.path,
            self.flow,
        ]
        .map(|field| &field[..field.len().min(u16::MAX.into())]);
        let mut bytes = Vec::with_capacity(fields.iter().map(|field| field.len() + 2).sum());
        for field in fields {
            bytes.extend((field.len() as u16).to_le_bytes());
            bytes.extend_from_slice(field);
        }
        Packed(bytes.into())
    }

    pub fn flow(&self) -> Option<Flow> {
        str::from_utf8(self.flow).ok()?.parse().ok()
    }
}

impl Packed {
    fn unpack(&self) -> Details<'_> {
        let mut rest = &*self.0;
        let [contact, params, instance, call_id, user_agent, path, flow] = [(); 7].map(|()| {
            let length = usize::from(u16::from_le_bytes([rest[0], rest[1]]));
            let (field, after) = rest[2..].split_at(length);
            rest = after;
            field
        });
        Details { contact, params, instance, call_id, user_agent, path, flow }
    }
}

impl std::fmt::Debug for Packed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        bstr::BStr::new(&self.0).fmt(f)
    }
}

impl Binding {
    /// Whether it routes and is listed.
    pub fn is_live(&self, now: UnixTime) -> bool {
        !self.zombie && now < self.expires
    }

    /// `keep_until` as peers are told it. It differs for a binding from before the domain had any.
    pub fn shared_until(&self) -> UnixTime {
        self.keep_until.min(self.version.time() + LONGEST_SHARED)
    }

    pub fn details(&self) -> Details<'_> {
        self.details.unpack()
    }

    /// Whole seconds left, rounded up so that a live binding never reads as a removal.
    pub fn seconds_left(&self, now: UnixTime) -> u64 {
        self.expires.0.saturating_sub(now.0).div_ceil(1000)
    }
}
