//! A Lua state with no way to files, processes or other code, and limits on time and memory.

use std::cell::Cell;
use std::rc::Rc;

use mlua::chunk::ChunkMode;
use mlua::{Error, HookTriggers, Lua, LuaOptions, StdLib, VmState};

use super::Source;
use crate::config::RoutingSettings;

/// How often the instruction count is looked at.
const STEP: u32 = 1000;

/// The name that Lua knows the script by. It cuts long names short, so a path is put back later.
const CHUNK: &str = "<script>";

/// Closes the ways round the limits: catching the limit's own error, and code that runs while
/// hooks are off.
const PRELUDE: &str = r#"
local spent = ...
local pcall, setmetatable, rawget, error, type = pcall, setmetatable, rawget, error, type
local function checked(ok, ...)
  if not ok and spent() then error((...), 0) end
  return ok, ...
end
_G.pcall = function(...) return checked(pcall(...)) end
_G.setmetatable = function(object, meta)
  if type(meta) == "table" and rawget(meta, "__gc") ~= nil then error("__gc is not allowed", 2) end
  return setmetatable(object, meta)
end
xpcall, load, loadfile, dofile, require, collectgarbage, warn, string.dump = nil
"#;

pub(super) struct Sandbox {
    lua: Lua,
    name: String,
    steps: u32,
    steps_left: Rc<Cell<u32>>,
}

impl Sandbox {
    pub fn new(settings: &RoutingSettings, source: &Source) -> mlua::Result<Self> {
        let libraries = StdLib::STRING | StdLib::TABLE | StdLib::MATH | StdLib::UTF8 | StdLib::OS;
        let lua = Lua::new_with(libraries, LuaOptions::default())?;
        lua.set_memory_limit((settings.max_memory_mb as usize) << 20)?;
        // One more, since a call may begin just before the count is looked at.
        let steps = settings.max_instructions / STEP + 2;
        let steps_left = Rc::new(Cell::new(steps));
        let left = steps_left.clone();
        lua.load(PRELUDE)
            .set_name("=prelude")
            .call::<()>(lua.create_function(move |_, ()| Ok(left.get() == 0))?)?;
        let left = steps_left.clone();
        lua.set_hook(HookTriggers::new().every_nth_instruction(STEP), move |_, at| {
            left.set(left.get().saturating_sub(1));
            if left.get() > 0 {
                return Ok(VmState::Continue);
            }
            let line = at.current_line().unwrap_or_default();
            Err(Error::runtime(format!("{CHUNK}:{line}: ran past routing.max_instructions")))
        })?;
        Ok(Self { lua, name: source.name.clone(), steps, steps_left })
    }

    pub fn lua(&self) -> &Lua {
        &self.lua
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Gives the next call its instructions.
    pub fn refill(&self) {
        self.steps_left.set(self.steps);
    }

    /// The top level may build large tables, so it gets more instructions than a call.
    pub fn run_top_level(&self, source: &Source) -> mlua::Result<()> {
        self.steps_left.set(self.steps.saturating_mul(50));
        self.lua.load(&source.text).set_name(format!("={CHUNK}")).set_mode(ChunkMode::Text).exec()
    }

    /// One line: the file, the line in it, and what went wrong.
    pub fn describe(&self, error: &Error) -> String {
        let (mut cause, mut trace) = (error, "");
        while let Error::CallbackError { traceback, cause: inner } = cause {
            (cause, trace) = (inner, traceback);
        }
        let text = match cause {
            Error::RuntimeError(text) | Error::SyntaxError { message: text, .. } => text.clone(),
            Error::MemoryError(_) => "ran past routing.max_memory_mb".into(),
            other => other.to_string(),
        };
        let (message, own_trace) = text.split_once("\nstack traceback:").unwrap_or((&text, trace));
        let message = message.lines().collect::<Vec<_>>().join(" ");
        if let Some(rest) = message.strip_prefix(CHUNK) {
            return format!("{}{rest}", self.name);
        }
        let line =
            own_trace.lines().find_map(|frame| frame.trim().strip_prefix(CHUNK)?.split(':').nth(1));
        format!(
            "{}{}: {message}",
            self.name,
            line.map(|line| format!(":{line}")).unwrap_or_default()
        )
    }
}
