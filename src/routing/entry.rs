//! The way into a script's functions, which hands over the fields that nearly all read first.
//!
//! Reading a field from Rust costs as much as a dozen lines of Lua. So `req` is a table of those
//! few, and of the methods, which asks the real object only for the rest.

use mlua::{AnyUserData, Function, Lua, Table, Value};

use super::call::RequestHandle;
use super::{api, steps};
use crate::proxy::Request;
use crate::sip::Method;

const FRONT: &str = r#"
local known, real = ...
setmetatable(known, { __index = real })
return setmetatable({}, { __index = known, __newindex = real, __metatable = false })
"#;

const ENTRY: &str = r#"
local run, req, res, known, names = ...
return function(method, in_dialog, from_local)
  known.method, known.in_dialog, known.from_local = names[method], in_dialog, from_local
  return run(req, res)
end
"#;

/// What a script is given as `req`.
pub(super) struct Front {
    object: Value,
    known: Table,
}

/// One of the script's functions.
pub(super) struct Entry(Function);

/// What cannot change while a function runs.
pub(super) struct Hot(Method, bool, bool);

impl Hot {
    pub fn of(request: &Request) -> Self {
        Self(request.method, request.in_dialog, request.from_domain.is_some())
    }
}

impl Front {
    pub fn new(lua: &Lua, handle: RequestHandle) -> mlua::Result<Self> {
        let real = lua.create_userdata(RequestHandle(handle.0.clone()))?;
        let known = lua.create_table_from(api::bound_methods(lua, handle)?)?;
        let object = match steps::watched(lua, "req", real.clone())? {
            watcher if watcher != real => Value::UserData(watcher),
            _ => lua.load(FRONT).set_name("=front").call((&known, real))?,
        };
        Ok(Self { object, known })
    }

    pub fn entry(
        &self,
        lua: &Lua,
        run: Function,
        response: Option<&AnyUserData>,
    ) -> mlua::Result<Entry> {
        // An unknown method has no name here, so it is asked for.
        let names: Vec<&str> = Method::ALL
            .iter()
            .filter(|&&method| method != Method::Other)
            .map(|method| method.name())
            .collect();
        lua.load(ENTRY)
            .set_name("=entry")
            .call((run, &self.object, response, &self.known, names))
            .map(Entry)
    }
}

impl Entry {
    pub fn call(&self, Hot(method, in_dialog, from_local): Hot) -> mlua::Result<()> {
        self.0.call((method as u8 + 1, in_dialog, from_local))
    }
}
