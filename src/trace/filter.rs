//! Which messages a watcher wants.

use std::collections::{HashSet, VecDeque};

use crate::calls::Party;
use crate::secret::stable_hash;
use crate::sip::{Message, Name};

/// Past this many, the call that was found first is no longer followed by its Call-ID.
const MOST_FOLLOWED: usize = 4096;

pub enum Filter {
    CallId(String),
    /// A user under each of their names.
    User(Vec<Party>, Followed),
}

/// Calls that were sent to the user though they were for another, such as forwarded ones. Their
/// other messages do not name the user.
#[derive(Default)]
pub struct Followed {
    calls: HashSet<u64>,
    order: VecDeque<u64>,
}

impl Filter {
    pub fn user(names: Vec<Party>) -> Self {
        Self::User(names, Followed::default())
    }

    pub(super) fn admits(&mut self, message: &Message) -> bool {
        let (names, followed) = match self {
            Self::CallId(wanted) => return message.call_id() == wanted.as_bytes(),
            Self::User(names, followed) => (names, followed),
        };
        let is_user = |uri| names.iter().any(|name| name.is_named_by(&uri));
        let ends = [Name::From, Name::To].into_iter().filter_map(|name| message.address(name));
        let call = stable_hash(&[message.call_id()]);
        if ends.map(|end| end.uri).any(is_user) || followed.calls.contains(&call) {
            return true;
        }
        if !message.uri().is_some_and(is_user) {
            return false;
        }
        followed.calls.insert(call);
        followed.order.push_back(call);
        if followed.order.len() > MOST_FOLLOWED {
            followed
                .order
                .pop_front()
                .into_iter()
                .for_each(|call| _ = followed.calls.remove(&call));
        }
        true
    }
}
