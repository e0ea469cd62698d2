//! What a backup, a former backup and an eavesdropper cannot do.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};

use super::*;
use crate::auth::fields::Fields;

const ALGORITHMS: [&str; 2] = ["MD5", "SHA-256"];

/// The words of every field called `field` in `text`.
fn values(text: &str, field: &str) -> BTreeSet<String> {
    let start = format!(" {field}=\"");
    let quoted = text.split(&start).skip(1).filter_map(|rest| rest.split('"').next());
    quoted.flat_map(str::split_whitespace).map(str::to_owned).collect()
}

/// Continues a hash from an open pair, as its holder can, using only the compression function.
fn extend(words: &str, rest: &str) -> String {
    let state = hex::decode(words).unwrap();
    let state: Vec<u32> = state.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect();
    let bits = 8 * (16 * state.len() + rest.len()) as u64;
    let mut padded = [rest.as_bytes(), &[0x80]].concat();
    padded.resize((padded.len() + 8).next_multiple_of(64) - 8, 0);
    if let Ok(mut state) = <[u32; 4]>::try_from(&*state) {
        padded.extend(bits.to_le_bytes());
        md5::block_api::compress(&mut state, padded.as_chunks().0);
        return hex::encode(state.map(u32::to_le_bytes).concat());
    }
    let mut state = <[u32; 8]>::try_from(state).unwrap();
    padded.extend(bits.to_be_bytes());
    sha2::block_api::compress256(&mut state, padded.as_chunks().0);
    hex::encode(state.map(u32::to_be_bytes).concat())
}

/// How many answers `node` accepts, of all that can be put together from `knowledge`.
fn accepted(knowledge: &str, node: &Node) -> usize {
    let alice = Phone::new("alice").with_password("unknown");
    let mut accepted = 0;
    for known in values(knowledge, "nonce") {
        for response in values(knowledge, "response") {
            let challenge = alice.ask(node);
            let theirs = challenge.nonce();
            let ticket =
                challenge.field("opaque").unwrap_or_else(|| theirs[theirs.len() - 32..].into());
            for nonce in [
                theirs.clone(),
                known.clone(),
                format!("{known}{theirs}"),
                format!("{known}{ticket}"),
            ] {
                let text = challenge.challenge.replace(&theirs, &nonce);
                let challenge =
                    Heard { challenge: format!("{text}, opaque=\"{ticket}\""), ..Heard::default() };
                let extended =
                    |rest: &str| extend(&response, rest.get(known.len()..).unwrap_or_default());
                let answers = [
                    alice.credentials_with(&challenge, extended),
                    Phone { count: None, ..alice.clone() }
                        .credentials_with(&challenge, |_| response.clone()),
                ];
                accepted += answers
                    .iter()
                    .filter(|answer| alice.send(node, &[answer]).status == 200)
                    .count();
            }
        }
    }
    accepted
}

fn each_scheme(mut check: impl FnMut(Federation, &str)) {
    for (kind, algorithm) in
        KINDS.into_iter().flat_map(|kind| ALGORITHMS.map(|algorithm| (kind, algorithm)))
    {
        let rest = "[auth]\npair_pool = 2\n[guard]\nexempt = ['0.0.0.0/0']";
        check(Federation::new(&format!("{kind}\ndigest = '{algorithm}'\n{rest}")), algorithm);
    }
}

#[test]
fn all_that_one_backup_knows_opens_neither_the_primary_nor_another_backup() {
    each_scheme(|federation, _| {
        let knowledge = federation.knowledge("b");
        assert!(accepted(&knowledge, federation.node("b")) > 0, "the answers are well made");
        assert_eq!(accepted(&knowledge, federation.node("a")), 0);
        assert_eq!(accepted(&knowledge, federation.node("c")), 0);
    });
}

#[test]
fn a_backup_never_sees_the_hash_in_any_encoding_nor_the_state_after_it() {
    each_scheme(|federation, _| {
        let mut secrets = Vec::new();
        for login in ["alice", "alice@example.test"] {
            let a1 = format!("{login}:{DOMAIN}:{}", password("alice"));
            let ha1 = ALGORITHMS.map(|algorithm| hash(algorithm, &a1));
            let mut first_block = [
                0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab,
                0x5be0cd19,
            ];
            sha2::block_api::compress256(&mut first_block, ha1[1].as_bytes().as_chunks().0);
            secrets.push(first_block.map(u32::to_be_bytes).concat());
            secrets
                .extend(ha1.iter().flat_map(|ha1| [hex::decode(ha1).unwrap(), ha1.clone().into()]));
        }
        let swap = |secret: &Vec<u8>| {
            secret.chunks(4).flat_map(|word| word.iter().rev()).copied().collect()
        };
        secrets.extend(secrets.iter().map(swap).collect::<Vec<_>>());
        let knowledge = [federation.knowledge("b"), federation.knowledge("c")].concat();
        assert!(knowledge.contains("alice"));
        for piece in secrets.iter().flat_map(|secret| secret.windows(9)) {
            let encodings = [
                hex::encode(piece),
                hex::encode_upper(piece),
                STANDARD_NO_PAD.encode(piece),
                URL_SAFE_NO_PAD.encode(piece),
            ];
            assert!(encodings.iter().all(|encoded| !knowledge.contains(encoded)));
            assert!(memchr::memmem::find(knowledge.as_bytes(), piece).is_none());
        }
    });
}

#[test]
fn only_the_chaining_words_are_sent() {
    each_scheme(|federation, algorithm| {
        let length = hash(algorithm, "").len();
        assert!(
            values(&federation.knowledge("b"), "response")
                .iter()
                .all(|words| words.len() == length)
        );
    });
}

#[test]
fn no_two_backups_periods_or_keys_share_a_prefix_or_a_stamp() {
    let mut federation = Federation::new("");
    let seen = |it: &Federation, backup| values(&it.knowledge(backup), "prefix");
    federation.skip(7 * DAY);
    federation.run(1);
    assert_eq!(seen(&federation, "b").len(), 2);
    // Another operator's node takes the name b, while the old one is still on the link.
    federation.config = federation.config.replace(&peer_block("b", 2), &peer_block("b", 9));
    federation.reload("a");
    federation.run(1);
    assert_eq!(seen(&federation, "b").len(), 2);
    federation.cut("a", "b");
    federation.connect("a", "b");
    federation.run(1);
    assert_eq!((&seen(&federation, "b") | &seen(&federation, "c")).len(), 3 + 2);
    let stamps = |backup| {
        let knowledge = federation.knowledge(backup);
        knowledge.split("stamp=").skip(1).map(|rest| rest[..16].to_owned()).collect::<BTreeSet<_>>()
    };
    assert_eq!((&stamps("b") | &stamps("c")).len(), 2 * 5);
}

#[test]
fn a_nonce_of_another_node_gets_a_fresh_challenge() {
    each_scheme(|federation, _| {
        let alice = Phone::new("alice");
        for (from, to) in [("a", "b"), ("b", "a"), ("b", "c")] {
            let again = alice.answer(federation.node(to), &alice.ask(federation.node(from)));
            assert_eq!((again.status, again.is_stale()), (401, true));
            assert_eq!(alice.answer(federation.node(to), &again).status, 200);
        }
    });
}

#[test]
fn the_primary_calculates_nothing_for_a_nonce_that_a_peer_suggests() {
    each_scheme(|mut federation, _| {
        let knowledge = federation.knowledge("b");
        let set = Fields::parse(
            knowledge.split("Pairs-Set: ").nth(1).unwrap().lines().next().unwrap().as_bytes(),
        );
        let set = set.unwrap().text("set").unwrap().to_owned();
        let wanted = Phone::new("alice").ask(federation.node("c")).nonce();
        let headers = format!(
            "Event: pairs\r\nPairs-Set: set={set}, prefix=\"{wanted}\"\r\n\
             User-Responses: user=\"alice\", responses=999999, nonce=\"{wanted}\"\r\n"
        );
        let response =
            String::from_utf8(federation.notify("b", "a", &headers).into_bytes()).unwrap();
        assert!(!response.contains(&wanted[..24]));
        let is_complete = knowledge.contains("kind=complete");
        assert_eq!(values(&response, "nonce").len(), if is_complete { 2 } else { 0 });
        assert_eq!(federation.notify("c", "a", &headers).status().unwrap().0, 481, "it is b's set");
    });
}

#[test]
fn only_a_primary_may_send_credentials() {
    let mut federation = Federation::new("");
    federation.connect("b", "c");
    for text in federation.member("c").heard.clone() {
        let headers = text.split_once("\r\n").unwrap().1.split("Content-Length").next().unwrap();
        for to in ["a", "c"] {
            assert_eq!(federation.notify("b", to, headers).status().unwrap().0, 403);
        }
    }
}

#[test]
fn a_removed_peer_gets_nothing_more() {
    for (from, to) in [("['b', 'c']".to_owned(), "['c']"), (peer_block("b", 2), "")] {
        let mut federation = Federation::new("pairs = 'complete'");
        federation.config = federation.config.replace(&from, to);
        federation.reload("a");
        let entries = |it: &Federation| it.knowledge("b").matches("User-Nonce-Responses").count();
        let before = entries(&federation);
        for host in 1..=8 {
            federation.status(&Phone::new("bob").at(&format!("203.0.113.{host}:5060")), "b");
        }
        let alice = federation.change_password("alice");
        federation.connect("a", "b");
        federation.skip(7 * DAY);
        federation.run(2);
        assert!(federation.knowledge("b").contains("SIP/2.0 403"), "it asked");
        assert_eq!((entries(&federation), federation.status(&alice, "c")), (before, 200));
    }
}

#[test]
fn a_hundred_thousand_unanswered_challenges_use_up_nothing() {
    for kind in KINDS {
        let (federation, alice) = (Federation::new(kind), Phone::new("alice"));
        let (b, request) = (federation.node("b"), alice.request(&[]));
        let (early, domain) = (alice.ask(b), b.settings.domains.get(DOMAIN).unwrap());
        let mut source = alice.flow;
        for host in 0..100_000u32 {
            source.remote.set_ip(host.to_be_bytes().into());
            b.auth.authenticate(b.now, &b.settings, domain, &alice.claimed, &request, &source);
        }
        assert_eq!((b.count("challenged"), b.journal.backlog()), (100_001.0, 0));
        assert_eq!(alice.answer(b, &early).status, 200);
    }
}

#[test]
fn an_overheard_response_cannot_be_replayed_from_elsewhere() {
    each_scheme(|mut federation, _| {
        let (alice, thief) = (Phone::new("alice"), Phone::new("alice").at("203.0.113.9:5060"));
        let (theirs, own) = (alice.ask(federation.node("b")), thief.ask(federation.node("b")));
        let overheard = alice.credentials(&theirs);
        assert_eq!(alice.send(federation.node("b"), &[&overheard]).status, 200);
        let opaque = |heard: &Heard| heard.field("opaque").unwrap_or("none".into());
        for _ in 0..2 {
            let b = federation.node("b");
            for challenge in [own.clone(), thief.ask(b)] {
                let with_own_ticket = overheard.replace(&opaque(&theirs), &opaque(&challenge));
                assert!(
                    [&overheard, &with_own_ticket]
                        .iter()
                        .all(|value| thief.send(b, &[value]).is_stale())
                );
            }
            federation.run(1);
            federation.restart("b");
        }
    });
}

#[test]
fn a_malformed_notify_is_refused_and_changes_nothing() {
    for kind in KINDS {
        let mut federation = Federation::new(kind);
        let (heard, stored) =
            (federation.member("b").heard.clone(), federation.member("b").stored.clone());
        for (from, to, status) in [
            ("Event: pairs", "Event: presence", 489),
            ("hash-algorithm=MD5", "hash-algorithm=CRC", 400),
            ("prefix=\"o.", "prefix=\"o.x", 400),
            ("pool=8", "pool=800", 400),
            ("Pairs-Set: set=", "Pairs-Set: set=x", 400),
            (" response=\"", " response=\"0", 400),
            (" nonce=\"", " nonce=\"x", 400),
            ("stamp=", "stump=", 400),
        ] {
            for text in heard.iter().filter(|text| text.contains(from)) {
                let headers =
                    text.split_once("\r\n").unwrap().1.split("Content-Length").next().unwrap();
                assert_eq!(
                    federation.notify("a", "b", &headers.replace(from, to)).status().unwrap().0,
                    status,
                    "{to}"
                );
            }
        }
        federation.run(1);
        assert!(federation.member("b").stored == stored);
    }
}

#[test]
fn a_name_too_long_to_store_is_left_out_and_holds_up_no_other() {
    let mut federation = Federation::apart("primary = 'a'\nbackups = ['b']\npairs = 'complete'");
    for user in ["y".repeat(255), "x".repeat(256)] {
        federation.set_user(&user, Some(subscriber(&user)));
    }
    federation.connect("a", "b");
    federation.run(1);
    assert_eq!(federation.coverage("b", "a").covered, 3);
    assert!(federation.member("b").stored.keys().all(|(_, key)| !key.contains("xxx")));
    assert_eq!(federation.status(&Phone::new("alice"), "b"), 200);
}
