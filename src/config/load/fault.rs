//! What is wrong with a key, in an operator's words and without the secrets that values may hold.

use std::fmt;

use serde_path_to_error::{Error, Segment};

pub struct Fault {
    /// Such as `domain.0.name`.
    pub key: String,
    problem: String,
    of_type: bool,
}

impl Fault {
    pub fn new(key: impl Into<String>, problem: impl Into<String>) -> Self {
        Self { key: key.into(), problem: problem.into(), of_type: false }
    }

    pub fn of_serde(error: &Error<toml::de::Error>) -> Self {
        let steps = error.path().iter().filter_map(|segment| match segment {
            Segment::Seq { index } => Some(index.to_string()),
            Segment::Map { key } => Some(key.clone()),
            Segment::Enum { .. } | Segment::Unknown => None,
        });
        let message = error.inner().message();
        Self {
            key: steps.collect::<Vec<_>>().join("."),
            problem: reword(message),
            of_type: message.starts_with("invalid type"),
        }
    }

    /// Whether the value is of the wrong type altogether.
    pub fn is_of_type(&self) -> bool {
        self.of_type
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.key.split('.').filter(|s| s.parse::<usize>().is_err()).collect();
        write!(f, "{}: {}", names.join(".").escape_debug(), self.problem)
    }
}

/// TOML's own report quotes the line, which may hold a password.
pub fn of_syntax(message: &str, line: &str) -> String {
    let cure = if line.contains(['“', '”', '„', '‘', '’']) {
        "use straight quotes"
    } else if line.contains('\u{A0}') {
        "replace the no-break space with a plain one"
    } else if line.contains('\\') {
        "put text that holds a backslash in single quotes"
    } else if message.contains("duplicate") {
        "keep one of the two"
    } else {
        "write [section], key = 1, key = \"text\" or key = [\"a\", \"b\"]"
    };
    format!("{}; {cure}", message.replace('\n', ", "))
}

/// serde's messages have a fixed form: what was found, then ", expected" and what was wanted.
fn reword(message: &str) -> String {
    let (found, wanted) = message.rsplit_once(", expected ").unwrap_or((message, ""));
    let choices: Vec<&str> = wanted.split('`').skip(1).step_by(2).collect();
    let quoted = |opening: &str| found.strip_prefix(opening)?.strip_suffix('`');
    if let Some(key) = quoted("unknown field `") {
        match nearest(key, &choices) {
            (meant, true) => format!("unknown key; did you mean `{meant}`?"),
            (meant, false) => format!(
                "unknown key; the nearest is `{meant}`, and the keys here are {}",
                choices.join(", ")
            ),
        }
    } else if quoted("unknown variant `").is_some() {
        format!("unknown value; write one of \"{}\"", choices.join("\", \""))
    } else if let Some(key) = quoted("missing field `") {
        format!("the key `{key}` is missing; add it")
    } else if found.starts_with("invalid type") || found.starts_with("invalid value") {
        format!("write {}", describe(wanted))
    } else if message == "invalid socket address syntax" {
        "write an IP address and a port, like \"127.0.0.1:9060\" or \"[::1]:9060\"".to_owned()
    } else {
        message.split(' ').map(without_password).collect::<Vec<_>>().join(" ")
    }
}

/// The closest choice, and whether it is close enough to be a slip.
fn nearest<'a>(key: &str, choices: &[&'a str]) -> (&'a str, bool) {
    let key = key.to_lowercase();
    let scored = choices.iter().map(|&choice| (choice, strsim::jaro_winkler(&key, choice)));
    let (choice, score) = scored.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default();
    (choice, score > 0.8)
}

fn describe(wanted: &str) -> String {
    let (least, kind) = wanted.strip_prefix("a nonzero ").map_or((0, wanted), |kind| (1, kind));
    let whole = |most: u32| format!("a whole number from {least} to {most}, without quotes");
    match kind {
        "u8" => whole(u8::MAX.into()),
        "u16" => whole(u16::MAX.into()),
        "u32" => whole(u32::MAX),
        "u64" | "usize" => format!("a whole number of {least} or more, without quotes"),
        "a boolean" => "true or false, without quotes".into(),
        "a sequence" => "a list in square brackets, like [\"a\", \"b\"]".into(),
        "a string" | "path string" | "string only" | "string or table" | "socket address" => {
            "text in quotes".into()
        }
        _ if kind.starts_with("struct ") => "a table of keys, not a single value".into(),
        _ => kind.into(),
    }
}

/// Hides what stands before the `@` of a URL.
fn without_password(word: &str) -> String {
    match word.rsplit_once('@') {
        Some((login, host)) if login.contains(':') => {
            format!("{}:...@{host}", login.split(':').next().unwrap_or_default())
        }
        _ => word.to_owned(),
    }
}
