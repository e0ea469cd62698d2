//! An address of record in canonical form (RFC 3261 section 10.3 step 5).

use std::fmt::{self, Write};
use std::sync::Arc;

use crate::secret::stable_hash;
use crate::sip::text;

/// `user@domain`. The domain is a configured domain's own name, never an alias of it.
///
/// The user is unescaped and case-sensitive. Only `%`, `@`, spaces, control characters and bytes
/// that are not UTF-8 are written as `%XX`, so the text is safe in a line and in a database.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Aor(Arc<str>);

impl Aor {
    /// In bytes, without escapes. Even with them, the address then fits a key in Postgres.
    pub const LONGEST_USER: usize = 255;

    /// `user` is plain: the caller has undone a URI's escapes.
    pub fn new(user: &[u8], domain: &str) -> Self {
        let plain = |byte: &u8| byte.is_ascii_graphic() && !matches!(byte, b'%' | b'@');
        let mut text = String::with_capacity(user.len() + 1 + domain.len());
        if user.iter().all(plain) {
            user.iter().for_each(|&byte| text.push(char::from(byte & 0x7f)));
            text.push('@');
            text.push_str(domain);
            return Self(text.into());
        }
        let escape = |text: &mut String, bytes: &[u8]| {
            bytes.iter().for_each(|byte| _ = write!(text, "%{byte:02X}"));
        };
        for chunk in user.utf8_chunks() {
            for letter in chunk.valid().chars() {
                if matches!(letter, '%' | '@' | ' ') || letter.is_control() {
                    escape(&mut text, letter.encode_utf8(&mut [0; 4]).as_bytes());
                } else {
                    text.push(letter);
                }
            }
            escape(&mut text, chunk.invalid());
        }
        text.push('@');
        text.push_str(domain);
        Self(text.into())
    }

    /// Reads what [`Aor::as_str`] wrote.
    pub fn parse(text: &str) -> Option<Self> {
        let (user, domain) = text.rsplit_once('@')?;
        let whole = !user.is_empty() && !domain.is_empty();
        whole.then(|| Self::new(&text::unescape(user.as_bytes()), domain))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The user as it stands in [`Aor::as_str`].
    pub fn user(&self) -> &str {
        self.split().0
    }

    pub fn domain(&self) -> &str {
        self.split().1
    }

    /// Whether it is too long to be stored.
    pub fn is_oversized(&self) -> bool {
        self.0.len() > Self::LONGEST_USER
            && text::unescape(self.user().as_bytes()).len() > Self::LONGEST_USER
    }

    /// As a `sip:` URI.
    pub fn to_uri(&self) -> Vec<u8> {
        let mut uri = b"sip:".to_vec();
        text::push_escaped(&mut uri, &text::unescape(self.user().as_bytes()), &text::USER);
        uri.push(b'@');
        uri.extend_from_slice(self.domain().as_bytes());
        uri
    }

    /// The same on every node.
    pub fn stable_hash(&self) -> u64 {
        stable_hash(&[self.0.as_bytes()])
    }

    fn split(&self) -> (&str, &str) {
        let at = text::find(self.0.as_bytes(), [b'@']).unwrap_or_default();
        (&self.0[..at], &self.0[at + 1..])
    }
}

impl fmt::Display for Aor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for Aor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
