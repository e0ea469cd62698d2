//! A phone's side of a transaction, and of a dialog.

use std::net::SocketAddr;
use std::ops::Deref;

use super::{Draft, Phone};
use crate::sip::{Message, Name};

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

impl Message {
    /// The first value of a header; empty if there is none.
    pub fn text(&self, name: &str) -> String {
        self.named(name).next().map(text).unwrap_or_default()
    }

    pub fn texts(&self, name: Name) -> Vec<String> {
        self.list(name).map(text).collect()
    }
}

/// A request that a phone has sent.
pub struct Outgoing {
    pub phone: Phone,
    pub draft: Draft,
}

impl Outgoing {
    /// The next response, other than a 100 unless `with_trying`.
    pub fn next(&self, with_trying: bool) -> Option<Message> {
        let same = |message: &Message| {
            ["Call-ID", "CSeq"].iter().all(|name| message.text(name) == self.draft.get(name))
        };
        loop {
            let (response, _) =
                self.phone.take(|message| message.status().is_some() && same(message))?;
            if with_trying || response.status()?.0 != 100 {
                return Some(response);
            }
        }
    }

    /// The next response must have this status. A 100 is passed over unless it is asked for.
    #[track_caller]
    pub fn expect(&self, status: u16) -> Message {
        let response = self
            .next(status == 100)
            .unwrap_or_else(|| panic!("no {status} for {}", self.draft.method));
        assert_eq!(response.status().unwrap().0, status, "{response:?}");
        response
    }

    /// Takes all responses that have come, but for 100s.
    pub fn statuses(&self) -> Vec<u16> {
        std::iter::from_fn(|| Some(self.next(false)?.status()?.0)).collect()
    }

    pub fn retransmit(&self) {
        self.phone.send(&self.draft.bytes());
    }

    fn hop_by_hop(&self, method: &str) -> Draft {
        let mut draft = self
            .draft
            .clone()
            .without("Contact")
            .body("", "")
            .without("Content-Type")
            .without("Proxy-Authorization");
        draft.method = method.into();
        draft.set("CSeq", self.draft.get("CSeq").replace("INVITE", method))
    }

    pub fn cancellation(&self) -> Draft {
        self.hop_by_hop("CANCEL")
    }

    pub fn cancel(&self) -> Outgoing {
        self.cancellation().send()
    }

    pub fn acknowledge_failure(&self, response: &Message) {
        self.hop_by_hop("ACK").set("To", response.text("To")).send();
    }

    /// The caller's side of the dialog that `response` makes.
    pub fn dialog(&self, response: &Message) -> Dialog {
        let routes = response.texts(Name::RecordRoute).into_iter().rev().collect();
        Dialog::new(&self.phone, response, (response.text("From"), response.text("To")), routes)
    }

    /// Has `callee` answer, and passes the ACK. Returns the caller's side and the callee's.
    #[track_caller]
    pub fn connect(&self, callee: &Phone) -> (Dialog, Dialog) {
        let ringing = callee.expect("INVITE");
        ringing.reply(200);
        let caller = self.dialog(&self.expect(200));
        caller.acknowledgement(self).send();
        callee.expect("ACK");
        (caller, ringing.dialog())
    }
}

/// A request that a phone has received.
pub struct Incoming {
    pub phone: Phone,
    pub message: Message,
    pub from: SocketAddr,
}

impl Deref for Incoming {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.message
    }
}

impl Incoming {
    fn to(&self) -> String {
        let to = self.text("To");
        if self.tag(Name::To).is_empty() { format!("{to};tag={}", self.phone.tag) } else { to }
    }

    /// `lines` are whole header lines. They may hold a Contact of their own.
    pub fn response(&self, status: u16, lines: &str, body: &[u8]) -> Vec<u8> {
        let echoed = self.headers().filter(|header| {
            matches!(
                header.name,
                Name::Via | Name::RecordRoute | Name::From | Name::CallId | Name::CSeq
            )
        });
        let echoed: String = echoed.map(|header| text(header.raw)).collect();
        let contact = if lines.contains("Contact:") {
            String::new()
        } else {
            format!("Contact: <{}>\r\n", self.phone.contact())
        };
        let head = format!(
            "SIP/2.0 {status} Test\r\n{echoed}To: {}\r\n{contact}{lines}Content-Length: {}\r\n\r\n",
            self.to(),
            body.len()
        );
        [head.as_bytes(), body].concat()
    }

    pub fn reply_with(&self, status: u16, lines: &str, body: &[u8]) -> &Self {
        self.phone.send_to(self.from, &self.response(status, lines, body));
        self
    }

    pub fn reply(&self, status: u16) -> &Self {
        self.reply_with(status, "", b"")
    }

    pub fn dialog(&self) -> Dialog {
        Dialog::new(
            &self.phone,
            self,
            (self.to(), self.text("From")),
            self.texts(Name::RecordRoute),
        )
    }
}

#[derive(Clone)]
pub struct Dialog {
    pub phone: Phone,
    pub target: String,
    pub routes: Vec<String>,
    call_id: String,
    local: String,
    remote: String,
}

impl Dialog {
    fn new(
        phone: &Phone,
        from_far_end: &Message,
        (local, remote): (String, String),
        routes: Vec<String>,
    ) -> Self {
        let mut dialog = Self {
            phone: phone.clone(),
            target: String::new(),
            routes,
            call_id: from_far_end.text("Call-ID"),
            local,
            remote,
        };
        dialog.refresh_target(from_far_end);
        dialog
    }

    pub fn refresh_target(&mut self, from_far_end: &Message) {
        self.target =
            text(from_far_end.address(Name::Contact).expect("a dialog needs a Contact").uri.raw);
    }

    pub fn request(&self, method: &str) -> Draft {
        let draft = self
            .phone
            .request(method, &self.target)
            .set("From", &self.local)
            .set("To", &self.remote)
            .set("Call-ID", &self.call_id);
        if self.routes.is_empty() { draft } else { draft.set("Route", self.routes.join(", ")) }
    }

    pub fn acknowledgement(&self, invite: &Outgoing) -> Draft {
        self.request("ACK").set("CSeq", invite.draft.get("CSeq").replace("INVITE", "ACK"))
    }

    /// Sends a request that `far_end` must get and whose 200 must come back.
    #[track_caller]
    pub fn exchange(&self, method: &str, far_end: &Phone) -> Incoming {
        let sent = self.request(method).send();
        let received = far_end.expect(method);
        received.reply(200);
        sent.expect(200);
        received
    }
}
