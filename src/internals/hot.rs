//! What `benches/hot.rs` times.

use std::hint::black_box;
use std::time::Duration;

use super::node::settings;
use super::stage::Stage;
use crate::sip::{Message, Status, Uri};

const CONFIG: &str = "
node.name = 'a'
sip.listen = ['udp://192.0.2.1']
limits.requests_per_second = 0
domain = [{ name = 'example.test' }]
";

const REGISTRATION: &str = "@s1 REGISTER sip:example.test SIP/2.0
$v$n;rport
Max-Forwards: 70
From: <sip:bob@example.test>;tag=1
To: <sip:bob@example.test>
Call-ID: registration
CSeq: $n REGISTER
Contact: <sip:bob@198.51.100.2:5060>
@a0";

const CALL: &str = "@s0 INVITE sip:bob@example.test SIP/2.0
$v$n;rport
Max-Forwards: 70
From: <sip:caller@far.test>;tag=$n
To: <sip:bob@example.test>
Call-ID: call$n
CSeq: 1 INVITE
Contact: <sip:caller@198.51.100.1:5060>
Content-Type: application/sdp

v=0
c=IN IP4 198.51.100.1
m=audio 16384 RTP/AVP 9 0 8
@r0 180
@r0 200
Contact: <sip:bob@198.51.100.2:5060>
@d0 ACK
@d0 BYE
@r0 200";

pub fn parse_message(bytes: &[u8]) {
    black_box(Message::parse(bytes).expect("a message"));
}

pub fn parse_uri(bytes: &[u8]) {
    black_box(Uri::parse(bytes).expect("a URI"));
}

/// The time that the core spends on so many calls, from INVITE to the answer to BYE.
pub fn calls(count: u64) -> Duration {
    repeat(CALL, b"BYE", count)
}

/// The time that the core spends on so many registrations, each with its challenge.
pub fn registrations(count: u64) -> Duration {
    repeat(REGISTRATION, b"REGISTER", count)
}

/// At 1,000 a second of virtual time, and until the last transaction's timers have run.
fn repeat(script: &str, last_method: &[u8], count: u64) -> Duration {
    let mut stage = Stage::new(settings(CONFIG));
    stage.play(REGISTRATION.as_bytes());
    stage.spent = Duration::ZERO;
    for _ in 0..count {
        stage.sent.clear();
        stage.play(script.as_bytes());
        let last = &stage.sent[0].0;
        let method = last.cseq().map(|cseq| cseq.method);
        assert_eq!((last.status(), method), (Some(Status(200)), Some(last_method)), "{last:?}");
        stage.wait(Duration::from_millis(1));
    }
    stage.wait(Duration::from_secs(64));
    stage.spent
}
