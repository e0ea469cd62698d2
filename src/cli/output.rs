//! What commands print. Results go to standard output, and remarks to standard error.

use std::fmt::Display;
use std::io::{self, BufWriter, Write};

use anyhow::Result;
use serde::Serialize;

/// The reader of standard output has gone, as `head` does. It ends a command without complaint.
#[derive(Debug, thiserror::Error)]
#[error("standard output was closed")]
pub struct Closed;

fn print(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Ok(()) => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(Closed.into()),
        Err(error) => Err(anyhow::Error::new(error).context("cannot write the output")),
    }
}

pub fn line(text: impl Display) -> Result<()> {
    print(|out| writeln!(out, "{text}"))
}

/// A line from a check, which must go on to its exit status even if nobody reads any more.
pub fn finding(text: impl Display) -> Result<()> {
    line(text).or_else(|error| if error.is::<Closed>() { Ok(()) } else { Err(error) })
}

pub fn note(text: impl Display) {
    _ = writeln!(io::stderr(), "{text}");
}

pub fn warnings(warnings: &[String]) {
    warnings.iter().for_each(|warning| note(format!("warning: {warning}")));
}

pub fn json(value: &impl Serialize) -> Result<()> {
    print(|out| {
        serde_json::to_writer_pretty(&mut *out, value)?;
        writeln!(out)
    })
}

/// Aligned columns. An empty cell shows as `-`, so that `awk` counts columns rightly.
pub fn table<const N: usize>(
    heads: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    let rows = std::iter::once(heads.map(str::to_owned)).chain(rows);
    let rows: Vec<[String; N]> = rows.map(|row| row.map(|cell| printable(&cell))).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(MOST_PADDING)
    });
    print(|out| {
        for row in &rows {
            let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
            writeln!(out, "{}", cells.collect::<String>().trim_end())?;
        }
        Ok(())
    })
}

/// One long cell does not widen every row.
const MOST_PADDING: usize = 60;

/// Text from the wire must not move the cursor, start a line or turn the writing around.
pub fn printable(cell: &str) -> String {
    let mut text = String::from(if cell.is_empty() { "-" } else { "" });
    for letter in cell.chars() {
        if letter.is_control()
            || matches!(letter, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
        {
            text.extend(letter.escape_default());
        } else {
            text.push(letter);
        }
    }
    text
}

/// "1 user", "2 users".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
