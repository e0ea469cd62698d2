//! Request methods.

macro_rules! methods {
    ($($variant:ident $text:literal,)*) => {
        /// Methods are case-sensitive. The text of an unknown one stays in its message.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Method {
            $($variant,)*
            Other,
        }

        impl Method {
            pub const ALL: &[Self] = &[$(Self::$variant,)* Self::Other];

            pub fn parse(text: &[u8]) -> Self {
                $(if text == $text.as_bytes() { return Self::$variant; })*
                Self::Other
            }

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                    Self::Other => "other",
                }
            }
        }
    };
}

methods! {
    Invite "INVITE",
    Ack "ACK",
    Bye "BYE",
    Register "REGISTER",
    Cancel "CANCEL",
    Options "OPTIONS",
    Prack "PRACK",
    Update "UPDATE",
    Message "MESSAGE",
    Subscribe "SUBSCRIBE",
    Notify "NOTIFY",
    Refer "REFER",
    Info "INFO",
    Publish "PUBLISH",
}

impl Method {
    /// An unknown method might, so it counts (section 16.6 step 4). NOTIFY makes the
    /// subscriber's side of a dialog (RFC 6665 section 4.3).
    pub fn may_create_dialog(self) -> bool {
        matches!(self, Self::Invite | Self::Subscribe | Self::Refer | Self::Notify | Self::Other)
    }

    /// Whether its Contact, and that of its 2xx, replace a dialog's remote target.
    pub fn refreshes_target(self) -> bool {
        matches!(self, Self::Invite | Self::Update | Self::Subscribe | Self::Notify | Self::Refer)
    }
}
