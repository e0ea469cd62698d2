//! Loads a script and calls its functions for the proxy.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use mlua::{Table, Value};
use prometheus::IntCounter;

use super::call::{Call, RequestHandle, ResponseHandle, Stage};
use super::entry::{Entry, Front, Hot};
use super::sandbox::Sandbox;
use super::{lint, steps};
use crate::config::RoutingSettings;
use crate::metrics::Registry;
use crate::proxy::{Policy, Request, Shared, Site, Verdict};
use crate::sip::{Message, Reply};
use crate::text_file;
use crate::time::Now;

/// A script's text, read once and compiled by each worker.
#[derive(Clone)]
pub struct Source {
    pub name: String,
    pub text: String,
}

impl Source {
    pub fn read(settings: &RoutingSettings) -> anyhow::Result<Self> {
        let Some(path) = &settings.script else {
            return Ok(Self {
                name: "default.lua".into(),
                text: include_str!("default.lua").into(),
            });
        };
        let text = text_file::read(path).context("routing.script")?;
        Ok(Self { name: path.display().to_string(), text })
    }
}

#[derive(Clone)]
pub struct ScriptMeters {
    errors: IntCounter,
}

impl ScriptMeters {
    pub fn new(registry: &Registry) -> Self {
        Self {
            errors: registry
                .counter("tandem_script_errors_total", "Calls of the routing script that failed."),
        }
    }
}

/// One worker's copy of the script.
pub struct Script {
    call: Rc<RefCell<Call>>,
    route: Entry,
    on_response: Option<Entry>,
    on_failure: Option<Entry>,
    meters: ScriptMeters,
    sandbox: Sandbox,
}

impl Script {
    /// Compiles the script and runs its top level.
    pub fn load(
        source: &Source,
        site: Arc<Site>,
        shared: Arc<Shared>,
        meters: ScriptMeters,
        now: Now,
    ) -> anyhow::Result<Self> {
        let sandbox = Sandbox::new(&site.settings.routing, source)
            .map_err(|error| anyhow!("cannot start Lua: {error}"))?;
        let call = Rc::new(RefCell::new(Call::new(site, shared, now)));
        let describe = |error| anyhow!("{}", sandbox.describe(&error));
        super::library::install(sandbox.lua(), &call).map_err(describe)?;
        sandbox.run_top_level(source).map_err(describe)?;
        let function = |name: &str| match sandbox.lua().globals().raw_get(name).map_err(describe)? {
            Value::Nil => Ok(None),
            Value::Function(function) => Ok(Some(function)),
            other => {
                bail!("{}: {name} is a {}; make it a function", source.name, other.type_name())
            }
        };
        let lua = sandbox.lua();
        let front = Front::new(lua, RequestHandle(call.clone())).map_err(describe)?;
        let response = lua
            .create_userdata(ResponseHandle(call.clone()))
            .and_then(|real| steps::watched(lua, "res", real))
            .map_err(describe)?;
        let entry = |name, response| {
            let entry = function(name)?.map(|run| front.entry(lua, run, response));
            entry.transpose().map_err(describe)
        };
        let missing = || {
            anyhow!(
                "{}: there is no route function; add `function route(req) ... end`",
                source.name
            )
        };
        Ok(Self {
            route: entry("route", None)?.ok_or_else(missing)?,
            on_response: entry("on_response", Some(&response))?,
            on_failure: entry("on_failure", Some(&response))?,
            call,
            meters,
            sandbox,
        })
    }

    /// Where `source`, which this was loaded from, uses what does not exist.
    pub fn mistakes(&self, source: &Source) -> Vec<String> {
        let found = lint::lint(&source.text, &self.globals()).into_iter();
        found.map(|(line, problem)| format!("{}:{line}: {problem}", source.name)).collect()
    }

    pub(super) fn globals(&self) -> lint::Globals {
        let named = |table: &Table| -> Vec<(String, Value)> { table.pairs().flatten().collect() };
        let keys = |value: Value| {
            value.as_table().into_iter().flat_map(named).map(|pair| pair.0).collect()
        };
        named(&self.sandbox.lua().globals())
            .into_iter()
            .map(|(name, value)| (name, keys(value)))
            .collect()
    }

    /// Keeps this script under a new configuration.
    pub fn move_to(&mut self, site: Arc<Site>) {
        self.call.borrow_mut().site = site;
    }

    /// Lends the request and the response to one of the script's functions.
    fn run(
        &self,
        now: Now,
        stage: Stage,
        request: Box<Request>,
        response: Option<Message>,
    ) -> (Box<Request>, Option<Message>) {
        let hot = Hot::of(&request);
        self.call.borrow_mut().begin(now, stage, request, response);
        self.sandbox.refill();
        let result = match (stage, &self.on_response, &self.on_failure) {
            (Stage::Response, Some(function), _) | (Stage::Failure, _, Some(function)) => {
                function.call(hot)
            }
            _ => self.route.call(hot),
        };
        let (mut request, response) = self.call.borrow_mut().end();
        let problem = match result {
            Ok(()) if stage != Stage::Route || request.verdict.is_some() => {
                return (request, response);
            }
            Ok(()) => format!(
                "{}: route returned without a reply, a registration or a relay",
                self.sandbox.name()
            ),
            Err(error) => self.sandbox.describe(&error),
        };
        self.meters.errors.inc();
        tracing::error!(call_id = ?bstr::BStr::new(request.message.call_id()), error = ?problem, "the routing script failed");
        // A fault in a later function must not turn the callee's real answer into a 500.
        request.verdict = (stage == Stage::Route).then(|| Verdict::Reply(Reply::new(500)));
        (request, response)
    }

    fn run_with_response(
        &self,
        now: Now,
        stage: Stage,
        request: Box<Request>,
        response: Message,
    ) -> (Box<Request>, Message) {
        let (request, response) = self.run(now, stage, request, Some(response));
        (request, response.expect("a script cannot keep the response"))
    }
}

impl Policy for Script {
    fn route(&mut self, now: Now, request: Box<Request>) -> Box<Request> {
        self.run(now, Stage::Route, request, None).0
    }

    fn watches_responses(&self) -> bool {
        self.on_response.is_some()
    }

    fn on_response(
        &mut self,
        now: Now,
        request: Box<Request>,
        response: Message,
    ) -> (Box<Request>, Message) {
        self.run_with_response(now, Stage::Response, request, response)
    }

    fn watches_failures(&self) -> bool {
        self.on_failure.is_some()
    }

    fn on_failure(
        &mut self,
        now: Now,
        request: Box<Request>,
        response: Message,
    ) -> (Box<Request>, Message) {
        self.run_with_response(now, Stage::Failure, request, response)
    }
}
