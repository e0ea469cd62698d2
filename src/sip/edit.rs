//! Edits, spliced into a message's bytes. Callers pass only text that is valid where it goes.

use std::ops::Range;

use super::message::{Header, Line, Start};
use super::{Message, Name, text};

impl Message {
    /// Where `part`, a view into this message, lies in it.
    pub fn span(&self, part: &[u8]) -> Range<usize> {
        let start = (part.as_ptr() as usize).wrapping_sub(self.bytes.as_ptr() as usize);
        assert!(start <= self.bytes.len(), "a span is taken of the message's own bytes");
        start..start + part.len()
    }

    /// Replaces part of the Request-URI or of one header's value. An empty `range` inserts.
    pub fn replace(&mut self, range: Range<usize>, with: &[u8]) {
        let (from, to) = (range.start as u32, range.end as u32);
        let shift = self.splice(range, [with]);
        let moved = |offset: &mut u32| *offset = offset.wrapping_add(shift);
        if let Start::Request { uri, .. } = &mut self.start
            && to <= uri.end
        {
            moved(&mut uri.end);
        }
        for line in self.lines.iter_mut().filter(|line| line.end > from) {
            if line.start > from {
                moved(&mut line.start);
                moved(&mut line.value_start);
            } else {
                self.tags.forget(line.name);
            }
            moved(&mut line.value_end);
            moved(&mut line.end);
        }
    }

    pub fn set_uri(&mut self, uri: &[u8]) {
        self.replace(self.span(self.uri_text()), uri);
    }

    /// Adds a line above the header's others; if it has none, below the last Via.
    pub fn prepend(&mut self, name: Name, value: &[u8]) {
        let first = self.lines.iter().position(|line| line.name == name);
        let below_vias =
            || self.lines.iter().rposition(|line| line.name == Name::Via).map(|at| at + 1);
        self.insert(first.or_else(below_vias).unwrap_or(0), name.as_str(), value);
    }

    /// Adds a line above all others.
    pub fn prepend_first(&mut self, name: impl AsRef<str>, value: &[u8]) {
        self.insert(0, name.as_ref(), value);
    }

    /// Adds a line below all others.
    pub fn append(&mut self, name: &str, value: &[u8]) {
        self.insert(self.lines.len(), name, value);
    }

    /// Replaces the value of a header's first line, or adds the header.
    pub fn set(&mut self, name: Name, value: &[u8]) {
        match self.get(name) {
            Some(old) => self.replace(self.span(old), value),
            None => self.append(name.as_str(), value),
        }
    }

    pub fn set_number(&mut self, name: Name, number: impl itoa::Integer) {
        self.set(name, itoa::Buffer::new().format(number).as_bytes());
    }

    /// Removes every line that `unwanted` picks.
    pub fn remove_if(&mut self, mut unwanted: impl FnMut(Header<'_>) -> bool) {
        let picked: Vec<usize> = self
            .headers()
            .enumerate()
            .filter(|(_, header)| unwanted(*header))
            .map(|(at, _)| at)
            .collect();
        picked.into_iter().rev().for_each(|at| self.remove_line(at));
    }

    /// Removes the first item of a comma-separated header.
    pub fn pop_first(&mut self, name: Name) {
        let Some(at) = self.lines.iter().position(|line| line.name == name) else {
            return;
        };
        let second = self.get(name).and_then(|value| text::list(value).nth(1));
        match second.map(|second| self.span(second).start) {
            Some(second) => self.replace(self.lines[at].value_start as usize..second, b""),
            None => self.remove_line(at),
        }
    }

    /// Removes the last item of a comma-separated header.
    pub fn pop_last(&mut self, name: Name) {
        let Some(at) = self.lines.iter().rposition(|line| line.name == name) else {
            return;
        };
        let items: Vec<_> = self.all(name).last().into_iter().flat_map(text::list).collect();
        match items[..] {
            [.., before, _] => {
                self.replace(self.span(before).end..self.lines[at].value_end as usize, b"")
            }
            _ => self.remove_line(at),
        }
    }

    pub fn set_body(&mut self, body: &[u8]) {
        self.bytes.truncate(self.body as usize);
        self.bytes.extend_from_slice(body);
        self.set_number(Name::ContentLength, body.len());
    }

    /// A stream cannot carry a message without one (section 16.6 step 9).
    pub fn ensure_content_length(&mut self) {
        if self.get(Name::ContentLength).is_none() {
            self.set_number(Name::ContentLength, self.body().len());
        }
    }

    /// A copy with room for `extra` more bytes.
    pub fn copy_with_room(&self, extra: usize) -> Self {
        let mut bytes = Vec::with_capacity(self.bytes.len() + extra);
        bytes.extend_from_slice(&self.bytes);
        let mut lines = Vec::with_capacity(self.lines.len() + 6);
        lines.extend_from_slice(&self.lines);
        Self { bytes, lines, start: self.start.clone(), tags: self.tags.clone(), ..*self }
    }

    fn insert(&mut self, at: usize, name: &str, value: &[u8]) {
        let start = self.lines.get(at).map_or(self.head_end, |line| line.start);
        let parts = [name.as_bytes(), b": ", value, b"\r\n"];
        let length = self.splice(start as usize..start as usize, parts);
        self.shift_lines(at, length);
        let (value_start, end) = (start + name.len() as u32 + 2, start + length);
        let name = Name::parse(name.as_bytes());
        self.seen |= name.bit();
        self.tags.forget(name);
        self.lines.insert(at, Line { name, start, value_start, value_end: end - 2, end });
    }

    fn remove_line(&mut self, at: usize) {
        let line = self.lines.remove(at);
        self.tags.forget(line.name);
        let shift = self.splice(line.start as usize..line.end as usize, []);
        self.shift_lines(at, shift);
    }

    fn shift_lines(&mut self, from: usize, shift: u32) {
        for line in &mut self.lines[from..] {
            for offset in
                [&mut line.start, &mut line.value_start, &mut line.value_end, &mut line.end]
            {
                *offset = offset.wrapping_add(shift);
            }
        }
    }

    /// Changes bytes before the empty line, and returns the growth as a wrapping number.
    #[inline]
    fn splice<const N: usize>(&mut self, range: Range<usize>, parts: [&[u8]; N]) -> u32 {
        let (old, added) = (self.bytes.len(), parts.iter().map(|part| part.len()).sum::<usize>());
        let new = old - range.len() + added;
        if new != old {
            self.bytes.resize(old.max(new), 0);
            self.bytes.copy_within(range.end..old, range.start + added);
            self.bytes.truncate(new);
        }
        let mut at = range.start;
        for part in parts {
            self.bytes[at..at + part.len()].copy_from_slice(part);
            at += part.len();
        }
        let shift = (new as u32).wrapping_sub(old as u32);
        self.head_end = self.head_end.wrapping_add(shift);
        self.body = self.body.wrapping_add(shift);
        shift
    }
}
