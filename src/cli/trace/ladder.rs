//! Draws messages as arrows between the server and those it talks to, as they come.

use crate::cli::output::printable;
use crate::sip::{Message, text};
use crate::trace::{Direction, Seen};

const LANE: usize = 27;
const MARGIN: usize = "00:00:00.000  ".len();
/// With more, the one that has been silent longest gives up its column.
const MOST_PARTIES: usize = 4;
/// The first party stands left of the server, and the others right of it.
const SERVER: usize = 1;
const MOST_CALLS: usize = 1000;

#[derive(Default)]
pub struct Ladder {
    /// Each party's name, and the number of its last message.
    parties: Vec<(String, usize)>,
    calls: Vec<String>,
    forgotten_calls: usize,
    rungs: usize,
}

impl Ladder {
    /// The lines for one message, with new headings if they have changed.
    pub fn rung(&mut self, seen: &Seen) -> String {
        let mut lines = Vec::new();
        if seen.missed > 0 {
            lines.push(format!("({} messages were missed: this reader is too slow)", seen.missed));
        }
        let (party, is_new) = self.party(format!("{} {}", seen.transport, seen.remote));
        if is_new {
            lines.extend((self.rungs > 1).then(String::new));
            lines.push(self.headings(&seen.node));
        }
        let message = Message::parse(seen.message.as_bytes());
        let call = self.call(message.as_ref().map(Message::call_id).unwrap_or_default());
        let column = if party == 0 { 0 } else { party + 1 };
        let (from, to) =
            if seen.direction == Direction::In { (column, SERVER) } else { (SERVER, column) };
        let arrow = self.arrow(from, to, &message.as_ref().map(label).unwrap_or_default());
        lines.push(format!("{}  {arrow}  {call}", &seen.time.to_string()[11..23]));
        lines.join("\n")
    }

    fn party(&mut self, name: String) -> (usize, bool) {
        self.rungs += 1;
        let known = self.parties.iter().position(|party| party.0 == name);
        if known.is_none() && self.parties.len() < MOST_PARTIES {
            self.parties.push(Default::default());
        }
        let stalest = || (0..self.parties.len()).min_by_key(|&at| self.parties[at].1);
        let at = known.or_else(stalest).unwrap_or_default();
        self.parties[at] = (name, self.rungs);
        (at, known.is_none())
    }

    /// A short number for the call, with its Call-ID the first time.
    fn call(&mut self, call_id: &[u8]) -> String {
        let call_id = printable(&String::from_utf8_lossy(call_id));
        if let Some(at) = self.calls.iter().position(|known| *known == call_id) {
            return format!("#{}", self.forgotten_calls + at + 1);
        }
        if self.calls.len() == MOST_CALLS {
            self.calls.remove(0);
            self.forgotten_calls += 1;
        }
        self.calls.push(call_id.clone());
        format!("#{} {call_id}", self.forgotten_calls + self.calls.len())
    }

    fn headings(&self, node: &str) -> String {
        let mut names: Vec<&str> = self.parties.iter().map(|party| party.0.as_str()).collect();
        names.insert(SERVER, node);
        let mut line = String::new();
        for (column, name) in names.into_iter().enumerate() {
            let start = (MARGIN + column * LANE).saturating_sub(name.len() / 2);
            line = format!("{line}{:1$}{name}", "", start.saturating_sub(line.len()).max(2));
        }
        line
    }

    fn arrow(&self, from: usize, to: usize, label: &str) -> String {
        let column = |at| if at % LANE == 0 { '|' } else { ' ' };
        let mut line: Vec<char> = (0..=self.parties.len() * LANE).map(column).collect();
        let shaft = &mut line[from.min(to) * LANE + 1..from.max(to) * LANE];
        let label: String = label.chars().take(shaft.len() - 6).collect();
        let drawn = format!("{:-^1$}", format!(" {label} "), shaft.len());
        shaft.iter_mut().zip(drawn.chars()).for_each(|(cell, letter)| *cell = letter);
        if from < to {
            shaft[shaft.len() - 1] = '>'
        } else {
            shaft[0] = '<'
        }
        line.into_iter().collect()
    }
}

/// `INVITE`, or `200 OK (BYE)`. A response to an INVITE needs no telling.
fn label(message: &Message) -> String {
    let plain = |bytes| printable(&String::from_utf8_lossy(text::trim(bytes)));
    let Some(status) = message.status() else { return plain(message.method_text()) };
    match message.cseq().filter(|cseq| cseq.method != b"INVITE") {
        Some(cseq) if status.is_success() => {
            format!("{} {} ({})", status.0, plain(message.reason()), plain(cseq.method))
        }
        _ => format!("{} {}", status.0, plain(message.reason())),
    }
}
