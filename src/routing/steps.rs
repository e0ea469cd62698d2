//! Stands in for `req` and `res` in `tandem route test`, and logs all that a script asks of them.

use mlua::{
    AnyUserData, Lua, MetaMethod, MultiValue, ObjectLike, UserData, UserDataMethods, Value,
};

/// The target of those log events. They are at a level that a server never logs at.
pub const STEPS: &str = "tandem::steps";

const LONGEST_SHOWN: usize = 100;

struct Watched {
    name: &'static str,
    real: AnyUserData,
}

/// `real` itself unless someone is listening.
pub(super) fn watched(
    lua: &Lua,
    name: &'static str,
    real: AnyUserData,
) -> mlua::Result<AnyUserData> {
    if tracing::enabled!(target: STEPS, tracing::Level::TRACE) {
        lua.create_userdata(Watched { name, real })
    } else {
        Ok(real)
    }
}

impl UserData for Watched {
    fn add_methods<M: UserDataMethods<Self>>(methods: &mut M) {
        methods.add_meta_method(MetaMethod::Index, |lua, this, key: String| {
            let (name, real) = (this.name, this.real.clone());
            let method = match real.get(key.as_str())? {
                Value::Function(method) => method,
                value => {
                    log(lua, format!("{name}.{key} = {}", shown(&value)));
                    return Ok(value);
                }
            };
            let logged = move |lua: &Lua, mut arguments: MultiValue| {
                let call = format!("{name}:{key}({})", listed(arguments.iter().skip(1)));
                if let Some(this @ Value::UserData(_)) = arguments.front_mut() {
                    *this = Value::UserData(real.clone());
                }
                let results = method.call::<MultiValue>(arguments);
                let given = results.iter().flatten().filter(|result| !result.is_nil());
                let given = Some(listed(given)).filter(|given| !given.is_empty());
                log(lua, given.map_or_else(|| call.clone(), |given| format!("{call} = {given}")));
                results
            };
            lua.create_function(logged).map(Value::Function)
        });
    }
}

fn log(lua: &Lua, step: String) {
    let line = lua.inspect_stack(1, |caller| caller.current_line()).flatten();
    tracing::trace!(target: STEPS, "line {}: {step}", line.unwrap_or_default());
}

fn listed<'a>(values: impl Iterator<Item = &'a Value>) -> String {
    values.map(shown).collect::<Vec<_>>().join(", ")
}

fn shown(value: &Value) -> String {
    match value {
        Value::String(text) => {
            let text = text.to_string_lossy();
            let cut = text.floor_char_boundary(LONGEST_SHOWN);
            format!("{:?}{}", &text[..cut], if cut < text.len() { "..." } else { "" })
        }
        Value::Table(_) => "{...}".to_owned(),
        other => other.to_string().unwrap_or_default(),
    }
}
