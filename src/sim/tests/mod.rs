//! Whole flows through real cores.

mod basics;
mod cancel;
mod dialogs;
mod forking;
mod timers;
