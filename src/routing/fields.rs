//! What a script reads from `req` and `res`.

use mlua::{Lua, LuaString, UserDataFields};

use super::call::{Handle, RequestHandle, ResponseHandle};
use crate::sip::{Message, Name, Uri, text};

type Text = mlua::Result<Option<LuaString>>;

pub(super) fn add_to_request(fields: &mut impl UserDataFields<RequestHandle>) {
    add_common(fields);
    fields.add_field_method_get("method", |lua, req| {
        req.message(|message| lua.create_string(message.method_text()))
    });
    add_uri(fields, ["uri", "user", "host"], Message::uri);
    add_uri(fields, ["from_uri", "from_user", "from_host"], |message| {
        Some(message.address(Name::From)?.uri)
    });
    add_uri(fields, ["to_uri", "to_user", "to_host"], |message| {
        Some(message.address(Name::To)?.uri)
    });
    fields.add_field_method_get("source_ip", |_, req| {
        req.with(|_, request| Ok(request.source.remote.ip().to_string()))
    });
    fields.add_field_method_get("source_port", |_, req| {
        req.with(|_, request| Ok(request.source.remote.port()))
    });
    fields.add_field_method_get("transport", |_, req| {
        req.with(|_, request| Ok(request.source.transport.name()))
    });
    fields.add_field_method_get("in_dialog", |_, req| req.with(|_, request| Ok(request.in_dialog)));
    fields.add_field_method_get("from_local", |_, req| {
        req.with(|scene, request| Ok(scene.is_from_local(request)))
    });
    fields.add_field_method_get("to_local", |_, req| {
        req.with(|scene, request| Ok(scene.is_to_local(request)))
    });
    fields.add_field_method_get("to_server", |_, req| {
        req.with(|scene, request| Ok(scene.is_to_server(request)))
    });
    fields.add_field_method_get("emergency", |_, req| {
        req.with(|scene, request| Ok(scene.is_emergency(&request.message)))
    });
    fields.add_field_method_get("may_call_out", |_, req| {
        req.with(|_, request| Ok(request.may_call_out))
    });
    fields.add_field_method_get("trunk", |lua, req| {
        req.with(|_, request| string(lua, request.trunk.as_deref()))
    });
    fields.add_field_method_get("account", |lua, req| {
        req.with(|_, request| string(lua, request.user.as_ref().map(|user| user.as_str())))
    });
}

pub(super) fn add_to_response(fields: &mut impl UserDataFields<ResponseHandle>) {
    add_common(fields);
    fields.add_field_method_get("status", |_, res| {
        res.message(|message| Ok(message.status().map(|status| status.0)))
    });
    fields.add_field_method_get("reason", |lua, res| {
        res.message(|message| lua.create_string(message.reason()))
    });
}

fn add_common<H: Handle>(fields: &mut impl UserDataFields<H>) {
    fields.add_field_method_get("call_id", |lua, this| {
        this.message(|message| lua.create_string(message.call_id()))
    });
    fields.add_field_method_get("body", |lua, this| {
        this.message(|message| lua.create_string(message.body()))
    });
}

fn add_uri(
    fields: &mut impl UserDataFields<RequestHandle>,
    [whole, user, host]: [&str; 3],
    find: fn(&Message) -> Option<Uri<'_>>,
) {
    fields.add_field_method_get(whole, move |lua, req| {
        req.message(|message| string(lua, find(message).map(|uri| uri.raw)))
    });
    fields.add_field_method_get(user, move |lua, req| {
        req.message(|message| {
            string(lua, find(message).filter(|uri| uri.user.is_some()).map(|uri| uri.dialled()))
        })
    });
    fields.add_field_method_get(host, move |lua, req| {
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
