//! Reading and editing the headers of `req` and `res`.

use mlua::{BString, Error};

use super::call::Handle;
use super::fields::unfolded;
use super::listing::Listing;
use crate::sip::{Message, Name, text};

/// No transport could carry a message that has grown past this.
const LARGEST_MESSAGE: usize = 65_535;

pub(super) fn add<H: Handle>(methods: &mut Listing<'_, H>) {
    methods.method("header", |lua, this, name: String| {
        this.message(|message| {
            message.named(&name).next().map(|value| unfolded(lua, value)).transpose()
        })
    });
    methods.method("headers", |lua, this, name: String| {
        this.message(|message| {
            message.named(&name).map(|value| unfolded(lua, value)).collect::<Result<Vec<_>, _>>()
        })
    });
    methods.method("add_header", |_, this, (name, value): (String, BString)| {
        check(&name, &value)?;
        this.message(|message| append(message, &name, &value))
    });
    methods.method("set_header", |_, this, (name, value): (String, BString)| {
        check(&name, &value)?;
        this.message(|message| {
            message.remove_if(|header| header.is(&name));
            append(message, &name, &value)
        })
    });
    methods.method("remove_header", |_, this, name: String| {
        check(&name, b"")?;
        this.message(|message| {
            message.remove_if(|header| header.is(&name));
            Ok(())
        })
    });
}

fn append(message: &mut Message, name: &str, value: &[u8]) -> mlua::Result<()> {
    if message.bytes().len() + name.len() + value.len() > LARGEST_MESSAGE {
        return Err(Error::runtime(format!("the {name} header makes the message too large")));
    }
    message.append(name, text::trim(value));
    Ok(())
}

/// Text from the wire often ends up in a header, and must stay within it.
pub(super) fn check(name: &str, value: &[u8]) -> mlua::Result<()> {
    use Name::{
        CSeq, CallId, ContentLength, From, MaxBreadth, MaxForwards, RecordRoute, Route, To, Via,
    };
    if !text::is_token(name.as_bytes()) {
        return Err(Error::runtime(format!("{name:?} is not a header's name")));
    }
    if matches!(
        Name::parse(name.as_bytes()),
        Via | From
            | To
            | CallId
            | CSeq
            | ContentLength
            | MaxForwards
            | MaxBreadth
            | Route
            | RecordRoute
    ) {
        return Err(Error::runtime(format!(
            "{name} cannot be edited: transactions and dialogs depend on it"
        )));
    }
    check_line(value)
}

pub(super) fn check_line(text: &[u8]) -> mlua::Result<()> {
    match text.iter().any(|&byte| byte.is_ascii_control() && byte != b'\t') {
        true => Err(Error::runtime(
            "a header or reason cannot hold a line break or another control character",
        )),
        false => Ok(()),
    }
}
