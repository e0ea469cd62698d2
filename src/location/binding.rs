//! One contact of an address of record.

use std::num::NonZeroU32;

use super::Version;
use crate::net::Flow;
use crate::node::NodeName;
use crate::secret::stable_hash;
use crate::sip::{QValue, Uri};
use crate::time::UnixTime;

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

    pub fn details(&self) -> Details<'_> {
        self.details.unpack()
    }

    /// Whole seconds left, rounded up so that a live binding never reads as a removal.
    pub fn seconds_left(&self, now: UnixTime) -> u64 {
        self.expires.0.saturating_sub(now.0).div_ceil(1000)
    }
}
