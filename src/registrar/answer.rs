//! Step 8: the 200 that lists every binding.

use std::cell::RefCell;
use std::time::{Duration, UNIX_EPOCH};

use super::read::Asked;
use super::{Registration, gruu};
use crate::location::Binding;
use crate::net::Transport;
use crate::sip::{Name, Reply, text};
use crate::time::UnixTime;

/// RFC 5626 section 4.4: how often a phone should send keep-alives, in seconds.
const FLOW_TIMER_UDP: &[u8] = b"29";
const FLOW_TIMER_STREAM: &[u8] = b"120";

impl Registration<'_> {
    pub(super) fn answer<'b>(
        &self,
        asked: &Asked<'_>,
        bindings: impl Iterator<Item = &'b Binding>,
    ) -> Reply {
        let mut reply = Reply::new(200);
        let mut value = Vec::with_capacity(128);
        for binding in bindings {
            value.clear();
            self.write_contact(binding, &mut value);
            reply.add("Contact", &value);
        }
        if !asked.path.is_empty() {
            reply.add("Path", &asked.path);
        }
        if let Some(flow) = asked.contacts.iter().find(|contact| contact.reg_id.is_some())
            && self.request.lists(Name::Supported, "outbound")
        {
            reply.add("Require", b"outbound");
            if flow.flow_only {
                let udp = self.source.transport == Transport::Udp;
                reply.add("Flow-Timer", if udp { FLOW_TIMER_UDP } else { FLOW_TIMER_STREAM });
            }
        }
        add_date(&mut reply, self.now);
        reply
    }

    fn write_contact(&self, binding: &Binding, out: &mut Vec<u8>) {
        let details = binding.details();
        for part in [b"<", details.contact, b">;expires="] {
            out.extend_from_slice(part);
        }
        text::push_number(out, binding.seconds_left(self.now));
        if let Some(q) = binding.q {
            out.extend_from_slice(format!(";q={q}").as_bytes());
        }
        out.extend_from_slice(details.params);
        if details.instance.is_empty() {
            return;
        }
        out.extend([b";+sip.instance=\"<", details.instance, b">\""].concat());
        if let Some(reg_id) = binding.reg_id {
            out.extend_from_slice(format!(";reg-id={reg_id}").as_bytes());
        }
        if self.request.lists(Name::Supported, "gruu") {
            let (public, temporary) =
                (gruu::public(self.aor, binding), gruu::temporary(self.key, self.aor, binding));
            out.extend(
                [b";pub-gruu=\"", &public[..], b"\";temp-gruu=\"", &temporary, b"\""].concat(),
            );
        }
    }
}

/// Phones set their clocks by it. Its text changes once a second, so each thread keeps the last.
fn add_date(reply: &mut Reply, now: UnixTime) {
    thread_local!(static LAST: RefCell<(u64, String)> = const { RefCell::new((u64::MAX, String::new())) });
    let second = now.0 / 1000;
    LAST.with_borrow_mut(|last| {
        if last.0 != second {
            *last = (second, httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(second)));
        }
        reply.add("Date", last.1.as_bytes());
    });
}
