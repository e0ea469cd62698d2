//! The system tests use the real rtpengine. This one can be made to lose packets and fall silent.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};

use bstr::ByteSlice;

use super::*;
use crate::net::{MediaCommand, MediaRequest};

/// Takes every call, and gives its own address as the description.
struct Relay {
    address: SocketAddr,
    /// How many more commands, pings aside, it will ignore. All of them, and pings, at the most.
    deaf_to: Arc<AtomicUsize>,
    commands: mpsc::Receiver<String>,
}

impl Relay {
    fn new() -> Self {
        let ((socket, address), (report, commands)) = (udp_socket("127.0.0.1"), mpsc::channel());
        let deaf_to = Arc::new(AtomicUsize::new(0));
        let ignoring = deaf_to.clone();
        std::thread::spawn(move || {
            let mut buffer = [0; 1500];
            while let Ok((length, from)) = socket.recv_from(&mut buffer) {
                let (cookie, command) = buffer[..length].split_once_str(" ").unwrap();
                let own = address.to_string();
                let reply = match ignoring.load(Ordering::SeqCst) {
                    usize::MAX => continue,
                    _ if command.contains_str("4:ping") => " d6:result4:ponge".to_owned(),
                    0 => format!(" d3:sdp{}:{own}6:result2:oke", own.len()),
                    more => {
                        ignoring.store(more - 1, Ordering::SeqCst);
                        continue;
                    }
                };
                if !command.contains_str("4:ping") {
                    let _ = report.send(command.to_str_lossy().into_owned());
                }
                socket.send_to(&[cookie, reply.as_bytes()].concat(), from).unwrap();
            }
        });
        Self { address, deaf_to, commands }
    }
}

fn using(relays: &[SocketAddr]) -> Rig {
    let mut settings = settings("127.0.0.1", &[Transport::Udp]);
    settings.media.rtpengine = relays.to_vec();
    Rig::new(settings)
}

fn request(command: MediaCommand, call: usize) -> MediaRequest {
    MediaRequest { command, call_id: call.to_string().into(), from_tag: "f".into(), to_tag: vec![] }
}

/// Which relay took the call's offer.
fn offer(rig: &Rig, call: usize) -> Option<SocketAddr> {
    let request = request(MediaCommand::Offer("v=0".into()), call);
    rig.order(call % 2, [Output::Media(Some(ticket(0)), request)]);
    let Seen::Media(description) = rig.next() else { panic!("no answer") };
    description.map(|own| own.to_str().unwrap().parse().unwrap())
}

fn up(relay: SocketAddr) -> String {
    format!("tandem_rtpengine_up{{address=\"{relay}\"}}")
}

#[test]
fn commands_are_encoded_and_repeated_when_lost() {
    let relay = Relay::new();
    let rig = using(&[relay.address]);
    relay.deaf_to.store(1, Ordering::SeqCst);
    assert_eq!(offer(&rig, 7), Some(relay.address));
    let sent = "d7:command5:offer7:call-id1:78:from-tag1:f3:sdp3:v=07:replacel6:originee";
    assert_eq!(relay.commands.recv().unwrap(), sent);
    let delete = MediaRequest { to_tag: "t".into(), ..request(MediaCommand::Delete, 7) };
    rig.order(0, [Output::Media(None, delete)]);
    let sent = "d7:command6:delete7:call-id1:78:from-tag1:f6:to-tag1:t5:flagsl5:fatalee";
    assert!(
        std::iter::repeat_with(|| relay.commands.recv_timeout(PATIENCE).unwrap())
            .any(|got| got == sent)
    );
}

#[test]
fn a_call_stays_where_it_was_put_while_its_first_choice_was_down() {
    let relays = [Relay::new(), Relay::new()];
    let rig = using(&[relays[0].address, relays[1].address]);
    let homes: Vec<_> = (0..40).map(|call| offer(&rig, call).unwrap()).collect();
    assert_eq!(homes.iter().collect::<HashSet<_>>().len(), 2);
    let mut of_first = (0..40).filter(|&call| homes[call] == relays[0].address);
    let (moved, unmoved) = (of_first.next().unwrap(), of_first.next().unwrap());

    relays[0].deaf_to.store(usize::MAX, Ordering::SeqCst);
    assert_eq!(offer(&rig, moved), Some(relays[1].address));
    rig.wait_for(&up(relays[0].address), 0.0);
    relays[0].deaf_to.store(0, Ordering::SeqCst);
    rig.wait_for(&up(relays[0].address), 1.0);
    assert_eq!(offer(&rig, moved), Some(relays[1].address));
    assert_eq!(offer(&rig, unmoved), Some(relays[0].address));
}

#[test]
fn with_no_relay_up_there_is_no_description_until_a_reload_adds_one() {
    assert_eq!(offer(&using(&[]), 0), None);
    let (mut rig, relay) = (using(&[closed_port()]), Relay::new());
    assert_eq!(offer(&rig, 0), None);
    rig.settings.media.rtpengine = vec![relay.address];
    rig.network.reload(&rig.settings).unwrap();
    assert_eq!(offer(&rig, 0), Some(relay.address));
    assert_eq!(rig.registry.render().matches("tandem_rtpengine_up{").count(), 1);
}
