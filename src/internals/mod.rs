//! Entry points for the fuzz targets and for `benches/hot.rs`. No part of the stable interface.
//!
//! Each fuzz target takes any bytes, does no I/O, and panics only if it has found a fault.

mod federation;
pub mod hot;
mod node;
mod sip;
mod small;
mod stage;

pub use federation::federation;
pub use sip::sip;
pub use small::small;
pub use stage::engine;

use bstr::ByteSlice;

/// Reads a script. Each step starts a line with `@`, a letter and a digit; the rest is its text.
fn steps(script: &[u8]) -> impl Iterator<Item = (u8, usize, &[u8])> {
    const MOST: usize = 40;
    let steps = script.strip_prefix(b"@").unwrap_or(script).split_str("\n@");
    steps.take(MOST).filter_map(|step| match step {
        [action, digit, text @ ..] => {
            Some((*action, usize::from(digit % 16), text.strip_prefix(b" ").unwrap_or(text)))
        }
        _ => None,
    })
}

/// A message from text with bare line feeds and no Content-Length.
fn framed(text: &[u8]) -> Vec<u8> {
    let (head, body) = text.split_once_str("\n\n").unwrap_or((text.trim_ascii_end(), b""));
    let (head, body) = (head.replace("\n", "\r\n"), body.replace("\n", "\r\n"));
    [head, format!("\r\nContent-Length: {}\r\n\r\n", body.len()).into(), body].concat()
}
