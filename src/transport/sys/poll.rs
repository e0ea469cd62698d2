//! epoll, and the two descriptors that wake it: a timer and a bell for other threads.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::ptr;
use std::time::Duration;

use libc::c_int;

use super::checked;

const EVENTS: usize = 256;

fn owned(descriptor: c_int) -> io::Result<OwnedFd> {
    // SAFETY: every caller passes the result of a call that makes a new descriptor.
    checked(descriptor).map(|descriptor| unsafe { OwnedFd::from_raw_fd(descriptor) })
}

#[derive(Clone, Copy)]
pub enum Interest {
    /// Reported for as long as there is something to read.
    WhileReadable,
    /// Reported once for each arrival, whether or not the last was read.
    Arrivals,
    /// Reported once whenever bytes arrive, room to write appears, or the other end hangs up.
    Changes,
    /// Never reported, but for at most one error.
    Nothing,
}

impl Interest {
    fn events(self) -> c_int {
        match self {
            Self::WhileReadable => libc::EPOLLIN,
            Self::Arrivals => libc::EPOLLIN | libc::EPOLLET,
            Self::Changes => libc::EPOLLIN | libc::EPOLLOUT | libc::EPOLLRDHUP | libc::EPOLLET,
            Self::Nothing => libc::EPOLLONESHOT,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Readiness(c_int);

impl Readiness {
    pub fn is_readable(self) -> bool {
        self.0 & libc::EPOLLIN != 0
    }

    pub fn is_error(self) -> bool {
        self.0 & libc::EPOLLERR != 0
    }

    /// Nothing more will arrive, so there will be no further report of it.
    pub fn is_last(self) -> bool {
        self.0 & (libc::EPOLLRDHUP | libc::EPOLLHUP | libc::EPOLLERR) != 0
    }
}

pub struct Poll {
    descriptor: OwnedFd,
    events: Vec<libc::epoll_event>,
}

impl Poll {
    pub fn new() -> io::Result<Self> {
        // SAFETY: the call takes no pointer.
        let descriptor = owned(unsafe { libc::epoll_create1(libc::EPOLL_CLOEXEC) })?;
        Ok(Self { descriptor, events: vec![libc::epoll_event { events: 0, u64: 0 }; EVENTS] })
    }

    /// Watches `source` until it is closed.
    pub fn add(&self, source: &impl AsRawFd, token: u64, interest: Interest) -> io::Result<()> {
        self.control(libc::EPOLL_CTL_ADD, source, token, interest)
    }

    /// For a source that has been added, with which it cannot fail.
    pub fn change(&self, source: &impl AsRawFd, token: u64, interest: Interest) {
        let _ = self.control(libc::EPOLL_CTL_MOD, source, token, interest);
    }

    /// Does nothing if the source has not been added.
    pub fn remove(&self, source: &impl AsRawFd) {
        let _ = self.control(libc::EPOLL_CTL_DEL, source, 0, Interest::Nothing);
    }

    fn control(
        &self,
        action: c_int,
        source: &impl AsRawFd,
        token: u64,
        interest: Interest,
    ) -> io::Result<()> {
        let mut event = libc::epoll_event { events: interest.events() as u32, u64: token };
        let (poll, source) = (self.descriptor.as_raw_fd(), source.as_raw_fd());
        // SAFETY: `event` outlives the call.
        checked(unsafe { libc::epoll_ctl(poll, action, source, &raw mut event) }).map(drop)
    }

    /// Says how many events there are for [`Self::event`]. There is no timeout, as the kernel
    /// would set and cancel a timer for each wait: [`Alarm`] is set far less often.
    pub fn wait(&mut self, block: bool) -> usize {
        let (poll, events) = (self.descriptor.as_raw_fd(), self.events.as_mut_ptr());
        // SAFETY: `events` has room for `EVENTS`.
        let count = unsafe { libc::epoll_wait(poll, events, EVENTS as c_int, -c_int::from(block)) };
        // With a valid descriptor and buffer, only a signal makes it fail.
        usize::try_from(count).unwrap_or(0)
    }

    pub fn event(&self, index: usize) -> (u64, Readiness) {
        let event = self.events[index];
        (event.u64, Readiness(event.events as c_int))
    }
}

/// A timerfd. Watched for [`Interest::Arrivals`], it never has to be read.
pub struct Alarm(pub OwnedFd);

impl Alarm {
    pub fn new() -> io::Result<Self> {
        let flags = libc::TFD_CLOEXEC | libc::TFD_NONBLOCK;
        // SAFETY: the call takes no pointer.
        owned(unsafe { libc::timerfd_create(libc::CLOCK_MONOTONIC, flags) }).map(Self)
    }

    /// Replaces the time set before. `delay` is not zero.
    pub fn ring_after(&self, delay: Duration) {
        let once = libc::itimerspec {
            it_interval: libc::timespec { tv_sec: 0, tv_nsec: 0 },
            it_value: libc::timespec {
                tv_sec: i32::try_from(delay.as_secs()).unwrap_or(i32::MAX).into(),
                tv_nsec: delay.subsec_nanos() as _,
            },
        };
        // SAFETY: `once` outlives the call, which fails only for a time out of range.
        unsafe { libc::timerfd_settime(self.0.as_raw_fd(), 0, &raw const once, ptr::null_mut()) };
    }
}

/// An eventfd. Watched for [`Interest::Arrivals`], it never has to be read.
pub struct Bell(pub File);

impl Bell {
    pub fn new() -> io::Result<Self> {
        // SAFETY: the call takes no pointer.
        let descriptor = unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) };
        owned(descriptor).map(|descriptor| Self(descriptor.into()))
    }

    pub fn ring(&self) {
        // It fails only once it has been rung 2^64 times.
        let _ = (&self.0).write(&1u64.to_ne_bytes());
    }
}
