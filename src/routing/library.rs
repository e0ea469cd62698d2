//! The globals that a script gets beside Lua's own: `tandem`, `print`, and the clock in `os`.

use std::cell::RefCell;
use std::rc::Rc;

use mlua::{Function, Lua, Value, Variadic};

use super::call::Call;

/// In Lua, so that its tables count against the script's memory limit.
const LIBRARY: &str = r#"
local log, now = ...
local date, time, sub, min, max = os.date, os.time, string.sub, math.min, math.max
os = {
  time = function(fields) return fields and time(fields) or now() end,
  date = function(format, at) return date(format, at or now()) end,
}
print = log
tandem = { log = log }

function tandem.prefixes(routes)
  local own, longest = {}, 0
  for prefix, value in pairs(routes) do
    if type(prefix) ~= "string" then error('write each prefix as a string, like ["0049"]', 2) end
    own[prefix], longest = value, max(longest, #prefix)
  end
  return {
    match = function(_, text)
      for length = text and min(#text, longest) or -1, 0, -1 do
        local prefix = sub(text, 1, length)
        if own[prefix] ~= nil then return own[prefix], sub(text, length + 1), prefix end
      end
    end,
  }
end
"#;

pub(super) fn install(lua: &Lua, call: &Rc<RefCell<Call>>) -> mlua::Result<()> {
    let tostring: Function = lua.globals().get("tostring")?;
    let log = lua.create_function(move |_, values: Variadic<Value>| {
        let words: Vec<mlua::BString> =
            values.iter().map(|value| tostring.call(value)).collect::<Result<_, _>>()?;
        tracing::info!(text = ?bstr::BString::from(bstr::join(" ", words)), "script");
        Ok(())
    })?;
    let call = call.clone();
    let now = lua.create_function(move |_, ()| {
        Ok(call.try_borrow().map_err(mlua::Error::external)?.now.unix.0 / 1000)
    })?;
    lua.load(LIBRARY).set_name("=tandem").call((log, now))
}
