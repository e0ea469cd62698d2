//! The methods of `req` that route a request.

use std::time::Duration;

use mlua::{BString, Error, Lua, Table, UserData, UserDataRegistry, Variadic};

use super::call::{RequestHandle, ResponseHandle, Stage};
use super::listing::{Bound, Listing, Members};
use super::{fields, headers};
use crate::proxy::{Request, Scene, Verdict};
use crate::sip::{Method, QValue, Reply, Scheme, Uri, text};

/// Notes stay with an open transaction, outside the script's memory limit.
const MOST_NOTES: usize = 16;
const LONGEST_NOTE: usize = 1024;

const LONGEST_RING: f64 = 3600.0;

impl UserData for RequestHandle {
    fn register(registry: &mut UserDataRegistry<Self>) {
        Listing::of(Some(registry), describe_request);
    }
}

impl UserData for ResponseHandle {
    fn register(registry: &mut UserDataRegistry<Self>) {
        Listing::of(Some(registry), describe_response);
    }
}

pub(super) fn request_members() -> Members {
    Listing::of(None, describe_request)
}

pub(super) fn bound_methods(lua: &Lua, handle: RequestHandle) -> Bound {
    Listing::bind(lua, handle, describe_request)
}

pub(super) fn response_members() -> Members {
    Listing::of(None, describe_response)
}

fn describe_request(listing: &mut Listing<'_, RequestHandle>) {
    fields::add_to_request(listing);
    headers::add(listing);
    add_verdicts(listing);
    add_targets(listing);
    add_options(listing);
}

fn describe_response(listing: &mut Listing<'_, ResponseHandle>) {
    fields::add_to_response(listing);
    headers::add(listing);
}

fn add_verdicts(methods: &mut Listing<'_, RequestHandle>) {
    methods.method("authenticate", |_, req, ()| {
        req.only_in(&[Stage::Route], "route")?;
        req.with(|scene, request| Ok(scene.authenticate(request)))
    });
    methods.method("register", |_, req, ()| {
        req.only_in(&[Stage::Route], "route")?;
        req.with(|_, request| match request.method {
            Method::Register => decide(request, Verdict::Register),
            _ => Err(Error::runtime("register is only for a REGISTER")),
        })
    });
    methods.method("demand", |_, req, extension: String| {
        req.only_in(&[Stage::Route], "route")?;
        if !text::is_token(extension.as_bytes()) {
            return Err(Error::runtime(format!("{extension:?} is not an option tag")));
        }
        req.with(|_, request| Ok(request.demand(&extension)))
    });
    methods
        .method("relay", |_, req, ()| req.deciding(|_, request| decide(request, Verdict::Relay)));
    methods.method("forward", |_, req, ()| {
        req.deciding(|_, request| decide(request, Verdict::Forward))
    });
    methods.method(
        "reply",
        |_, req, (status, reason, extra): (i64, Option<String>, Option<Table>)| {
            let reply = reply(status, reason, extra)?;
            req.deciding(|_, request| decide(request, Verdict::Reply(reply)))
        },
    );
    methods.method("redirect", |_, req, uris: Variadic<BString>| {
        req.deciding(|_, request| {
            let given = uris
                .iter()
                .map(|uri| Ok((parse(uri)?.raw, QValue::MAX)))
                .collect::<mlua::Result<Vec<_>>>()?;
            let contacts = if given.is_empty() { request.target_uris().collect() } else { given };
            let mut reply = Reply::new(if contacts.is_empty() { 480 } else { 302 });
            for (uri, q) in contacts {
                let q = if q == QValue::MAX { String::new() } else { format!(";q={q}") };
                reply.add("Contact", &[b"<", uri, b">", q.as_bytes()].concat());
            }
            decide(request, Verdict::Reply(reply))
        })
    });
}

/// The first verdict stands, so a script that forgets to return after a challenge is still safe.
fn decide(request: &mut Request, verdict: Verdict) -> mlua::Result<bool> {
    let first = request.verdict.is_none();
    request.verdict.get_or_insert(verdict);
    Ok(first)
}

fn reply(status: i64, reason: Option<String>, extra: Option<Table>) -> mlua::Result<Reply> {
    let status = u16::try_from(status).ok().filter(|status| (200..700).contains(status));
    let status = status.ok_or_else(|| Error::runtime("reply takes a status from 200 to 699"))?;
    let mut reply = match reason {
        Some(reason) => {
            headers::check_line(reason.as_bytes()).map(|()| Reply::because(status, reason))?
        }
        None => Reply::new(status),
    };
    let mut lines =
        extra.iter().flat_map(Table::pairs::<String, BString>).collect::<mlua::Result<Vec<_>>>()?;
    lines.sort();
    for (name, value) in lines {
        headers::check(&name, &value)?;
        reply.add(&name, &value);
    }
    Ok(reply)
}

fn add_targets(methods: &mut Listing<'_, RequestHandle>) {
    methods.method("lookup", |_, req, uri: Option<BString>| {
        targeting(req, |scene, request| {
            let found = scene
                .add_bindings(request, uri.as_ref().map(|uri| parse(uri)).transpose()?.as_ref());
            Ok((found.is_ok(), found.err().map(|status| status.0)))
        })
    });
    methods
        .method("exists", |_, req, ()| req.with(|scene, request| Ok(scene.callee_exists(request))));
    methods.method("fork", |_, req, (uri, q): (BString, Option<f64>)| {
        let q = Some(q.unwrap_or(1.0))
            .filter(|q| (0.0..=1.0).contains(q))
            .ok_or_else(|| Error::runtime("q is from 0 to 1"))?;
        targeting(req, |_, request| {
            parse(&uri).map(|uri| request.add_target(&uri, QValue((q * 1000.0).round() as u16)))
        })
    });
    methods.method("send_through", |_, req, proxy: BString| {
        targeting(req, |_, request| parse(&proxy).map(|proxy| request.add_target_through(&proxy)))
    });
    methods.method("route_by_prefix", |_, req, ()| {
        targeting(req, |scene, request| Ok(scene.add_prefix_route(request)))
    });
    methods.method("to_trunk", |_, req, (name, number): (String, Option<BString>)| {
        targeting(req, |scene, request| {
            let number = number.map(Vec::from).or_else(|| Some(request.message.uri()?.dialled()));
            known_trunk(scene.add_trunk(request, &name, number.as_deref()), &name)
        })
    });
    methods.method("distribute", |_, req, name: String| {
        targeting(req, |scene, request| known_trunk(scene.add_trunk(request, &name, None), &name))
    });
    methods.method("set_uri", |_, req, uri: BString| {
        targeting(req, |_, request| parse(&uri).map(|uri| request.retarget(&uri)))
    });
    methods.method("set_user", |_, req, user: BString| {
        targeting(req, |_, request| {
            let uri = request.message.uri().map(|uri| with_user(&uri, &user)).unwrap_or_default();
            parse(&uri).map(|uri| request.retarget(&uri))
        })
    });
}

/// A request within a dialog has one target, the dialog's other end.
fn targeting<T>(
    req: &RequestHandle,
    work: impl FnOnce(Scene<'_>, &mut Request) -> mlua::Result<T>,
) -> mlua::Result<T> {
    req.deciding(|scene, request| {
        if request.in_dialog {
            return Err(Error::runtime(
                "a request within a dialog cannot be sent elsewhere; test req.in_dialog first",
            ));
        }
        if request.target_uris().count() > 2 * scene.site.settings.limits.forks {
            return Err(Error::runtime("more targets than limits.forks"));
        }
        work(scene, request)
    })
}

fn known_trunk(added: bool, name: &str) -> mlua::Result<bool> {
    if added {
        Ok(true)
    } else {
        Err(Error::runtime(format!("there is no [[trunk]] named {name:?} with gateways")))
    }
}

fn with_user(uri: &Uri<'_>, user: &[u8]) -> Vec<u8> {
    let (scheme, rest) = text::split_once(uri.raw, b':').unwrap_or_default();
    let mut new = [scheme, b":"].concat();
    text::push_escaped(&mut new, user, &text::USER);
    if uri.scheme == Scheme::Tel {
        new.extend_from_slice(uri.params.raw());
        return new;
    }
    new.extend((!user.is_empty()).then_some(b'@'));
    new.extend_from_slice(
        uri.user.and_then(|_| text::split_once(rest, b'@')).map_or(rest, |(_, host)| host),
    );
    new
}

fn add_options(methods: &mut Listing<'_, RequestHandle>) {
    methods
        .method("allow_relay", |_, req, ()| set_option(req, |request| request.may_call_out = true));
    methods.method("add_path", |_, req, ()| set_option(req, |request| request.add_path = true));
    methods.method("relay_media", |_, req, on: Option<bool>| {
        set_option(req, |request| request.relay_media = on.or(Some(true)))
    });
    methods.method("ring_timeout", |_, req, seconds: f64| {
        if !(seconds > 0.0 && seconds <= LONGEST_RING) {
            return Err(Error::runtime("ring_timeout takes seconds, up to 3600"));
        }
        set_option(req, |request| request.ring_timeout = Some(Duration::from_secs_f64(seconds)))
    });
    methods.method("get", |lua, req, name: String| {
        req.with(|_, request| {
            fields::string(
                lua,
                request.notes.iter().find(|note| note.0 == name).map(|note| &note.1),
            )
        })
    });
    methods.method("set", |_, req, (name, value): (String, Option<BString>)| {
        req.with(|_, request| {
            request.notes.retain(|note| note.0 != name);
            let Some(value) = value else { return Ok(()) };
            if request.notes.len() >= MOST_NOTES || name.len() + value.len() > LONGEST_NOTE {
                return Err(Error::runtime("a request keeps at most 16 notes of 1,024 bytes"));
            }
            request.notes.push((name, value.into()));
            Ok(())
        })
    });
}

fn set_option(req: &RequestHandle, set: impl FnOnce(&mut Request)) -> mlua::Result<()> {
    req.deciding(|_, request| {
        set(request);
        Ok(())
    })
}

fn parse(text: &[u8]) -> mlua::Result<Uri<'_>> {
    let shown = || bstr::BStr::new(&text[..text.len().min(80)]);
    Uri::parse(text)
        .filter(|_| text.len() <= 4096)
        .ok_or_else(|| Error::runtime(format!("{:?} is not a URI", shown())))
}
