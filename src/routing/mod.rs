//! The Lua routing script, and what it may call.

mod api;
mod call;
mod fields;
mod headers;
mod library;
mod sandbox;
mod script;

pub use script::{Script, ScriptMeters, Source};
