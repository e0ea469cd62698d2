//! What a script reads from `req` and `res`.

use mlua::{Lua, LuaString};

use super::call::{Handle, RequestHandle, ResponseHandle};
use super::listing::Listing;
use crate::sip::{Message, Name, Uri, text};

type Text = mlua::Result<Option<LuaString>>;

pub(super) fn add_to_request(fields: &mut Listing<'_, RequestHandle>) {
    add_common(fields);
    fields.field("method", |lua, req| {
        req.message(|message| lua.create_string(message.method_text()))
    });
    add_uri(fields, ["uri", "user", "host"], Message::uri);
    add_uri(fields, ["from_uri", "from_user", "from_host"], |message| {
        Some(message.address(Name::From)?.uri)
    });
    add_uri(fields, ["to_uri", "to_user", "to_host"], |message| {
        Some(message.address(Name::To)?.uri)
    });
    fields.field("source_ip", |_, req| {
        req.with(|_, request| Ok(request.source.remote.ip().to_string()))
    });
    fields.field("source_port", |_, req| req.with(|_, request| Ok(request.source.remote.port())));
    fields.field("transport", |_, req| req.with(|_, request| Ok(request.source.transport.name())));
    fields.field("in_dialog", |_, req| req.with(|_, request| Ok(request.in_dialog)));
    fields
        .field("from_local", |_, req| req.with(|scene, request| Ok(scene.is_from_local(request))));
    fields.field("to_local", |_, req| req.with(|scene, request| Ok(scene.is_to_local(request))));
    fields.field("to_server", |_, req| req.with(|scene, request| Ok(scene.is_to_server(request))));
    fields.field("emergency", |_, req| {
        req.with(|scene, request| Ok(scene.is_emergency(&request.message)))
    });
    fields.field("may_call_out", |_, req| req.with(|_, request| Ok(request.may_call_out)));
    fields.field("trunk", |lua, req| req.with(|_, request| string(lua, request.trunk.as_deref())));
    fields.field("account", |lua, req| {
        req.with(|_, request| string(lua, request.user.as_ref().map(|user| user.as_str())))
    });
}

pub(super) fn add_to_response(fields: &mut Listing<'_, ResponseHandle>) {
    add_common(fields);
    fields.field("status", |_, res| {
        res.message(|message| Ok(message.status().map(|status| status.0)))
    });
    fields.field("reason", |lua, res| res.message(|message| lua.create_string(message.reason())));
}

fn add_common<H: Handle>(fields: &mut Listing<'_, H>) {
    fields
        .field("call_id", |lua, this| this.message(|message| lua.create_string(message.call_id())));
    fields.field("body", |lua, this| this.message(|message| lua.create_string(message.body())));
}

fn add_uri(
    fields: &mut Listing<'_, RequestHandle>,
    [whole, user, host]: [&'static str; 3],
    find: fn(&Message) -> Option<Uri<'_>>,
) {
    fields.field(whole, move |lua, req| {
        req.message(|message| string(lua, find(message).map(|uri| uri.raw)))
    });
    fields.field(user, move |lua, req| {
        req.message(|message| {
            string(lua, find(message).filter(|uri| uri.user.is_some()).map(|uri| uri.dialled()))
        })
    });
    fields.field(host, move |lua, req| {
        req.message(|message| {
            string(
                lua,
                find(message)
                    .filter(Uri::is_sip)
                    .map(|uri| uri.host.to_string().to_ascii_lowercase()),
            )
        })
    });
}

pub(super) fn string(lua: &Lua, text: Option<impl AsRef<[u8]>>) -> Text {
    text.map(|text| lua.create_string(text)).transpose()
}

pub(super) fn unfolded(lua: &Lua, value: &[u8]) -> mlua::Result<LuaString> {
    lua.create_string(text::unfold(value))
}
