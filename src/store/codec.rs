//! The `data` column of a stored binding.
//!
//! After the format's number come the flags, the version's clock, `expires`, `keep_until` less
//! `expires`, CSeq, q plus one and reg-id, each in LEB128 and zero when absent. Then, each after
//! its length: the version's node, the holder (empty for the row's own node), the marks joined by
//! commas, and the fields of [`Details`]. A reader ignores any bytes that follow.

use std::num::NonZeroU32;

use crate::location::{Binding, BindingKey, Details, Version};
use crate::node::NodeName;
use crate::sip::QValue;
use crate::time::UnixTime;

const FORMAT: u64 = 1;
const ZOMBIE: u64 = 1;
const FLOW_ONLY: u64 = 2;

pub(super) fn encode(node: NodeName, binding: &Binding, marks: &[NodeName]) -> Vec<u8> {
    let Binding {
        key: _,
        version,
        zombie,
        expires,
        keep_until,
        holder,
        flow_only,
        cseq,
        q,
        reg_id,
        details: _,
    } = binding;
    let Details { contact, params, instance, call_id, user_agent, path, flow } = binding.details();
    let marks = marks.iter().map(|peer| peer.as_str()).collect::<Vec<_>>().join(",");
    let holder = if *holder == node { "" } else { holder.as_str() };
    let names = [version.node.as_str(), holder, &marks].map(str::as_bytes);
    let fields =
        names.into_iter().chain([contact, params, instance, call_id, user_agent, path, flow]);

    let mut data = Vec::with_capacity(48 + fields.clone().map(<[u8]>::len).sum::<usize>());
    for number in [
        FORMAT,
        (u64::from(*zombie) * ZOMBIE) | (u64::from(*flow_only) * FLOW_ONLY),
        version.clock,
        expires.0,
        keep_until.0.saturating_sub(expires.0),
        (*cseq).into(),
        q.map_or(0, |q| u64::from(q.0) + 1),
        reg_id.map_or(0, |id| id.get().into()),
    ] {
        push_number(&mut data, number);
    }
    for field in fields {
        push_number(&mut data, field.len() as u64);
        data.extend_from_slice(field);
    }
    data
}

/// The binding and its marks, or `None` if the bytes are damaged.
pub(super) fn decode(
    node: NodeName,
    key: BindingKey,
    data: &[u8],
) -> Option<(Binding, Vec<NodeName>)> {
    let mut data = Reader(data);
    data.number().filter(|&format| format == FORMAT)?;
    let (flags, clock, expires) = (data.number()?, data.number()?, data.number()?);
    let keep_until = UnixTime(expires.checked_add(data.number()?)?);
    let cseq = data.number()?.try_into().ok()?;
    let q = u16::try_from(data.number()?).ok()?.checked_sub(1).map(QValue);
    let reg_id = NonZeroU32::new(data.number()?.try_into().ok()?);
    let mut name = || match data.text()? {
        "" => Some(node),
        name if name == node.as_str() => Some(node),
        name => name.parse().ok(),
    };
    let (version, holder) = (Version { clock, node: name()? }, name()?);
    let marks =
        data.text()?.split_terminator(',').map(|peer| peer.parse().ok()).collect::<Option<_>>()?;
    let details = Details {
        contact: data.bytes()?,
        params: data.bytes()?,
        instance: data.bytes()?,
        call_id: data.bytes()?,
        user_agent: data.bytes()?,
        path: data.bytes()?,
        flow: data.bytes()?,
    };
    let binding = Binding {
        key,
        version,
        zombie: flags & ZOMBIE != 0,
        expires: UnixTime(expires),
        keep_until,
        holder,
        flow_only: flags & FLOW_ONLY != 0,
        cseq,
        q,
        reg_id,
        details: details.pack(),
    };
    Some((binding, marks))
}

fn push_number(data: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        data.push(number as u8 | 0x80);
        number >>= 7;
    }
    data.push(number as u8);
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn number(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = *self.0.split_off_first()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = usize::try_from(self.number()?).ok()?;
        self.0.split_off(..length)
    }

    fn text(&mut self) -> Option<&'a str> {
        str::from_utf8(self.bytes()?).ok()
    }
}
