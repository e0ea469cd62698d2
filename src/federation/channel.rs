//! What a service such as the handing out of pairs sees of the link to a peer.

use std::sync::Arc;

use crate::config::Settings;
use crate::node::NodeName;
use crate::sip::{Message, Reply};
use crate::time::Now;

/// A request for a peer. The link adds Via, From, To, Call-ID, CSeq, the protocol version and
/// Content-Length, and addresses it to `sip:DOMAIN`.
pub struct Notice {
    pub peer: NodeName,
    pub domain: String,
    /// Comes back with the response.
    pub id: u64,
    /// Whole header lines.
    pub headers: Vec<u8>,
    pub body: Vec<u8>,
}

/// A user of NOTIFY on the links. A link is ordered and reliable while it is up: each notice
/// gets its response, or else the link goes down. A head and body stay under 1 MiB together.
pub trait Service: Send {
    fn reload(&mut self, now: Now, settings: &Arc<Settings>);

    /// `domains` are those that name both ends and on which the two agree.
    fn handle_up(&mut self, now: Now, peer: NodeName, domains: &[String]);

    /// Notices in flight may or may not have arrived.
    fn handle_down(&mut self, now: Now, peer: NodeName);

    /// A NOTIFY from an authenticated peer for one of its agreed domains. Returns the answer
    /// and its body.
    fn handle_notify(
        &mut self,
        now: Now,
        peer: NodeName,
        domain: &str,
        request: &Message,
    ) -> (Reply, Vec<u8>);

    fn handle_response(&mut self, now: Now, peer: NodeName, id: u64, response: &Message);

    /// Called after each input, and at least every 100 ms. Does a bounded piece of work.
    fn poll(&mut self, now: Now, out: &mut Vec<Notice>);
}
