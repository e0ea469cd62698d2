//! Whole flows through real cores.

mod admission;
mod anycast;
mod basics;
mod calls;
mod cancel;
mod dialogs;
mod forking;
mod locating;
mod media;
mod members;
mod nat;
mod registrar;
mod script;
mod standby;
mod timers;
mod trunks;
mod trust;
