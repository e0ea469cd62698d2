//! Text files as editors and spreadsheets save them.

use std::path::Path;

use anyhow::{Context, Result, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// A file's text, with no byte-order mark and with `\n` ending each line.
pub struct Decoded {
    pub text: String,
    /// The file is not Unicode and nothing names its code page, so Windows-1252 was assumed.
    pub guessed: bool,
}

/// Reads UTF-8, UTF-16 or Windows-1252 with any line ends.
pub fn read(path: &Path) -> Result<String> {
    let text = || anyhow::Ok(decode(&std::fs::read(path)?, None)?.text);
    text().with_context(|| format!("cannot read {}", path.display()))
}

/// A byte-order mark outranks `declared`, which outranks what the bytes look like.
pub fn decode(bytes: &[u8], declared: Option<&'static Encoding>) -> Result<Decoded> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xD0\xCF\x11\xE0") {
        bail!("it is a workbook, a document or an archive; save it as CSV or plain text");
    }
    let (marked, bytes) = match Encoding::for_bom(bytes) {
        Some((encoding, length)) => (Some(encoding), &bytes[length..]),
        None => (None, bytes),
    };
    let known = marked.or(declared).or_else(|| unmarked_unicode(bytes));
    let encoding = known.unwrap_or(WINDOWS_1252);
    let (text, damaged) = encoding.decode_without_bom_handling(bytes);
    // Some Windows tools add a second mark, and end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}');
    let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    if text.contains('\0') {
        bail!("it is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8");
    }
    if damaged {
        let line = line_at(&text, text.find('\u{FFFD}').unwrap_or(0));
        bail!("line {line} is not valid {}; save the file as UTF-8", encoding.name());
    }
    Ok(Decoded { text, guessed: known.is_none() })
}

/// The number, from 1, of the line that holds the byte at `offset`.
pub fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// UTF-16 shows in the zero half of each ASCII character.
fn unmarked_unicode(bytes: &[u8]) -> Option<&'static Encoding> {
    let start = &bytes[..bytes.len().min(512)];
    let zeros = |half| start.iter().skip(half).step_by(2).filter(|&&byte| byte == 0).count();
    let (first, second) = (zeros(0), zeros(1));
    if first.max(second) * 8 <= start.len() {
        return str::from_utf8(bytes).is_ok().then_some(UTF_8);
    }
    Some(if first > second { UTF_16BE } else { UTF_16LE })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(order).collect()
    }

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let files = [
            "née €\nb\n".into(),
            "\u{FEFF}née €\r\nb\r\n".into(),
            "née €\rb\r\u{1A}".into(),
            utf16("\u{FEFF}née €\r\nb\r\n", u16::to_le_bytes),
            utf16("\u{FEFF}née €\nb\n", u16::to_be_bytes),
            utf16("née €\nb\n", u16::to_le_bytes),
            utf16("née €\nb\n", u16::to_be_bytes),
            b"n\xE9e \x80\r\nb\r\n".to_vec(),
        ];
        for (index, bytes) in files.iter().enumerate() {
            let decoded = decode(bytes, None).unwrap();
            assert_eq!((decoded.text.as_str(), decoded.guessed), ("née €\nb\n", index == 7));
        }
    }

    #[test]
    fn a_declared_code_page_is_used() {
        let decoded = decode(b"\xE4\xE0", Some(encoding_rs::WINDOWS_1251)).unwrap();
        assert_eq!((decoded.text.as_str(), decoded.guessed), ("да", false));
    }

    #[test]
    fn what_is_not_text_is_refused_with_the_cure() {
        let fault = |bytes: &[u8]| decode(bytes, None).err().unwrap().to_string();
        assert!(fault(b"PK\x03\x04rest").contains("save it as CSV"));
        assert!(fault(b"\xFF\xFE\0\0a\0\0\0").contains("save it as UTF-8"));
        assert!(fault(b"a long line with one\0 stray zero\n").contains("is not text"));
        assert!(fault(b"\xEF\xBB\xBFa\nb\xE9\n").starts_with("line 2 is not valid UTF-8"));
    }
}
