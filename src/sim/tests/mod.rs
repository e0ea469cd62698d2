//! Whole flows through real cores.

mod basics;
mod calls;
mod cancel;
mod dialogs;
mod forking;
mod script;
mod timers;
