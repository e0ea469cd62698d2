//! The smaller parsers. The first byte says which one gets the rest.

use std::hint::black_box;
use std::sync::Arc;

use super::node::{Node, SOURCE_ADDRESS, START, settings};
use crate::auth::fields::Fields;
use crate::calls::{Moment, Place};
use crate::config::{Listener, Settings};
use crate::metrics::Registry;
use crate::net::Flow;
use crate::proxy::Site;
use crate::routing::{Script, ScriptMeters, Source};
use crate::{cli, store, trace, transport};

thread_local! {
    static SETTINGS: Arc<Settings> = settings("node.name = 'a'\ndomain = [{ name = 'example.test' }]");
    static LUA: mlua::Lua = mlua::Lua::new();
    static SCRIPT: Script = SETTINGS.with(built_in_script);
}

pub fn small(data: &[u8]) {
    let Some((choice, data)) = data.split_first() else { return };
    let text = String::from_utf8_lossy(data);
    match choice {
        b's' => transport::fuzz::stun(data),
        b'n' => transport::fuzz::ng(data),
        b'w' => transport::fuzz::websocket(data),
        b'c' => SETTINGS.with(|settings| cli::import::fuzz::sheet(data, settings)),
        // The linter is only ever given what compiles. Nothing is run, and ESC would start bytecode.
        b'l' if !text.starts_with('\x1b') && compiles(&text) => {
            let source = Source { name: "fuzz.lua".into(), text: text.into() };
            black_box(SCRIPT.with(|script| script.mistakes(&source)));
        }
        b'b' => store::fuzz::row(data),
        b'm' => trace::fuzz::mask(data),
        b'v' => {
            black_box((Fields::parse(data).is_some(), Place::parse(&text)));
            black_box((text.parse::<Moment>().ok(), text.parse::<Flow>().ok()));
            black_box(text.parse::<Listener>().ok());
        }
        _ => {}
    }
}

fn compiles(text: &str) -> bool {
    LUA.with(|lua| lua.load(text).into_function().is_ok())
}

fn built_in_script(settings: &Arc<Settings>) -> Script {
    let node = Node::new(settings.clone());
    let site = Arc::new(Site::new(settings.clone(), &node.secret, SOURCE_ADDRESS));
    let source = Source::read(&settings.routing).expect("it is built in");
    let meters = ScriptMeters::new(&Registry::default());
    Script::load(&source, site, node.engine.shared.clone(), meters, START).expect("it loads")
}
