//! URIs that name one device (RFC 5627).
//!
//! A temporary GRUU needs no state of its own. It holds a nonce, the address of record's hash
//! under a pad, and a check of the instance and Call-ID, all made with the key that the domain's
//! members share. So any member can resolve it, and a new Call-ID voids it.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::location::{Aor, Binding};
use crate::members::{DomainKey, KeyId};
use crate::secret::Secret;
use crate::sip::Uri;
use crate::sip::text::{self, Class};

const PREFIX: &[u8] = b"tgruu.";

static PARAM: Class = Class::alphanumeric_and(b"-_.!~*'()[]/:&+$");

pub fn public(aor: &Aor, binding: &Binding) -> Vec<u8> {
    let mut uri = aor.to_uri();
    uri.extend_from_slice(b";gr=");
    text::push_escaped(&mut uri, binding.details().instance, &PARAM);
    uri
}

pub fn temporary(key: &DomainKey, aor: &Aor, binding: &Binding) -> Vec<u8> {
    let (secret, version) = (&key.secret, binding.version.clock.to_be_bytes());
    let nonce = secret.tag(&[
        b"gruu nonce",
        aor.as_str().as_bytes(),
        &binding.key.0.to_be_bytes(),
        &version,
    ]);
    let words = [nonce, aor.stable_hash() ^ pad(secret, nonce), check(secret, nonce, binding)];
    let bytes = [&key.id.0.to_be_bytes()[..], words.map(u64::to_be_bytes).as_flattened()].concat();
    [
        b"sip:",
        PREFIX,
        URL_SAFE_NO_PAD.encode(bytes).as_bytes(),
        b"@",
        aor.domain().as_bytes(),
        b";gr",
    ]
    .concat()
}

pub fn is_temporary(uri: &Uri<'_>) -> bool {
    uri.user.is_some_and(|user| user.starts_with(PREFIX)) && uri.params.has("gr")
}

/// A temporary GRUU whose key is known.
pub struct Temporary {
    secret: Secret,
    nonce: u64,
    check: u64,
    pub aor_hash: u64,
}

impl Temporary {
    pub fn open(uri: &Uri<'_>, key: impl FnOnce(KeyId) -> Option<Secret>) -> Option<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(uri.user?.strip_prefix(PREFIX)?).ok()?;
        let (id, words) = bytes.split_first_chunk()?;
        let (&[nonce, hidden, check], []) = words.as_chunks() else {
            return None;
        };
        let secret = key(KeyId(u32::from_be_bytes(*id)))?;
        let [nonce, hidden, check] = [nonce, hidden, check].map(u64::from_be_bytes);
        Some(Self { aor_hash: hidden ^ pad(&secret, nonce), secret, nonce, check })
    }

    pub fn names(&self, binding: &Binding) -> bool {
        check(&self.secret, self.nonce, binding) == self.check
    }
}

fn pad(secret: &Secret, nonce: u64) -> u64 {
    secret.tag(&[b"gruu pad", &nonce.to_be_bytes()])
}

fn check(secret: &Secret, nonce: u64, binding: &Binding) -> u64 {
    let details = binding.details();
    secret.tag(&[b"gruu check", &nonce.to_be_bytes(), details.instance, details.call_id])
}
