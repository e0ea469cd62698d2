//! Registers the members of `req` and `res`, and can list them, so that no second list is kept.

use std::rc::Rc;

use mlua::{
    FromLuaMulti, Function, IntoLua, IntoLuaMulti, Lua, Table, UserDataFields, UserDataMethods,
    UserDataRegistry,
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
    binder: Option<Binder<'a, H>>,
}

pub(super) type Bound = mlua::Result<Vec<(&'static str, Function)>>;

/// Makes each method a function that knows its object already.
struct Binder<'a, H> {
    lua: &'a Lua,
    handle: Rc<H>,
    bound: Vec<mlua::Result<(&'static str, Function)>>,
}

impl<'a, H: 'static> Listing<'a, H> {
    pub fn bind(lua: &'a Lua, handle: H, describe: fn(&mut Self)) -> Bound {
        let binder = Some(Binder { lua, handle: Rc::new(handle), bound: Vec::new() });
        let mut listing = Self { registry: None, members: Vec::new(), binder };
        describe(&mut listing);
        listing.binder.into_iter().flat_map(|binder| binder.bound).collect()
    }

    pub fn of(registry: Option<&'a mut UserDataRegistry<H>>, describe: fn(&mut Self)) -> Members {
        let mut listing = Self { registry, members: Vec::new(), binder: None };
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
        } else if let Some(binder) = &mut self.binder {
            let handle = binder.handle.clone();
            let function =
                binder.lua.create_function(move |lua, (_self, arguments): (Table, A)| {
                    call(lua, &handle, arguments)
                });
            binder.bound.push(function.map(|function| (name, function)));
        }
    }
}
