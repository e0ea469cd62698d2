//! A plain registrar as a peer.

use super::mesh::{A, B, Mesh};
use super::site::{name, roles};
use crate::federation::PeerState;
use crate::sip::{Message, Name, Reply};

fn with_registrar() -> Mesh {
    let peer = "[[peer]]\nname = 'b'\nkind = 'registrar'\naddress = '192.0.2.2'\n";
    let mut mesh = Mesh::of(0, &[roles(2) + peer]);
    mesh.process(A).federation.handle_bound(name(B), "192.0.2.1:4000".parse().unwrap());
    mesh
}

fn requests(mesh: &mut Mesh, milliseconds: u64) -> Vec<Message> {
    mesh.run(milliseconds);
    mesh.datagrams.drain(..).map(|bytes| Message::parse(&bytes).unwrap()).collect()
}

fn answer(mesh: &mut Mesh, request: &Message, status: u16) {
    let now = mesh.now(A);
    mesh.process(A).federation.handle_datagram(now, name(B), &Reply::new(status).to(request, b"t"));
}

#[test]
fn a_removal_waits_for_the_register_and_takes_the_next_cseq() {
    let mut mesh = with_registrar();
    mesh.register(A, "first", 600);
    let probe = requests(&mut mesh, 100).remove(0);
    answer(&mut mesh, &probe, 200);
    mesh.register(A, "bob", 600);
    let register = requests(&mut mesh, 100).remove(0);
    assert!(!String::from_utf8_lossy(register.bytes()).contains("Tandem"));
    mesh.remove(A, "bob");
    assert!(requests(&mut mesh, 200).is_empty());
    answer(&mut mesh, &register, 200);
    let removal = requests(&mut mesh, 100).remove(0);
    assert_eq!((removal.get(Name::Expires), removal.cseq().unwrap().number), (Some(&b"0"[..]), 2));
}

#[test]
fn a_silent_registrar_is_probed_with_one_register_until_it_answers() {
    let mut mesh = with_registrar();
    (0..10).for_each(|user| _ = mesh.register(A, &format!("u{user}"), 600));
    for _ in 0..10 {
        assert!(!requests(&mut mesh, 2_000).is_empty() && mesh.status(A, B).pending == 1);
    }
    assert_eq!(mesh.status(A, B).state, PeerState::Down);
    let probe = requests(&mut mesh, 2_000).pop().unwrap();
    answer(&mut mesh, &probe, 200);
    let rest = requests(&mut mesh, 100);
    rest.iter().for_each(|request| answer(&mut mesh, request, 200));
    assert!(rest.len() == 9 && mesh.status(A, B).in_sync);
}

#[test]
fn a_challenge_is_not_answered_and_keeps_the_mark() {
    let mut mesh = with_registrar();
    mesh.register(A, "bob", 600);
    let request = requests(&mut mesh, 100).remove(0);
    answer(&mut mesh, &request, 401);
    assert!(mesh.status(A, B).problems.concat().contains("make it trust this node's address"));
    let again = requests(&mut mesh, 1_200).remove(0);
    assert!(again.get(Name::Authorization).is_none());
    answer(&mut mesh, &again, 400);
    assert_eq!((mesh.status(A, B).errors, mesh.status(A, B).backlog), (2, 0));
}
