//! All that a routing script can read and do, and its sandbox.

use std::io::{Read, Seek};
use std::sync::Arc;

use crate::net::Transport;
use crate::sim::{Network, Phone, text};
use crate::sip::Name;

const TRUNK: &str = "
route = [{ prefix = '00', trunk = 'carrier', strip = 2, prepend = '+' }]
media.rtpengine = ['192.0.2.9:2223']
[[trunk]]
name = 'carrier'
gateways = [{ uri = 'sip:203.0.113.9' }]
trust_addresses = ['203.0.113.9']
probe_interval = 0";

/// `body` is what `route` does with all but a REGISTER and a request within a dialog.
fn script(body: &str, more: &str) -> String {
    format!(
        "function route(req) if req.in_dialog then return req:relay() end
         if req.method == 'REGISTER' then return req:authenticate() and req:register() end
         {body}
         end {more}"
    )
}

/// A stranger, and Bob's registered phone.
fn routing(body: &str, more: &str) -> (Network, Phone, Phone) {
    let net = Network::scripted(TRUNK, &script(body, more));
    (net.clone(), net.stranger(), net.register("bob"))
}

fn gateway(net: &Network) -> Phone {
    net.stranger().at("203.0.113.9:5060")
}

fn logged(work: impl FnOnce()) -> String {
    let (file, mut log) = (Arc::new(tempfile::tempfile().unwrap()), String::new());
    let subscriber = tracing_subscriber::fmt().with_ansi(false).with_writer(file.clone()).finish();
    tracing::subscriber::with_default(subscriber, work);
    (&*file).rewind().and_then(|()| (&*file).read_to_string(&mut log)).unwrap();
    log
}

#[test]
fn fields_tell_of_the_request() {
    let (net, stranger, _) = routing(
        "if req.from_local and not req:authenticate() then return end
         local seen = { ['X-Exists'] = tostring(req:exists()) }
         for name in req:header('Ask'):gmatch('%S+') do seen['X-' .. name] = tostring(req[name]) end
         req:reply(200, 'Fine', seen)",
        "",
    );
    let ask = |draft: crate::sim::Draft, wanted: &str| {
        let pairs: Vec<_> = wanted.split(' ').map(|pair| pair.split_once('=').unwrap()).collect();
        let names: Vec<_> =
            pairs.iter().map(|pair| pair.0).filter(|name| *name != "Exists").collect();
        let draft = draft.set("Ask", names.join(" "));
        let ours = draft.get("From").contains("@example.test");
        let reply = if ours { draft.authenticated() } else { draft.send() }.expect(200);
        assert_eq!(reply.reason(), b"Fine");
        pairs.iter().for_each(|(name, value)| {
            assert_eq!(reply.text(&format!("X-{name}")), *value, "{name}")
        });
    };
    let tcp = stranger.clone().at("203.0.113.1:7000").over(Transport::Tcp);
    ask(
        tcp.request("MESSAGE", "sip:b%6Fb@Example.TEST")
            .set("To", "<tel:+49-30>")
            .set("Call-ID", "c")
            .body("text/plain", "hi"),
        "method=MESSAGE uri=sip:b%6Fb@Example.TEST user=bob host=example.test call_id=c body=hi \
         from_uri=sip:caller@elsewhere.test from_user=caller from_host=elsewhere.test \
         to_uri=tel:+49-30 to_user=+4930 to_host=nil source_ip=203.0.113.1 source_port=7000 \
         transport=tcp in_dialog=false from_local=false to_local=true to_server=false \
         emergency=false may_call_out=false trunk=nil account=nil Exists=true",
    );
    ask(
        net.phone("alice").calling("112"),
        "from_local=true account=alice@example.test may_call_out=true emergency=true Exists=false",
    );
    ask(
        gateway(&net).request("OPTIONS", "sip:example.test"),
        "trunk=carrier to_server=true user=nil",
    );
    ask(stranger.request("OPTIONS", "sip:a@b.test"), "to_local=false");
}

#[test]
fn headers_are_read_and_edited_both_ways_and_notes_carry_over() {
    let (_, alice, bob) = routing(
        "req:set('seen', table.concat(req:headers('x-many'), '|') .. req:header('Subject'))
         req:set('gone', 1); req:set('gone', nil)
         req:add_header('X-Many', 'c'); req:set_header('Subject', 'new'); req:remove_header('X-Old')
         return req:lookup() and req:relay()",
        "function on_response(req, res)
           local facts = { res.status, res.reason, res.body, req:get('seen'), tostring(req:get('gone')) }
           res:set_header('X-Facts', table.concat(facts, ' '))
           res:add_header('X-Same', tostring(res.call_id == req.call_id and #res:headers('Via') == 1))
           if res:header('Server') then res:remove_header('Server') end
         end",
    );
    let draft = alice.calling("bob").set("X-Many", "a").set("x-many", "b").set("X-Old", 1);
    let call = draft.set("s", "fol\r\n ded").send();
    let invite = bob.expect("INVITE");
    assert_eq!(invite.named("X-Many").map(text).collect::<Vec<_>>(), ["a", "b", "c"]);
    assert_eq!((invite.text("Subject"), invite.text("X-Old")), ("new".into(), String::new()));
    for status in [180, 200] {
        invite.reply_with(status, "Server: secret\r\n", b"x");
        let response = call.expect(status);
        assert_eq!(response.text("X-Facts"), format!("{status} Test x a|bfol ded nil"));
        assert_eq!(
            (response.text("X-Same"), response.text("Server")),
            ("true".into(), String::new())
        );
    }
}

#[test]
fn each_way_to_name_a_target_leads_there() {
    let cases = [
        ("req:set_uri('sip:x@203.0.113.9')", "sip:x@203.0.113.9"),
        (
            "req:lookup('sip:bob@example.test'); req:set_uri('sip:203.0.113.9'); req:set_user('a b')",
            "sip:a%20b@203.0.113.9",
        ),
        ("req:fork('sip:y@203.0.113.9')", "sip:y@203.0.113.9"),
        ("req:send_through('sip:203.0.113.9')", "sip:0049@example.test"),
        ("assert(req:route_by_prefix())", "sip:+49@203.0.113.9"),
        ("req:to_trunk('carrier')", "sip:0049@203.0.113.9"),
        ("req:to_trunk('carrier', '7')", "sip:7@203.0.113.9"),
        ("req:distribute('carrier')", "sip:0049@example.test"),
    ];
    for (line, uri) in cases {
        let body =
            format!("if req:header('Allow') then req:allow_relay() end; {line}; req:relay()");
        let (net, alice, bob) = routing(&body, "");
        let gateway = gateway(&net);
        alice.invite("0049").expect(403);
        alice.calling("0049").set("Allow", "INVITE").send();
        assert_eq!(text(gateway.expect("INVITE").uri_text()), uri, "{line}");
        gateway.expect_nothing();
        bob.expect_nothing();
    }
}

#[test]
fn a_lower_q_rings_later_and_a_user_of_ours_stands_for_their_phones() {
    let (net, alice, bob) =
        routing("req:fork('sip:carol@example.test', 0.5); req:lookup(); req:relay()", "");
    let carol = net.register("carol");
    alice.invite("bob");
    let first = bob.expect("INVITE");
    carol.expect_nothing();
    first.reply(486);
    carol.expect("INVITE");
}

#[test]
fn redirects_name_the_uris_or_the_targets() {
    let (_, alice, bob) = routing(
        "if req.user == 'two' then return req:redirect('sip:a@b', 'tel:1') end
         if req:lookup() then req:fork('sip:a@b', 0.25) end
         req:redirect()",
        "",
    );
    let contacts = |user| alice.invite(user).expect(302).texts(Name::Contact);
    assert_eq!(contacts("two"), ["<sip:a@b>", "<tel:1>"]);
    assert_eq!(contacts("bob"), [format!("<{}>", bob.contact()), "<sip:a@b>;q=0.25".into()]);
    alice.invite("nobody").expect(480);
}

#[test]
fn the_first_decision_stands_so_a_missing_return_is_safe() {
    let (net, _, bob) = routing("req:authenticate(); req:lookup(); assert(not req:relay())", "");
    net.phone("alice").invite("bob").expect(407);
    bob.expect_nothing();
}

#[test]
fn media_is_relayed_and_a_path_is_added_when_the_script_asks() {
    let (net, alice, bob) = routing("req:relay_media(); req:lookup(); req:relay()", "");
    alice.calling("bob").body("application/sdp", "v=0\r\n").send();
    assert!(bob.expect("INVITE").body().ends_with(b"a=relayed\r\n"));
    let edge = "function route(req) req:add_path(); req:allow_relay(); req:distribute('carrier'); req:relay() end";
    net.reload(0, TRUNK, Some(edge)).unwrap();
    let registrar = gateway(&net);
    bob.registration().send();
    assert!(registrar.expect("REGISTER").text("Path").contains("192.0.2.1"));
}

#[test]
fn forwarding_keeps_no_state_and_each_retransmission_goes_the_same_way() {
    let (net, alice, bob) = routing(
        "req:lookup(); req:forward()",
        "function on_response(req, res) error('called') end",
    );
    net.wait(40.0);
    let call = alice.invite("bob");
    let first = bob.expect("INVITE");
    net.wait(2.0);
    bob.expect_nothing();
    assert_eq!(net.metric("tandem_transactions"), 0.0);
    call.retransmit();
    assert_eq!(bob.expect("INVITE").text("Via"), first.text("Via"));
    first.reply(180);
    assert_eq!(call.next(true).unwrap().status().unwrap().0, 180);
    call.cancel();
    assert_eq!(
        bob.expect("CANCEL").top_via().unwrap().params.get("branch"),
        first.top_via().unwrap().params.get("branch")
    );
    assert_eq!(net.metric("tandem_script_errors_total"), 0.0);
}

const FORWARDING: &str = "function on_failure(req, res)
  if res.status == 404 then return req:reply(410, 'Gone Away') end
  if res.status == 415 then error('slip') end
  if res.status == 420 then req:set_uri('sip:x@203.0.113.9'); return req:relay() end
  if req:lookup('sip:carol@example.test') then req:relay() end
end";

#[test]
fn on_failure_forwards_on_busy_and_on_no_answer() {
    for busy in [true, false] {
        let (net, alice, bob) =
            routing("req:ring_timeout(10); req:lookup(); req:relay()", FORWARDING);
        let (carol, call) = (net.register("carol"), alice.invite("bob"));
        let invite = bob.expect("INVITE");
        invite.reply(180);
        call.expect(180);
        net.wait(9.0);
        carol.expect_nothing();
        if busy {
            invite.reply(486);
        } else {
            net.wait(1.1);
            bob.expect("CANCEL").reply(200);
            invite.reply(487);
        }
        let forwarded = carol.expect("INVITE");
        forwarded.reply(180);
        net.wait(20.0);
        assert_eq!(carol.count("CANCEL"), 0, "the timeout was for the first targets");
        forwarded.reply(200);
        assert_eq!(call.statuses(), [180, 200]);
    }
}

#[test]
fn on_failure_cannot_loop_relay_for_a_stranger_or_outlast_a_decline() {
    for (status, seen) in [(404, 410), (415, 415), (420, 420), (603, 603), (486, 486)] {
        let (net, alice, bob) = routing("req:lookup(); req:relay()", FORWARDING);
        let (carol, gateway, call) = (net.register("carol"), gateway(&net), alice.invite("bob"));
        bob.expect("INVITE").reply(status);
        if status == 486 {
            carol.expect("INVITE").reply(486);
        }
        call.expect(seen);
        assert_eq!((carol.count("INVITE"), gateway.count("INVITE")), (0, 0));
    }
}

#[test]
fn an_error_gives_500_and_is_logged_with_its_file_and_line() {
    let cases = [
        ("error('own')", "own"),
        ("local x = nil + 1", "arithmetic"),
        ("req:relya()", "relya"),
        ("req.uri = 'x'", "index"),
        ("req:reply(180)", "from 200 to 699"),
        ("req:reply(400, 'a\\r\\nX: y')", "line break"),
        ("req:reply(400, nil, { X = 'a\\n' })", "line break"),
        ("req:add_header('X', 'a\\r\\nY: b')", "line break"),
        ("req:add_header('a b', 'c')", "not a header's name"),
        ("req:remove_header('v')", "cannot be edited"),
        ("req:add_header('X', ('x'):rep(70000))", "too large"),
        ("req:set_uri('sip:a@b\\r\\n')", "not a URI"),
        ("req:fork('sip:a@b', 2)", "from 0 to 1"),
        ("for n = 1, 200 do req:fork('sip:a@b') end", "limits.forks"),
        ("req:to_trunk('none')", "no [[trunk]]"),
        ("req:register()", "only for a REGISTER"),
        ("req:demand('a b')", "option tag"),
        ("req:ring_timeout(0/0)", "takes seconds"),
        ("for n = 1, 17 do req:set('n' .. n, 1) end", "16 notes"),
        ("while true do end", "max_instructions"),
        ("while true do pcall(function() while true do end end) end", "max_instructions"),
        ("setmetatable({}, { __gc = print })", "__gc"),
    ];
    for (line, words) in cases {
        let (net, alice, _) = routing(&format!("{line}; req:reply(200)"), "");
        let log = logged(|| _ = alice.invite("bob").expect(500));
        assert!(log.contains("test.lua:3:") && log.contains(words), "{line}: {log}");
        assert_eq!(net.metric("tandem_script_errors_total"), 1.0);
        net.register("carol");
    }
}

#[test]
fn memory_and_depth_are_bounded_and_a_decision_is_required() {
    let cases = [
        ("local s = ('x'):rep(1 << 30)", "max_memory_mb"),
        ("local function f() return 1 + f() end f()", "test.lua"),
        ("", "without a reply"),
    ];
    for (line, words) in cases {
        let (net, alice, _) = routing(line, "");
        let log = logged(|| _ = alice.invite("bob").expect(500));
        assert!(log.contains(words), "{line}: {log}");
        net.register("carol");
    }
}

#[test]
fn a_dialogs_request_cannot_be_diverted_nor_a_response_decided() {
    let net = Network::scripted(
        "",
        "function route(req)
           if req.method == 'REGISTER' then return req:authenticate() and req:register() end
           if req.method ~= 'ACK' then req:lookup() end
           req:relay()
         end
         function on_response(req) req:reply(486) end",
    );
    let bob = net.register("bob");
    let (caller, _) = net.stranger().invite("bob").connect(&bob);
    caller.request("BYE").send().expect(500);
    assert_eq!(net.metric("tandem_script_errors_total"), 2.0);
}

#[test]
fn the_sandbox_has_the_library_and_no_way_out() {
    let (_, alice, _) = routing(
        "for _, name in ipairs { 'io', 'debug', 'package', 'require', 'load', 'loadfile', 'dofile',
                                 'coroutine', 'collectgarbage', 'xpcall' } do assert(not _G[name]) end
         assert(not (os.execute or os.getenv or os.exit or os.remove or string.dump))
         assert(not getmetatable(req))
         local routes = tandem.prefixes { ['0'] = 'near', ['00'] = 'far' }
         assert(not routes:match('1') and not routes:match(nil))
         tandem.log('said', req:header('Subject') .. '\\nforged')
         req:reply(200, table.concat({ routes:match('0049') }, ' ') .. os.date('! %F ') .. os.time())",
        "",
    );
    let log = logged(|| {
        let reply = alice.calling("bob").set("Subject", "hi").send().expect(200);
        assert_eq!(text(reply.reason()), "far 49 00 2027-01-15 1800000000");
    });
    assert!(log.contains("said hi\\nforged") && log.lines().count() == 1, "{log}");
}

#[test]
fn a_reload_takes_a_good_script_at_once_and_refuses_a_bad_one() {
    let (net, alice, bob) = routing("req:set('note', 'kept'); req:lookup(); req:relay()", "");
    let (call, invite) = (alice.invite("bob"), bob.expect("INVITE"));
    let bad = [
        ("\nfunction route(", "test.lua:2:"),
        ("function rout() end", "no route function"),
        ("route = print; on_failure = 1", "make it a function"),
        ("while true do end", "max_instructions"),
        ("\x1bLua", "binary chunk"),
    ];
    for (text, words) in bad {
        let error =
            net.reload(0, "routing.max_instructions = 1000", Some(text)).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
    alice.invite("bob");
    bob.expect("INVITE");
    let later = "function on_response(req, res) res:add_header('X', req:get('note')) end";
    net.reload(0, "", Some(&script("req:reply(410)", later))).unwrap();
    alice.invite("bob").expect(410);
    invite.reply(200);
    assert_eq!(call.expect(200).text("X"), "kept");
}
