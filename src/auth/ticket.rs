//! The part of a challenge that shows that this node issued it, when, and to whom.
//!
//! At a primary the ticket is the whole nonce. With open pairs it follows the prefix, and with
//! complete pairs, whose nonces are fixed in advance, it travels as `opaque`.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::secret::Secret;
use crate::time::Instant;

pub(super) const TICKET_LENGTH: usize = 32;

/// Counts the tickets that this process has issued.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Serial(pub u64);

/// What a ticket is good for.
#[derive(Clone, Copy)]
pub(super) struct Scope<'a> {
    pub realm: &'a str,
    pub source: IpAddr,
    /// The rest of the nonce. Were it not signed, a backup could put its own prefix before
    /// another node's ticket, and answer that.
    pub prefix: &'a [u8],
}

pub(super) struct Tickets {
    key: Secret,
    /// Keeps the uptime and the count from being read off a single nonce.
    masks: [u64; 2],
    issued: AtomicU64,
}

impl Tickets {
    /// The key must not outlive the process, since the record of used nonces does not.
    pub fn new(boot: &Secret) -> Self {
        let masks = ["time", "serial"].map(|name| boot.derive(&["nonce mask", name]).tag(&[]));
        Self { key: boot.derive(&["nonce"]), masks, issued: AtomicU64::new(0) }
    }

    pub fn issue(&self, now: Instant, scope: Scope<'_>) -> [u8; TICKET_LENGTH] {
        let serial = self.issued.fetch_add(1, Ordering::Relaxed);
        let (time, serial) = (now.0 ^ self.masks[0], serial ^ self.masks[1]);
        let words = [time, serial, self.sign(time, serial, scope)].map(u64::to_be_bytes);
        let mut ticket = [0; TICKET_LENGTH];
        URL_SAFE_NO_PAD.encode_slice(words.as_flattened(), &mut ticket).expect("24 bytes fill it");
        ticket
    }

    /// `None` for a ticket that is too old, or not ours, or was issued for another scope.
    pub fn check(
        &self,
        now: Instant,
        lifetime: Duration,
        scope: Scope<'_>,
        ticket: &[u8],
    ) -> Option<Serial> {
        let ticket: &[u8; TICKET_LENGTH] = ticket.try_into().ok()?;
        let mut words = [[0; 8]; 3];
        URL_SAFE_NO_PAD.decode_slice(ticket, words.as_flattened_mut()).ok()?;
        let [time, serial, signature] = words.map(u64::from_be_bytes);
        let fresh = now - Instant(time ^ self.masks[0]) <= lifetime;
        (signature == self.sign(time, serial, scope) && fresh)
            .then_some(Serial(serial ^ self.masks[1]))
    }

    fn sign(&self, time: u64, serial: u64, scope: Scope<'_>) -> u64 {
        let source = match scope.source {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        };
        let stamp = u128::from(time) << 64 | u128::from(serial);
        let fixed = [stamp.to_le_bytes(), source.octets()];
        self.key.tag(&[fixed.as_flattened(), scope.realm.as_bytes(), scope.prefix])
    }
}
