//! The Lua routing script, and what it may call.

mod api;
mod call;
mod entry;
mod fields;
mod headers;
mod library;
mod lint;
mod listing;
mod sandbox;
mod script;
mod steps;
#[cfg(test)]
mod tests;
mod tokens;

pub use script::{Script, ScriptMeters, Source};
pub use steps::STEPS;
