//! Registers the members of `req` and `res`, and can list them, so that no second list is kept.

use mlua::{
    FromLuaMulti, IntoLua, IntoLuaMulti, Lua, UserDataFields, UserDataMethods, UserDataRegistry,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Member {
    Field,
    Method,
}

pub(super) type Members = Vec<(&'static str, Member)>;

pub(super) struct Listing<'a, H> {
    registry: Option<&'a mut UserDataRegistry<H>>,
    members: Members,
}

impl<'a, H> Listing<'a, H> {
    pub fn of(registry: Option<&'a mut UserDataRegistry<H>>, describe: fn(&mut Self)) -> Members {
        let mut listing = Self { registry, members: Vec::new() };
        describe(&mut listing);
        listing.members
    }

    pub fn field<R: IntoLua>(
        &mut self,
        name: &'static str,
        get: impl Fn(&Lua, &H) -> mlua::Result<R> + 'static,
    ) {
        self.members.push((name, Member::Field));
        if let Some(registry) = &mut self.registry {
            registry.add_field_method_get(name, get);
        }
    }

    pub fn method<A: FromLuaMulti, R: IntoLuaMulti>(
        &mut self,
        name: &'static str,
        call: impl Fn(&Lua, &H, A) -> mlua::Result<R> + 'static,
    ) {
        self.members.push((name, Member::Method));
        if let Some(registry) = &mut self.registry {
            registry.add_method(name, call);
        }
    }
}
