//! Records as CSV (RFC 4180) that a spreadsheet can open safely.

use std::io::{self, Write};

use serde_json::Value;

use super::Record;

const COLUMNS: [&str; 20] = [
    "id",
    "node",
    "call_id",
    "started",
    "answered",
    "ended",
    "duration_ms",
    "caller",
    "caller_name",
    "callee",
    "callee_name",
    "uri",
    "account",
    "trunk",
    "source",
    "status",
    "reason",
    "result",
    "ended_by",
    "connectivity",
];

pub struct Csv<W: Write>(csv::Writer<W>);

impl<W: Write> Csv<W> {
    pub fn new(out: W) -> io::Result<Self> {
        let mut csv =
            Self(csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(out));
        csv.row(COLUMNS.map(str::to_owned))?;
        Ok(csv)
    }

    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        let fields = serde_json::to_value(record)?;
        self.row(COLUMNS.map(|name| match &fields[name] {
            Value::Null => String::new(),
            Value::String(text) => inert(text),
            number => number.to_string(),
        }))
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.0.flush()
    }

    fn row(&mut self, cells: [String; COLUMNS.len()]) -> io::Result<()> {
        self.0.write_record(cells).map_err(|error| match error.into_kind() {
            csv::ErrorKind::Io(error) => error,
            other => io::Error::other(format!("{other:?}")),
        })
    }
}

/// Puts an apostrophe before whatever could start a formula: at the start, and after a semicolon,
/// where the spreadsheets of many countries start a new cell.
fn inert(text: &str) -> String {
    let text = text.replace(char::is_control, " ");
    let guard = |part: &str| {
        let start = part.trim_start_matches(|letter: char| letter.is_whitespace() || letter == '"');
        let is_formula = start.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
        format!("{}{part}", if is_formula { "'" } else { "" })
    };
    text.split_inclusive(';').map(guard).collect()
}
