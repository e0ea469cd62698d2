//! What `tandem check` finds in a script, and that the annotations and the manual tell the truth.

use std::collections::BTreeSet;

use super::listing::{Member, Members};
use super::{Script, Source, api};
use crate::config::Settings;
use crate::server::Offline;

const ANNOTATIONS: &str = include_str!("../../deploy/tandem.d.lua");
const MANUAL: &str = include_str!("../../docs/script.md");

fn load(text: &str) -> (Script, Source) {
    let source = Source { name: "s".into(), text: text.into() };
    let core = Offline::new(Settings::default().into(), source.clone()).unwrap();
    (core.load(&source).unwrap(), source)
}

fn mistakes(text: &str) -> Vec<String> {
    let (script, source) = load(text);
    script.mistakes(&source)
}

#[test]
fn a_slip_is_named_with_its_line_and_the_nearest_name() {
    let cases = [
        ("req:relya()", "req:relya does not exist; the nearest is req:relay()"),
        ("x = req.from_usr", "req.from_usr does not exist; the nearest is req.from_user"),
        ("if req.authenticate then end", "authenticate is a method; write req:authenticate()"),
        ("req.reply(404)", "reply is a method; write req:reply()"),
        ("x = req:method()", "method is a field; write req.method"),
        ("req.uri = 'x'", "req.uri cannot be set; use a method, such as set_uri or set_header"),
        ("local r = req; r:lokup()", "r:lokup does not exist; the nearest is r:lookup()"),
        ("tandem.lgo 'x'", "tandem.lgo does not exist; the nearest is tandem.log"),
        ("os.dat()", "os.dat does not exist; the nearest is os.date"),
        ("tostrng(1)", "tostrng is not defined here; the nearest is tostring"),
        (
            "io.open('f')",
            "io is not available: a script cannot reach files, processes or other code",
        ),
    ];
    for (line, problem) in cases {
        let script = format!("function route(req) --[[\n]] local s = [=[\n]]]=]\n{line}\nend");
        assert_eq!(mistakes(&script), [format!("s:4: {problem}")]);
    }
}

#[test]
fn requests_and_responses_are_followed_into_other_functions() {
    let script = "local M = {}
        local function inner(n, r) return r.statsu end
        function M.outer(x) return inner(1, x) end
        function route(request) return early(request) end
        on_response = function(a, b) M.outer(b) end
        function early(it) return it.status, late(it) end
        local function late() end
        function on_failur(req, res) end";
    let found = mistakes(script);
    let starts =
        ["s:2: r.statsu does", "s:6: it.status does", "s:6: late is not", "s:8: on_failur is"];
    assert_eq!(found.len(), starts.len(), "{found:?}");
    assert!(found.iter().zip(starts).all(|(line, start)| line.starts_with(start)), "{found:?}");
}

#[test]
fn what_is_right_is_left_alone() {
    let script = r#"
        local seen <const>, count = {}, 0x1p4 + 1e-3
        function string.trim(s) return (s:gsub("^%s+", "")) end
        local function either(m) return m.status or m.method end
        local function own(it) return type(it) == "table" and it.mine end
        local Box = {}
        function Box:put(req) self.req = req.anything end
        function route(req)
          -- req:nothing()
          local text = "req:nothing() \" req.no" .. 'io.open()' .. string.trim(" x")
          do local req = { own = 1 }; count = req.own end
          for _, req in ipairs({}) do count = req.own end
          if count then local req = {} elseif req.method then req:relay() end
          repeat local done = { yes = true } until done.yes
          local user = req.user
          if user and user:match("^1") then goto out end
          lazy, other = lazy or {}, {}
          lazy.x, other.y = seen.req, req.uri:lower()
          either(req); own(req); own({ mine = 1 })
          ::out::
          return req.relay(req), pcall(req.relay, req)
        end
        function on_response(req, res) either(res) end"#;
    assert_eq!(mistakes(script), [""; 0]);
    assert_eq!(mistakes(include_str!("default.lua")), [""; 0]);
}

/// The members that the annotations give a class itself.
fn annotated(class: &str) -> Vec<(&'static str, Member)> {
    let heading =
        |line: &&str| line.split(':').next() != Some(&format!("---@class tandem.{class}"));
    let block = ANNOTATIONS.lines().skip_while(heading).skip(1);
    let fields = block.map_while(|line| line.strip_prefix("---@field ")?.split(' ').next());
    let start = format!("function {class}:");
    let methods =
        ANNOTATIONS.lines().filter_map(|line| line.strip_prefix(&start)?.split('(').next());
    fields
        .map(|name| (name, Member::Field))
        .chain(methods.map(|name| (name, Member::Method)))
        .collect()
}

#[test]
fn the_annotations_name_exactly_what_exists() {
    let set = |members: Members| members.into_iter().collect::<BTreeSet<_>>();
    for (class, real) in
        [("Request", api::request_members()), ("Response", api::response_members())]
    {
        assert_eq!(set([annotated("Message"), annotated(class)].concat()), set(real));
    }
    let library = ANNOTATIONS.lines().filter_map(|line| line.strip_prefix("function tandem."));
    let library: BTreeSet<_> =
        library.filter_map(|line| Some(line.split('(').next()?.to_owned())).collect();
    assert_eq!(load("function route() end").0.globals()["tandem"], library);
    mlua::Lua::new().load(ANNOTATIONS).exec().unwrap();
}

#[test]
fn the_manual_has_every_member_and_its_scripts_are_sound() {
    for (name, member) in [api::request_members(), api::response_members()].concat() {
        let written = format!("`{name}{}", if member == Member::Field { '`' } else { '(' });
        assert!(MANUAL.contains(&written), "docs/script.md lacks {name}");
    }
    let pages = [MANUAL, include_str!("../../docs/calls.md")].concat();
    let scripts: Vec<_> =
        pages.split("```lua\n").skip(1).filter_map(|it| it.split("```").next()).collect();
    assert!(scripts.len() >= 3);
    scripts.iter().for_each(|script| assert_eq!(mistakes(script), [""; 0], "{script}"));
}
