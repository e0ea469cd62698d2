use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{Node, Phone, hash};
use crate::auth::credentials::Credentials;
use crate::auth::digest::{Hash, Response, algorithm_name, prefix_length};
use crate::auth::replay::{Replays, SLOTS};
use crate::auth::ticket::Serial;
use crate::config::Algorithm;

#[test]
fn the_examples_of_rfc_7616_come_out() {
    let value = br#"Digest username="Mufasa", realm="http-auth@example.org", uri="/dir/index.html",
        nonce="7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v", nc=00000001,
        cnonce="f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ", qop=auth"#;
    let answer = Credentials::parse(value, "http-auth@example.org").unwrap().unwrap();
    for (algorithm, expected) in [
        (Algorithm::Md5, "8ca523f5e9506fed4657c9700eebdbec"),
        (Algorithm::Sha256, "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
    ] {
        let ha1 = hash(algorithm_name(algorithm), "Mufasa:http-auth@example.org:Circle of Life");
        let ha1 = Hash::from_hex(algorithm, ha1.as_bytes()).unwrap();
        let response = Response::start(&ha1).finish(&answer.nonce, b"GET", &answer);
        assert_eq!(hex::encode(response.bytes()), expected);
    }
}

#[test]
fn a_prefix_fills_one_block_of_md5_and_two_of_sha_256() {
    assert_eq!([Algorithm::Md5, Algorithm::Sha256].map(prefix_length), [31, 63]);
}

#[test]
fn a_later_nonce_takes_the_place_of_an_earlier_one_for_good() {
    let replays = Replays::new();
    assert!(replays.admit(Serial(5), Some(1)));
    assert!(replays.admit(Serial(5 + SLOTS), Some(1)));
    assert!(!replays.admit(Serial(5), Some(1)));
    assert!(!replays.admit(Serial(5), Some(2)));
    assert!(replays.admit(Serial(6), Some(1)), "its neighbours are not affected");
}

fn bytes(most: usize) -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(any::<u8>(), 0..most)
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(5),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn finishing_an_open_pair_gives_the_ordinary_digest(
        algorithm in prop::sample::select(&[Algorithm::Md5, Algorithm::Sha256]),
        a1 in bytes(80),
        prefix in prop::collection::vec(any::<u8>(), 63),
        (tail, method, uri) in (bytes(140), bytes(20), bytes(200)),
        (with_qop, nc, cnonce) in (any::<bool>(), bytes(12), bytes(140)),
    ) {
        let (name, prefix) = (algorithm_name(algorithm), &prefix[..prefix_length(algorithm)]);
        let (ha1, ha2) = (hash(name, a1), hash(name, [&method[..], &uri].join(&b':')));
        let nonce = [prefix, &tail].concat();
        let signed: &[&[u8]] = if with_qop { &[&nc, &cnonce, b"auth"] } else { &[] };
        let parts = [&[ha1.as_bytes(), &nonce], signed, &[ha2.as_bytes()]].concat();
        let ordinary = hash(name, parts.join(&b':'));

        let qop = if with_qop { &b"auth"[..] } else { b"" }.into();
        let answer = Credentials {
            qop, nc: nc.into(), cnonce: cnonce.into(), uri: uri.into(), ..Credentials::default()
        };
        let words = Response::open(&Hash::from_hex(algorithm, ha1.as_bytes()).unwrap(), prefix);
        let finished = Response::resume(&words).finish(&tail, &method, &answer);
        prop_assert_eq!(hex::encode(finished.bytes()), ordinary);
    }

    #[test]
    fn no_count_is_admitted_twice(uses in prop::collection::vec((0..3u64, prop::option::weighted(0.9, 0..40u32)), 0..80)) {
        let (replays, mut admitted) = (Replays::new(), std::collections::BTreeSet::new());
        for (lap, count) in uses {
            if replays.admit(Serial(lap * SLOTS), count) {
                prop_assert!(admitted.insert((lap, count)));
            }
        }
    }

    #[test]
    fn damaged_credentials_are_answered_and_a_damaged_response_never_passes(
        damage in prop::collection::vec((any::<prop::sample::Index>(), "[ -~]{0,2}"), 1..4),
    ) {
        thread_local!(static NODE: Node = Node::primary("[guard]\nexempt = ['0.0.0.0/0']"));
        NODE.with(|node| {
            let alice = Phone::new("alice");
            let good = alice.credentials(&alice.ask(node));
            let mut value = good.clone();
            for (at, text) in damage {
                let at = at.index(value.len());
                value.replace_range(at..=at, &text);
            }
            let response = &good.split("response=\"").nth(1).unwrap()[..32];
            let intact = value.to_lowercase().replace('\\', "").contains(response);
            let status = alice.send(node, &[&value]).status;
            assert!([400, 401].contains(&status) || status == 200 && intact, "{status} for {value}");
        });
    }
}
