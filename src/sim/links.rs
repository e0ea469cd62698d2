//! The members' real federation cores, joined by connections that lose nothing.

use super::world::{Event, World};
use crate::federation::{Connection, ConnectionId, Direction, Output};
use crate::node::NodeName;

pub enum LinkEvent {
    Timeout,
    Connected(Connection),
    Bytes(ConnectionId, Vec<u8>),
    Closed(ConnectionId),
}

impl World {
    pub fn index_of(&self, name: NodeName) -> Option<usize> {
        self.nodes.iter().position(|node| node.engine.settings().node.name == name)
    }

    pub(super) fn tell_federation(&mut self, node: usize, event: LinkEvent) {
        if !self.nodes[node].alive {
            return;
        }
        let (now, federation) = (self.now, &mut self.nodes[node].federation);
        match event {
            LinkEvent::Timeout => federation.handle_timeout(now),
            LinkEvent::Connected(connection) => federation.handle_connected(now, connection),
            LinkEvent::Bytes(id, bytes) => federation.handle_bytes(now, id, &bytes),
            LinkEvent::Closed(id) => federation.handle_closed(now, id, "closed"),
        }
        for output in federation.take_outputs() {
            self.carry_out_for_federation(node, output);
        }
    }

    fn carry_out_for_federation(&mut self, node: usize, output: Output) {
        let (id, event) = match output {
            Output::Send(id, bytes) => (id, LinkEvent::Bytes(id, bytes)),
            Output::Close(id) => (id, LinkEvent::Closed(id)),
            Output::Attach(..) | Output::Datagram(..) => return,
            Output::Dial(peer, purpose) => {
                let Some(far) = self.index_of(peer).filter(|&far| self.nodes[far].alive) else {
                    return self.nodes[node]
                        .federation
                        .handle_dial_failed(self.now, peer, purpose, "refused");
                };
                let (id, own) = (
                    ConnectionId(self.next_serial()),
                    self.nodes[node].engine.settings().node.name,
                );
                self.links.insert(id, [node, far]);
                for (node, peer, direction) in
                    [(far, own, Direction::Accepted), (node, peer, Direction::Dialled)]
                {
                    self.soon(Event::Link {
                        node,
                        event: LinkEvent::Connected(Connection { id, peer, purpose, direction }),
                    });
                }
                return;
            }
        };
        if let Some(far) =
            self.links.get(&id).and_then(|ends| ends.iter().copied().find(|&end| end != node))
        {
            self.soon(Event::Link { node: far, event });
        }
    }

    /// Ends a node's process: its peers see their connections close.
    pub fn kill(&mut self, node: usize) {
        self.nodes[node].alive = false;
        let own: Vec<_> =
            self.links.iter().filter(|(_, ends)| ends.contains(&node)).map(|(id, _)| *id).collect();
        own.into_iter().for_each(|id| self.carry_out_for_federation(node, Output::Close(id)));
    }
}
