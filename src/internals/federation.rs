//! A primary and a backup, whose connection is tampered with. docs/testing.md lists the steps.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bstr::ByteSlice;

use super::node::settings;
use super::stage::Stage;
use super::{framed, steps};
use crate::config::Settings;
use crate::federation::{Connection, ConnectionId, Direction, Federation, Output};
use crate::node::NodeName;
use crate::sip::{Message, Reply};

const NAMES: [&str; 3] = ["a", "b", "plain"];

static SETTINGS: LazyLock<[Arc<Settings>; 2]> = LazyLock::new(|| {
    ["a", "b"].map(|name| {
        settings(&format!(
            "node.name = '{name}'
            sip.listen = ['udp://192.0.2.1', 'tcp://192.0.2.1']
            federation.check_interval = 5
            domain = [{{ name = 'example.test', primary = 'a', backups = ['b', 'plain'] }}]
            peer = [
              {{ name = 'a', address = '192.0.2.11', fingerprint = 'sha256:{:064x}' }},
              {{ name = 'b', address = '192.0.2.12', fingerprint = 'sha256:{:064x}' }},
              {{ name = 'plain', address = '192.0.2.13', kind = 'registrar' }},
            ]",
            1, 2
        ))
    })
});

/// Whatever a member is told, it does not panic, and the talk comes to an end.
pub fn federation(script: &[u8]) {
    let stages = SETTINGS.clone().map(Stage::new);
    let members = stages.each_ref().map(|stage| stage.node.federation());
    let (replication, forgeries, datagram, connections) = Default::default();
    let mut pair = Pair { stages, members, replication, forgeries, datagram, connections };
    for member in &mut pair.members {
        member.handle_bound(name(2), ([192, 0, 2, 1], 5070).into());
    }
    for (action, digit, text) in steps(script) {
        pair.step(action, digit, text);
        pair.settle();
    }
    (0..3).for_each(|_| pair.wait(Duration::from_secs(1)));
    pair.members.iter().for_each(|member| _ = member.status(pair.stages[0].now));
}

fn name(index: usize) -> NodeName {
    NAMES[index].parse().expect("a valid name")
}

struct Pair {
    stages: [Stage; 2],
    members: [Federation; 2],
    /// The connection on which something was last said.
    replication: Option<ConnectionId>,
    /// Text to look for in what is said next, and what to put in place of the value after it.
    forgeries: Vec<(Vec<u8>, Vec<u8>)>,
    /// The latest to the plain registrar, and who sent it.
    datagram: Option<(usize, Message)>,
    connections: u64,
}

impl Pair {
    fn step(&mut self, action: u8, digit: usize, text: &[u8]) -> Option<()> {
        let (side, now) = (digit % 2, self.stages[0].now);
        match action {
            b'X' => self.members[side].handle_bytes(now, self.replication?, text),
            b'S' => self.members[side].handle_bytes(now, self.replication?, &framed(text)),
            b'F' => {
                let (before, value) = text.split_once_str("|")?;
                self.forgeries.push((before.into(), value.into()));
            }
            b'Z' => {
                let id = self.replication?;
                self.members.iter_mut().for_each(|member| member.handle_closed(now, id, "closed"));
            }
            b'P' => {
                let (side, request) = self.datagram.take()?;
                let reply = Reply::new(200).to(&request, b"plain").replacen("200 OK", text, 1);
                self.members[side].handle_datagram(now, name(2), &reply);
            }
            b'U' => self.stages[0].node.add_user(&format!("u{digit}")),
            b'R' => self.stages[0].node.remove_user(&format!("u{digit}")),
            b't' => self.wait(Duration::from_millis(10 << digit)),
            _ => self.stages[side].step(action, digit / 2, text)?,
        }
        Some(())
    }

    fn wait(&mut self, duration: Duration) {
        for (stage, member) in self.stages.iter_mut().zip(&mut self.members) {
            stage.wait(duration);
            member.handle_timeout(stage.now);
        }
        self.settle();
    }

    fn settle(&mut self) {
        for _ in 0..10_000 {
            let outputs = self.members.each_mut().map(Federation::take_outputs);
            if outputs.iter().all(Vec::is_empty) {
                return;
            }
            for (side, outputs) in outputs.into_iter().enumerate() {
                outputs.into_iter().for_each(|output| self.carry_out(side, output));
            }
        }
        panic!("the members talk for ever while no time passes");
    }

    fn carry_out(&mut self, side: usize, output: Output) {
        let (far, now) = (1 - side, self.stages[0].now);
        match output {
            Output::Dial(peer, purpose) if peer == name(far) => {
                self.connections += 1;
                let id = ConnectionId(self.connections);
                for (end, direction) in [(far, Direction::Accepted), (side, Direction::Dialled)] {
                    let connection = Connection { id, peer: name(1 - end), purpose, direction };
                    self.members[end].handle_connected(now, connection);
                }
            }
            Output::Send(id, mut bytes) => {
                // A blank line is a keep-alive.
                let said = bytes.trim_ascii_start();
                assert!(said.is_empty() || Message::parse(said).is_some(), "{:?}", said.as_bstr());
                self.forgeries.retain(|(before, value)| forge(&mut bytes, before, value).is_none());
                self.replication = Some(id);
                self.members[far].handle_bytes(now, id, &bytes);
            }
            Output::Close(id) => self.members[far].handle_closed(now, id, "closed"),
            Output::Datagram(_, bytes) => {
                self.datagram = Some((side, Message::parse(&bytes).expect("it sends only SIP")));
            }
            Output::Dial(..) | Output::Attach(..) => {}
        }
    }
}

fn forge(bytes: &mut Vec<u8>, before: &[u8], value: &[u8]) -> Option<()> {
    let start = bytes.find(before)? + before.len();
    let length = bytes[start..].find_byteset(b";, \r\n")?;
    bytes.splice(start..start + length, value.iter().copied());
    Some(())
}
