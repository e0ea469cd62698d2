//! The value of Authorization and Proxy-Authorization (RFC 3261 section 22.4, RFC 7616).

use std::borrow::Cow;

use super::digest::{Form, algorithm_name};
use super::fields;
use crate::config::Algorithm;
use crate::location::Aor;
use crate::sip::text::TOKEN;
use crate::sip::{Message, Name};

/// Values are unquoted, and empty where a field is absent.
#[derive(Default)]
pub(super) struct Credentials<'a> {
    pub username: Cow<'a, [u8]>,
    pub realm: Cow<'a, [u8]>,
    pub nonce: Cow<'a, [u8]>,
    pub uri: Cow<'a, [u8]>,
    pub response: Cow<'a, [u8]>,
    pub algorithm: Cow<'a, [u8]>,
    pub opaque: Cow<'a, [u8]>,
    pub qop: Cow<'a, [u8]>,
    pub nc: Cow<'a, [u8]>,
    pub cnonce: Cow<'a, [u8]>,
}

/// Whose hash an answer was made with.
pub(super) struct Login {
    pub user: Aor,
    pub form: Form,
}

impl<'a> Credentials<'a> {
    /// `None` for another scheme or realm, and for what cannot be read far enough to tell.
    pub fn parse(value: &'a [u8], realm: &str) -> Option<Result<Self, &'static str>> {
        let (scheme, rest) = TOKEN.split(value);
        if !scheme.eq_ignore_ascii_case(b"Digest") {
            return None;
        }
        let mut found = Self::default();
        let whole = fields::each(rest, |name, value| {
            if let Some(field) = found.field(name) {
                *field = value;
            }
        });
        let ours = *found.realm == *realm.as_bytes();
        ours.then(|| whole.map(|()| found).ok_or("Malformed Credentials"))
    }

    fn field(&mut self, name: &[u8]) -> Option<&mut Cow<'a, [u8]>> {
        Some(match name {
            b"username" => &mut self.username,
            b"realm" => &mut self.realm,
            b"nonce" => &mut self.nonce,
            b"uri" => &mut self.uri,
            b"response" => &mut self.response,
            b"algorithm" => &mut self.algorithm,
            b"opaque" => &mut self.opaque,
            b"qop" => &mut self.qop,
            b"nc" => &mut self.nc,
            b"cnonce" => &mut self.cnonce,
            _ if name.iter().any(u8::is_ascii_uppercase) => {
                return self.field(&name.to_ascii_lowercase());
            }
            _ => return None,
        })
    }

    /// Checks that nothing is missing. Returns the nonce count, which only comes with qop.
    pub fn validate(&self) -> Result<Option<u32>, &'static str> {
        if self.username.is_empty() || self.uri.is_empty() || self.response.is_empty() {
            return Err("Credentials Lack username, uri Or response");
        }
        if self.qop.is_empty() {
            return Ok(None);
        }
        if !self.qop.eq_ignore_ascii_case(b"auth") {
            return Err("Credentials Use A qop That Was Not Offered");
        }
        let count = str::from_utf8(&self.nc).ok().and_then(|nc| u32::from_str_radix(nc, 16).ok());
        count.filter(|_| !self.cnonce.is_empty()).map(Some).ok_or("Credentials Lack nc Or cnonce")
    }

    /// Phones that leave the field out still use what they were offered.
    pub fn may_use(&self, algorithm: Algorithm) -> bool {
        self.algorithm.is_empty()
            || self.algorithm.eq_ignore_ascii_case(algorithm_name(algorithm).as_bytes())
    }

    /// `claimed` is nearly always the answer, and saves making another.
    pub fn login(&self, realm: &str, claimed: &Aor) -> Login {
        let short = self.username.strip_suffix(realm.as_bytes());
        let (user, form) = match short.and_then(|short| short.strip_suffix(b"@")) {
            Some(user) => (user, Form::AtDomain),
            None => (&*self.username, Form::Plain),
        };
        let same = user == claimed.user().as_bytes() && claimed.domain() == realm;
        let user =
            if same && !user.contains(&b'%') { claimed.clone() } else { Aor::new(user, realm) };
        Login { user, form }
    }
}

/// Takes out the credentials for `realm` and leaves those for other proxies (section 22.3).
pub fn remove_credentials(request: &mut Message, realm: &str) {
    request.remove_if(|header| {
        matches!(header.name, Name::Authorization | Name::ProxyAuthorization)
            && Credentials::parse(header.value, realm).is_some()
    });
}
