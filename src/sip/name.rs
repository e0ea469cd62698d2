//! The header names that the server looks up by kind.

macro_rules! names {
    ($($variant:ident $text:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Name {
            $($variant,)*
            Other,
        }

        impl Name {
            /// Accepts any case, and the compact forms.
            pub fn parse(text: &[u8]) -> Self {
                let text = long_form(text);
                $(if text == $text.as_bytes() { return Self::$variant; })*
                $(if text.eq_ignore_ascii_case($text.as_bytes()) { return Self::$variant; })*
                Self::Other
            }

            /// The name in its usual spelling that `line` starts with, and what follows its colon.
            #[inline]
            pub(super) fn starting(line: &[u8]) -> Option<(Self, &[u8])> {
                let first = *line.first()?;
                $(if first == $text.as_bytes()[0]
                    && let Some(rest) = line.strip_prefix(concat!($text, ":").as_bytes())
                {
                    return Some((Self::$variant, rest));
                })*
                None
            }

            #[inline]
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                    Self::Other => "",
                }
            }
        }
    };
}

names! {
    Via "Via",
    From "From",
    To "To",
    CallId "Call-ID",
    CSeq "CSeq",
    Contact "Contact",
    ContentLength "Content-Length",
    ContentType "Content-Type",
    MaxForwards "Max-Forwards",
    MaxBreadth "Max-Breadth",
    Route "Route",
    RecordRoute "Record-Route",
    Path "Path",
    Expires "Expires",
    Require "Require",
    ProxyRequire "Proxy-Require",
    Supported "Supported",
    Authorization "Authorization",
    ProxyAuthorization "Proxy-Authorization",
    WwwAuthenticate "WWW-Authenticate",
    ProxyAuthenticate "Proxy-Authenticate",
    UserAgent "User-Agent",
    Timestamp "Timestamp",
    RetryAfter "Retry-After",
    Privacy "Privacy",
    PAssertedIdentity "P-Asserted-Identity",
    PPreferredIdentity "P-Preferred-Identity",
}

impl Name {
    /// This name's place in a set of names.
    pub(super) fn bit(self) -> u32 {
        1 << self as u32
    }
}

const _: () = assert!((Name::Other as u32) < u32::BITS);

impl AsRef<str> for Name {
    fn as_ref(&self) -> &str {
        self.as_str()
    }
}

/// Expands a compact name (section 7.3.3, and the later ones in IANA's registry).
pub(super) fn long_form(name: &[u8]) -> &[u8] {
    let [letter] = name else {
        return name;
    };
    match letter.to_ascii_lowercase() {
        b'a' => b"Accept-Contact",
        b'b' => b"Referred-By",
        b'c' => b"Content-Type",
        b'd' => b"Request-Disposition",
        b'e' => b"Content-Encoding",
        b'f' => b"From",
        b'i' => b"Call-ID",
        b'j' => b"Reject-Contact",
        b'k' => b"Supported",
        b'l' => b"Content-Length",
        b'm' => b"Contact",
        b'o' => b"Event",
        b'r' => b"Refer-To",
        b's' => b"Subject",
        b't' => b"To",
        b'u' => b"Allow-Events",
        b'v' => b"Via",
        b'x' => b"Session-Expires",
        b'y' => b"Identity",
        _ => name,
    }
}
