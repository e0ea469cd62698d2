use tokio_tungstenite::tungstenite::client::ClientRequestBuilder;
use tokio_tungstenite::tungstenite::protocol::frame::Frame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{CloseCode, Data, OpCode};
use tokio_tungstenite::tungstenite::{Message, WebSocket, client};

use super::*;

pub fn browser<S: Read + Write>(stream: S) -> WebSocket<S> {
    let request = ClientRequestBuilder::new("ws://a.test/".parse().unwrap());
    let request = request.with_sub_protocol("chat").with_sub_protocol("sip");
    let (browser, response) = client(request, stream).map_err(|error| error.to_string()).unwrap();
    assert_eq!(response.headers()["Sec-WebSocket-Protocol"], "sip");
    browser
}

pub fn text(bytes: &[u8]) -> Message {
    Message::text(str::from_utf8(bytes).unwrap())
}

fn fragment(kind: Data, bytes: &[u8], last: bool) -> Message {
    Message::Frame(Frame::message(bytes.to_vec(), OpCode::Data(kind), last))
}

#[track_caller]
fn closing_code(browser: &mut WebSocket<TcpStream>) -> CloseCode {
    match browser.read().unwrap() {
        Message::Close(Some(frame)) => frame.code,
        other => panic!("{other:?}"),
    }
}

#[test]
fn messages_pass_as_text_or_binary_in_fragments_and_between_pings() {
    let rig = Rig::on(Transport::Ws);
    let mut browser = browser(rig.connect());
    browser.send(fragment(Data::Text, &OPTIONS[..5], false)).unwrap();
    browser.send(Message::Ping("there?".into())).unwrap();
    assert_eq!(browser.read().unwrap(), Message::Pong("there?".into()));
    browser.send(fragment(Data::Continue, &OPTIONS[5..], true)).unwrap();
    let flow = rig.expect(OPTIONS);
    assert_eq!(browser.read().unwrap(), text(OK));

    browser.send(text(b"\r\n\r\n")).unwrap();
    assert_eq!(browser.read().unwrap(), text(b"\r\n"));

    let binary = [&large(0, 60_000)[..], b"\xff"].concat();
    browser.send(Message::binary(binary.clone())).unwrap();
    rig.expect(&binary);
    rig.order(0, [send(flow, &binary)]);
    assert_eq!(browser.read().unwrap(), Message::binary(binary));

    browser.close(None).unwrap();
    assert_eq!(closing_code(&mut browser), CloseCode::Normal);
    assert_eq!(rig.next(), Seen::Closed(flow));
    rig.order(0, [rig.dial(tcp_listener().1, None, INVITE, 1)]);
    assert_eq!(rig.next(), Seen::Undelivered(ticket(1)), "WebSocket is never dialled");
}

#[test]
fn a_bad_frame_ends_the_connection_with_its_code() {
    let rig = Rig::on(Transport::Ws);
    let half = [b'x'; 40_000];
    let cases = [
        (CloseCode::Protocol, vec![fragment(Data::Continue, b"x", true)]),
        (CloseCode::Protocol, vec![fragment(Data::Text, b"x", false), text(b"x")]),
        (CloseCode::Invalid, vec![fragment(Data::Text, b"\xff", true)]),
        (CloseCode::Size, [Data::Text, Data::Continue].map(|k| fragment(k, &half, false)).into()),
    ];
    for (code, frames) in cases {
        let mut browser = browser(rig.connect());
        frames.into_iter().for_each(|frame| browser.send(frame).unwrap());
        assert_eq!(closing_code(&mut browser), code);
        assert!(matches!(rig.next(), Seen::Closed(_)));
    }
    let mut unmasked = browser(rig.connect());
    unmasked.get_mut().write_all(b"\x81\x01x").unwrap();
    assert_eq!(closing_code(&mut unmasked), CloseCode::Protocol);
}

#[test]
fn an_unfinished_message_is_timed_out_despite_pings() {
    let mut settings = settings("127.0.0.1", &[Transport::Ws]);
    settings.limits.message_timeout = 1;
    let rig = Rig::new(settings);
    let mut browser = browser(rig.connect());
    browser.send(fragment(Data::Text, b"OPT", false)).unwrap();
    browser.send(Message::Pong("".into())).unwrap();
    assert_eq!(closing_code(&mut browser), CloseCode::Away);
}

#[test]
fn a_handshake_without_the_sip_subprotocol_gets_a_400() {
    let rig = Rig::on(Transport::Ws);
    let upgrade = b"GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
        Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";
    for request in [upgrade, OPTIONS, &[b'x'; 20_000]] {
        let (mut stream, mut response) = (rig.connect(), String::new());
        stream.write_all(request).unwrap();
        stream.read_to_string(&mut response).unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        assert!(head.starts_with("HTTP/1.1 400 "), "{head}");
        assert!(head.ends_with(&format!("Content-Length: {}", body.len())), "{}", body.len());
    }
}
