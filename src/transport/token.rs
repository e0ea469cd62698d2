//! What an epoll event is about.

use super::stream::LinkId;

#[derive(Clone, Copy)]
pub enum Token {
    Alarm,
    Inbox,
    /// Numbered through all workers' sockets.
    Udp(usize),
    Listener(usize),
    Link(LinkId),
}

impl Token {
    pub fn pack(self) -> u64 {
        match self {
            Self::Alarm => 0,
            Self::Inbox => 1,
            Self::Udp(index) => (index as u64) << 3 | 2,
            Self::Listener(index) => (index as u64) << 3 | 3,
            Self::Link(id) => id.0 << 3 | 4,
        }
    }

    pub fn unpack(token: u64) -> Self {
        match (token & 7, token >> 3) {
            (0, _) => Self::Alarm,
            (1, _) => Self::Inbox,
            (2, index) => Self::Udp(index as usize),
            (3, index) => Self::Listener(index as usize),
            (_, id) => Self::Link(LinkId(id)),
        }
    }
}
