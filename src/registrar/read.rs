//! Reads and checks what a REGISTER asks for, before anything is changed.

use std::num::NonZeroU32;

use smallvec::SmallVec;

use super::{Registration, gruu};
use crate::location::{Details, LONGEST_SHARED};
use crate::sip::{Address, Name, QValue, Reply, Uri, text};

const EXTENSIONS: [&str; 3] = ["path", "outbound", "gruu"];

pub(super) struct Asked<'a> {
    pub wildcard: bool,
    pub contacts: SmallVec<[Contact<'a>; 1]>,
    pub cseq: u32,
    pub path: Vec<u8>,
}

pub(super) struct Contact<'a> {
    pub address: Address<'a>,
    /// What is granted; 0 removes.
    pub seconds: u32,
    pub q: Option<QValue>,
    pub instance: &'a [u8],
    pub reg_id: Option<NonZeroU32>,
    pub flow_only: bool,
}

impl<'a> Registration<'a> {
    pub(super) fn read(&self) -> Result<Asked<'a>, Reply> {
        let request = self.request;
        self.check_extensions()?;
        if self.aor.is_oversized() {
            return Err(Reply::because(400, "User Name Too Long"));
        }
        if request.call_id().len() > Details::LONGEST_CALL_ID {
            return Err(Reply::because(400, "Call-ID Too Long"));
        }
        let cseq = request.cseq().map_or(0, |cseq| cseq.number);
        let mut asked =
            Asked { wildcard: false, contacts: SmallVec::new(), cseq, path: self.read_path()? };
        for (at, value) in request.list(Name::Contact).enumerate() {
            if at >= 2 * self.settings.registrar.max_contacts as usize {
                return Err(too_many());
            }
            match value {
                b"*" => asked.wildcard = true,
                _ => asked.contacts.push(self.read_contact(value)?),
            }
        }
        let only_removes = || request.get(Name::Expires).and_then(text::number) == Some(0);
        if asked.wildcard && (request.list(Name::Contact).count() > 1 || !only_removes()) {
            return Err(Reply::because(400, "Wildcard Contact Must Stand Alone With Expires 0"));
        }
        let added = || asked.contacts.iter().filter(|contact| contact.seconds > 0);
        if added().count() > self.settings.registrar.max_contacts as usize {
            return Err(too_many());
        }
        if added().count() > 1 && added().any(|contact| contact.reg_id.is_some()) {
            return Err(Reply::because(400, "A Contact With reg-id Must Stand Alone"));
        }
        Ok(asked)
    }

    fn check_extensions(&self) -> Result<(), Reply> {
        let known = |option: &[u8]| {
            EXTENSIONS.iter().any(|ours| option.eq_ignore_ascii_case(ours.as_bytes()))
        };
        Reply::unsupported(self.request.list(Name::Require).filter(|option| !known(option)))
            .map_or(Ok(()), Err)
    }

    fn read_path(&self) -> Result<Vec<u8>, Reply> {
        let mut path = Vec::new();
        for value in self.request.list(Name::Path) {
            if !value.contains(&b'<') || !Address::parse(value).is_some_and(|hop| hop.uri.is_sip())
            {
                return Err(Reply::because(400, "Malformed Path"));
            }
            path.extend((!path.is_empty()).then_some(b','));
            path.extend_from_slice(&text::unfold(value));
        }
        if path.len() > Details::LONGEST_PATH {
            return Err(Reply::because(400, "Path Too Long"));
        }
        if !path.is_empty() && !self.request.lists(Name::Supported, "path") {
            return Err(Reply::new(420).with("Unsupported", "path"));
        }
        Ok(path)
    }

    fn read_contact(&self, value: &'a [u8]) -> Result<Contact<'a>, Reply> {
        if value.len() > Details::LONGEST_CONTACT {
            return Err(Reply::because(400, "Contact Too Long"));
        }
        let address =
            Address::parse(value).ok_or_else(|| Reply::because(400, "Malformed Contact"))?;
        let q = address
            .params
            .get("q")
            .map(|q| QValue::parse(q).ok_or_else(|| Reply::because(400, "Malformed q In Contact")));
        let seconds =
            self.grant(address.params.get("expires").or_else(|| self.request.get(Name::Expires)))?;
        let instance = read_instance(&address)?;
        if !instance.is_empty() && seconds > 0 && self.would_loop(&address.uri) {
            return Err(Reply::because(403, "Contact Must Be The Device's Own SIP URI"));
        }
        let reg_id = self.read_reg_id(&address, instance)?;
        let hidden = || self.sender.is_hidden(self.source, &address.uri);
        let direct = self.is_first_hop() && self.request.get(Name::Path).is_none();
        let flow_only = direct && address.uri.is_sip() && (reg_id.is_some() || hidden());
        Ok(Contact { address, seconds, q: q.transpose()?, instance, reg_id, flow_only })
    }

    /// Step 7. A malformed interval counts as none (section 20.10).
    fn grant(&self, asked: Option<&[u8]>) -> Result<u32, Reply> {
        let limits = &self.settings.registrar;
        let usual = limits.default_expires.max(limits.min_expires);
        let seconds = asked.and_then(text::number).unwrap_or(usual.into());
        if (1..u64::from(limits.min_expires.min(3600))).contains(&seconds) {
            return Err(Reply::new(423).with("Min-Expires", limits.min_expires.to_string()));
        }
        let seconds = if self.key.shared { seconds.min(LONGEST_SHARED.as_secs()) } else { seconds };
        Ok(seconds.min(limits.max_expires.into()) as u32)
    }

    /// RFC 5626 section 6.
    fn read_reg_id(
        &self,
        contact: &Address<'_>,
        instance: &[u8],
    ) -> Result<Option<NonZeroU32>, Reply> {
        let Some(value) = contact.params.get("reg-id").filter(|_| !instance.is_empty()) else {
            return Ok(None);
        };
        let edge_holds_flow =
            || self.request.address(Name::Path).is_some_and(|edge| edge.uri.params.has("ob"));
        if !self.is_first_hop() && !edge_holds_flow() {
            let wanted = self.request.lists(Name::Supported, "outbound");
            return if wanted { Err(Reply::new(439)) } else { Ok(None) };
        }
        let id = text::number(value)
            .filter(|&id| id < 1 << 31)
            .and_then(|id| NonZeroU32::new(id as u32));
        id.map(Some).ok_or_else(|| Reply::because(400, "Malformed reg-id In Contact"))
    }

    /// RFC 5627 section 5.1.
    fn would_loop(&self, contact: &Uri<'_>) -> bool {
        let aor = self.request.address(Name::To);
        !contact.is_sip()
            || aor.is_some_and(|aor| aor.uri.user == contact.user && aor.uri.matches(contact))
            || gruu::is_temporary(contact)
    }

    fn is_first_hop(&self) -> bool {
        self.request.list(Name::Via).nth(1).is_none()
    }
}

fn read_instance<'a>(contact: &Address<'a>) -> Result<&'a [u8], Reply> {
    let mut urn = contact.params.get("+sip.instance").unwrap_or_default();
    if let [b'"', inner @ .., b'"'] = urn {
        urn = inner;
    }
    if let [b'<', inner @ .., b'>'] = urn {
        urn = inner;
    }
    let plain = urn.iter().all(|byte| byte.is_ascii_graphic() && !b"\"\\<>".contains(byte));
    if plain { Ok(urn) } else { Err(Reply::because(400, "Malformed +sip.instance In Contact")) }
}

#[cold]
fn too_many() -> Reply {
    Reply::because(403, "Too Many Contacts")
}
