//! Links coming and going, roles, keys and clocks.

use super::mesh::{A, B, C, Mesh};
use super::site::{DOMAIN, aor, cards, name, roles};
use crate::federation::{Notice, PeerState};
use crate::members::DomainKey;

fn problems(mesh: &mut Mesh, at: usize, peer: usize) -> String {
    mesh.status(at, peer).problems.join("\n")
}

#[test]
fn when_both_dial_one_link_survives() {
    for seed in 0..40 {
        let mut mesh = Mesh::of(seed, &vec![cards(2) + &roles(2); 2]);
        mesh.delay = 1 + seed * 10;
        mesh.run(8_000);
        assert!(mesh.is_in_sync(), "seed {seed}");
        assert_eq!(mesh.open_connections(), 2, "one for replication and one for calls");
        assert!(mesh.process(A).members.is_up(name(B)) && mesh.process(B).members.is_up(name(A)));
    }
}

#[test]
fn a_member_that_cannot_be_dialled_still_joins() {
    for hidden in [A, B] {
        let mut mesh = Mesh::of(0, &vec![cards(2) + &roles(2); 2]);
        mesh.unlisted.insert(hidden);
        mesh.run(500);
        assert!(mesh.is_in_sync());
    }
}

#[test]
fn silence_is_noticed_in_three_seconds_and_a_return_in_two() {
    let mut mesh = Mesh::joined(2);
    mesh.cut(A, B);
    mesh.run(3_200);
    assert_eq!(mesh.status(A, B).state, PeerState::Down);
    assert!(!mesh.process(A).members.is_up(name(B)));
    mesh.run(60_000);
    assert_eq!(mesh.process(A).registry.value("tandem_peer_up{peer=\"b\"}"), 0.0);
    mesh.cuts.clear();
    mesh.run(2_000);
    assert!(mesh.is_in_sync());
}

#[test]
fn a_start_waits_for_reachable_members_only() {
    let mut mesh = Mesh::joined(3);
    mesh.register(A, "bob", 600);
    mesh.crash(B, true);
    mesh.crash(C, true);
    mesh.start(B);
    let mut waited = 0;
    while let now = mesh.now(B)
        && !mesh.process(B).federation.is_caught_up(now)
    {
        mesh.run(100);
        waited += 100;
    }
    assert!(mesh.rings(B, "bob") && waited <= 1_300);
}

#[test]
fn rival_primaries_are_named_on_both_sides_and_share_nothing() {
    let rival = format!("{}[[domain]]\nname = '{DOMAIN}'\nbackups = ['a']", cards(2));
    let mut mesh = Mesh::of(0, &[cards(2) + &roles(2), rival]);
    mesh.register(A, "bob", 600);
    mesh.run(1_000);
    for (at, peer) in [(A, B), (B, A)] {
        assert!(problems(&mut mesh, at, peer).contains("example.test is not replicated"));
        assert!(!mesh.status(at, peer).in_sync && !mesh.process(at).members.is_up(name(peer)));
    }
    assert!(!mesh.rings(B, "bob"));
    mesh.reload(B, &(cards(2) + &roles(2)));
    mesh.run(1_000);
    assert!(mesh.is_in_sync() && mesh.rings(B, "bob") && problems(&mut mesh, A, B).is_empty());
}

#[test]
fn two_primaries_with_no_backup_agree() {
    let config = format!("{}[[domain]]\nname = '{DOMAIN}'\nprimary = ['b', 'a']", cards(2));
    let mut mesh = Mesh::of(0, &[&config, &config]);
    mesh.run(1_000);
    assert!(mesh.is_in_sync() && problems(&mut mesh, A, B).is_empty());
}

#[test]
fn a_third_member_joins_without_disturbing_the_first_two() {
    let (two, three) = (cards(2) + &roles(2), cards(3) + &roles(3));
    let mut mesh = Mesh::of(0, &[&two, &two, &three]);
    mesh.run(1_000);
    let link = mesh.link(A, B);
    mesh.reload(A, &three);
    mesh.register(B, "bob", 600);
    mesh.run(8_000);
    assert!(problems(&mut mesh, B, A).contains("example.test has different members"));
    assert!(mesh.rings(C, "bob"), "by way of a");
    mesh.reload(B, &three);
    mesh.run(1_500);
    assert!(mesh.is_in_sync() && mesh.link(A, B) == link);
}

#[test]
fn a_peer_learns_nothing_of_other_domains() {
    let private = format!("{}{}[[domain]]\nname = 'private.test'", cards(2), roles(2));
    let mut mesh = Mesh::of(0, &[private, cards(2) + &roles(2)]);
    let (now, aor) = (mesh.now(A).unix, crate::location::Aor::new(b"bob", "private.test"));
    mesh.sites[A].write(&aor, 1, now, |binding| binding.expires.0 += 600_000);
    mesh.tap = Some(Vec::new());
    mesh.run(1_000);
    assert!(mesh.is_in_sync());
    let said: Vec<u8> = mesh.tap.unwrap().into_iter().flat_map(|(_, bytes)| bytes).collect();
    assert!(!String::from_utf8_lossy(&said).contains("private"));
}

#[test]
fn a_route_key_outlives_a_restart_but_not_the_peers_removal() {
    let mut mesh = Mesh::joined(2);
    let DomainKey { id, secret: key, .. } = mesh.sites[A].domain_key();
    mesh.sites[B].save();
    mesh.crash(A, true);
    mesh.crash(B, true);
    mesh.start(B);
    assert_eq!(mesh.process(B).members.key(id), Some((name(A), key)));
    mesh.reload(B, &roles(2));
    mesh.sites[B].save();
    assert!(mesh.process(B).members.key(id).is_none() && mesh.sites[B].records.is_empty());
}

#[test]
fn a_route_key_that_the_store_lost_is_written_again() {
    let mut mesh = Mesh::joined(2);
    mesh.sites[B].save();
    let stored = std::mem::take(&mut mesh.sites[B].records);
    mesh.process(B).journal.rewrite(Vec::new());
    mesh.sites[B].save();
    assert!(stored.len() == 1 && mesh.sites[B].records == stored);
}

#[test]
fn a_peer_that_is_taken_out_gets_nothing_more() {
    let mut mesh = Mesh::joined(2);
    mesh.register(A, "queued", 600);
    mesh.reload(A, &roles(2));
    mesh.register(A, "bob", 600);
    mesh.register(B, "eve", 600);
    mesh.run(5_000);
    assert!(!mesh.rings(B, "bob") && !mesh.rings(A, "eve"));
    assert_eq!(mesh.process(A).location.backlog(name(B)), 0);
    assert!(!mesh.process(A).registry.render().contains("peer=\"b\""));
}

#[test]
fn a_wrong_clock_is_named_on_both_sides_and_its_versions_are_refused() {
    let mut mesh = Mesh::joined(2);
    mesh.sites[B].skew = 90_000;
    mesh.register(B, "bob", 600);
    mesh.run(11_000);
    assert!(problems(&mut mesh, A, B).contains("s ahead of this node's, too far"));
    assert!(problems(&mut mesh, B, A).contains("s behind this node's, too far"));
    assert!(!mesh.rings(A, "bob") && !mesh.status(A, B).in_sync);
    let refused = "tandem_peer_refused_total{peer=\"b\",reason=\"future\"}";
    assert!(mesh.process(A).registry.value(refused) >= 1.0);
    mesh.sites[B].skew = 0;
    mesh.run(30_000);
    assert!(mesh.rings(A, "bob") && mesh.is_in_sync() && problems(&mut mesh, A, B).is_empty());
}

#[test]
fn a_node_whose_clock_was_years_fast_replicates_again_once_it_is_set() {
    let mut mesh = Mesh::joined(2);
    mesh.register(B, "left", 600);
    mesh.run(200);
    mesh.sites[B].skew = 100_000_000_000;
    mesh.register(B, "during", 600);
    mesh.run(11_000);
    mesh.sites[B].skew = 0;
    mesh.remove(B, "left");
    mesh.run(25_000);
    mesh.register(B, "after", 600);
    mesh.run(200);
    assert_eq!(["left", "during", "after"].map(|user| mesh.rings(A, user)), [false, true, true]);
    assert!(mesh.is_in_sync() && mesh.common_table().is_some());
}

#[test]
fn setting_a_fast_clock_dates_its_changes_to_when_they_were_made() {
    for skew in [300_000, 100_000_000_000] {
        let mut mesh = Mesh::joined(2);
        ["back", "gone"].into_iter().for_each(|user| _ = mesh.register(A, user, 600));
        mesh.run(200);
        mesh.sites[B].skew = skew;
        let (made, fast) = (mesh.now(A).unix, mesh.now(B).unix);
        mesh.sites[B].write(&aor("back"), 1, fast, |binding| binding.zombie = true);
        for (user, seconds) in [("gone", 600), ("brief", 20), ("stays", 600)] {
            mesh.register(B, user, seconds);
        }
        mesh.run(5_000);
        mesh.register(A, "back", 600);
        mesh.remove(A, "gone");
        mesh.run(30_000);
        mesh.sites[B].skew = 0;
        let fresh = mesh.register(B, "fresh", 600);
        mesh.run(5_000);
        for at in [A, B] {
            let ringing = ["back", "gone", "brief"].map(|user| mesh.rings(at, user));
            assert_eq!(ringing, [true, false, false], "at {at}, after {skew}");
        }
        let table = mesh.common_table().unwrap();
        let [stays, after] = ["stays", "fresh"].map(|user| &table[&(aor(user), fresh.key)]);
        assert_eq!((stays.version.time(), stays.expires.0), (made, made.0 + 600_000));
        assert_eq!(after.expires, fresh.expires);
    }
}

#[test]
fn a_clock_that_was_set_during_a_restart_is_made_up_for() {
    let mut mesh = Mesh::joined(2);
    mesh.sites[B].skew = 100_000_000_000;
    mesh.register(B, "bob", 600);
    mesh.sites[B].save();
    mesh.crash(B, true);
    mesh.sites[B].skew = 0;
    mesh.start(B);
    let now = mesh.now(B).unix;
    mesh.run(5_000);
    assert!(mesh.is_in_sync());
    assert_eq!(mesh.process(A).location.lookup(&aor("bob"), now)[0].seconds_left(now), 600);
}

#[test]
fn a_clock_that_falls_back_by_mistake_renumbers_nothing() {
    let mut mesh = Mesh::joined(2);
    mesh.register(B, "bob", 600);
    mesh.run(200);
    let before = mesh.common_table().unwrap();
    mesh.sites[B].skew = -100_000_000_000;
    mesh.run(25_000);
    assert_eq!(mesh.common_table(), Some(before));
}

#[test]
fn the_service_gets_notices_and_their_responses() {
    let mut mesh = Mesh::joined(2);
    let (domain, body) = (DOMAIN.into(), b"hello".to_vec());
    let notice = Notice { peer: name(B), domain, id: 7, headers: Vec::new(), body };
    mesh.sites[A].diary.notices.lock().push(notice);
    mesh.run(200);
    mesh.crash(B, true);
    mesh.run(200);
    let entries = mesh.sites[A].diary.entries.lock().join(", ");
    assert!(entries.ends_with("up b example.test, response b 7 HELLO, down b"), "{entries}");
    assert_eq!(mesh.sites[B].diary.entries.lock().last().unwrap(), "notify a example.test");
}

#[test]
fn replacing_a_members_key_replaces_the_route_keys_that_it_knew() {
    let mut mesh = Mesh::joined(3);
    let old = mesh.sites[A].domain_key();
    mesh.reload(A, &(cards(3).replace("0002'", "0009'") + &roles(3)));
    mesh.run(2_000);
    let new = mesh.sites[A].domain_key();
    assert_ne!(new.secret, old.secret);
    assert_eq!(mesh.process(B).members.key(old.id), Some((name(A), new.secret)));
}
