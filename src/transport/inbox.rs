//! How other threads reach a worker.

use std::sync::Arc;
use std::task::Wake;
use std::{io, mem};

use parking_lot::Mutex;

use super::reading::Loan;
use super::stream::{Link, LinkId, Permit};
use super::sys::Bell;
use crate::net::Input;

pub enum Letter {
    Input(Input<'static>),
    /// A new connection for this worker to read. One to a peer counts against no limit.
    Adopt(Arc<Link>, Option<Permit>),
    /// One of its connections has something to do.
    Serve(LinkId),
    Close(LinkId),
    /// Let the first worker read your UDP sockets.
    Lend,
    /// Nobody reads these now: they are lent to you, or given back.
    Read(Loan),
    Stop,
}

/// Each letter stands for a connection, a worker, or a question in flight, and those are bounded.
pub struct Inbox {
    letters: Mutex<Vec<Letter>>,
    pub bell: Bell,
}

impl Inbox {
    pub fn new() -> io::Result<Self> {
        Ok(Self { letters: Mutex::default(), bell: Bell::new()? })
    }

    pub fn post(&self, letter: Letter) {
        let mut letters = self.letters.lock();
        letters.push(letter);
        let first = letters.len() == 1;
        drop(letters);
        if first {
            self.bell.ring();
        }
    }

    pub fn take(&self) -> Vec<Letter> {
        mem::take(&mut self.letters.lock())
    }
}

/// Has a connection served when the runtime that watches its socket finds it ready.
pub struct ServeOnWake(pub Arc<Inbox>, pub LinkId);

impl Wake for ServeOnWake {
    fn wake(self: Arc<Self>) {
        self.0.post(Letter::Serve(self.1));
    }
}
