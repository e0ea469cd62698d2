//! Cuts Lua source that is known to compile into tokens (Lua 5.4 manual, section 3.1).

const KEYWORDS: [&str; 22] = [
    "and", "break", "do", "else", "elseif", "end", "false", "for", "function", "goto", "if", "in",
    "local", "nil", "not", "or", "repeat", "return", "then", "true", "until", "while",
];
const LONG_SIGNS: [&str; 10] = ["...", "..", "==", "~=", "<=", ">=", "<<", ">>", "//", "::"];

/// What every string and every number reads as.
pub(super) const STRING: &str = "\"";
const NUMBER: &str = "0";

#[derive(Clone, Copy, Default)]
pub(super) struct Token<'a> {
    pub text: &'a str,
    pub line: usize,
    pub is_name: bool,
}

pub(super) fn tokens(mut rest: &str) -> Vec<Token<'_>> {
    let (mut found, mut line) = (Vec::new(), 1);
    while let Some(first) = rest.chars().next() {
        let word = |also: &str| {
            let ends = |letter: char| !letter.is_ascii_alphanumeric() && !also.contains(letter);
            rest.find(ends).unwrap_or(rest.len())
        };
        let (length, text) = if first.is_whitespace() {
            (first.len_utf8(), None)
        } else if let Some(comment) = rest.strip_prefix("--") {
            let to_line_end = || comment.find('\n').unwrap_or(comment.len());
            (2 + long_bracket(comment).unwrap_or_else(to_line_end), None)
        } else if let Some(length) = long_bracket(rest).or_else(|| quoted(rest)) {
            (length, Some(STRING))
        } else if first.is_ascii_digit() {
            (word("."), Some(NUMBER))
        } else {
            let sign = LONG_SIGNS.iter().find(|sign| rest.starts_with(**sign));
            let length = sign.map_or(word("_").max(first.len_utf8()), |sign| sign.len());
            (length, Some(&rest[..length]))
        };
        let is_word = first.is_ascii_alphabetic() || first == '_';
        found.extend(text.map(|text| Token {
            text,
            line,
            is_name: is_word && !KEYWORDS.contains(&text),
        }));
        line += rest[..length].matches('\n').count();
        rest = &rest[length..];
    }
    found
}

/// The length of a `[==[ ... ]==]` at the start.
fn long_bracket(text: &str) -> Option<usize> {
    let inner = text.strip_prefix('[')?;
    let level = inner.len() - inner.trim_start_matches('=').len();
    let body = inner[level..].strip_prefix('[')?;
    Some(body.find(&format!("]{}]", &inner[..level]))? + 2 * (level + 2))
}

fn quoted(text: &str) -> Option<usize> {
    let mut bytes = text.bytes().enumerate();
    let (_, quote) = bytes.next().filter(|(_, first)| b"\"'".contains(first))?;
    loop {
        match bytes.next()? {
            (_, b'\\') => _ = bytes.next(),
            (at, byte) if byte == quote => return Some(at + 1),
            _ => {}
        }
    }
}
