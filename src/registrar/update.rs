//! Steps 6 and 7: works out the new bindings.

use std::time::Duration;

use smallvec::SmallVec;

use super::Registration;
use super::read::{Asked, Contact};
use crate::location::{Binding, BindingKey, Change, Details};
use crate::sip::{Name, Reply, Uri, text};

/// Parameters that are kept apart, or that only the registrar may set.
const NOT_ECHOED: [&str; 6] = ["q", "expires", "reg-id", "+sip.instance", "pub-gruu", "temp-gruu"];

/// Zombies that one user may have at a time, beyond its contacts. A phone that changes its
/// address every minute makes 60.
const MOST_ZOMBIES: usize = 500;

impl Registration<'_> {
    pub(super) fn update(&self, asked: &Asked<'_>, change: &mut Change<'_>) -> Result<(), Reply> {
        if asked.wildcard {
            change.live().try_for_each(|old| self.check_order(asked, old))?;
            self.remove(asked, change, |_| true);
        }
        for contact in &asked.contacts {
            self.update_contact(asked, contact, change)?;
        }
        let most = self.settings.registrar.max_contacts as usize;
        // Only a peer can have left older ones, and they must not lock the user out.
        let longest = Duration::from_secs(self.settings.registrar.max_expires.into());
        let recent = change.all().filter(|binding| self.now < binding.version.time() + longest);
        if recent.count() > most + MOST_ZOMBIES && change.all().count() > change.before().count() {
            return Err(Reply::because(503, "Contacts Change Too Often").with("Retry-After", "300"));
        }
        let excess = change.live().count().saturating_sub(most);
        if excess > 0 && asked.contacts.iter().any(|contact| contact.seconds > 0) {
            let mut live: Vec<&Binding> = change.live().collect();
            live.sort_by_key(|binding| binding.version);
            let stalest: Vec<BindingKey> = live[..excess].iter().map(|old| old.key).collect();
            change.remove_if(|binding| stalest.contains(&binding.key));
        }
        Ok(())
    }

    fn update_contact(
        &self,
        asked: &Asked<'_>,
        contact: &Contact<'_>,
        change: &mut Change<'_>,
    ) -> Result<(), Reply> {
        let uri = &contact.address.uri;
        let device = (!contact.instance.is_empty())
            .then(|| BindingKey::of_instance(contact.instance, contact.reg_id));
        let (mut key, mut replaced) = (device, SmallVec::<[BindingKey; 2]>::new());
        for old in change.live() {
            let details = old.details();
            // Two devices may well share a private address, so a URI never joins two instances.
            let by_uri = device.is_none() || details.instance.is_empty();
            if Some(old.key) == device
                || by_uri && Uri::parse(details.contact).is_some_and(|old| old.matches(uri))
            {
                if old.version != change.version() {
                    self.check_order(asked, old)?;
                }
                replaced.push(old.key);
                key = key.or(details.instance.is_empty().then_some(old.key));
            }
        }
        let (key, zombie) =
            (key.unwrap_or_else(|| BindingKey::of_contact(uri)), contact.seconds == 0);
        self.remove(asked, change, |old| replaced.contains(&old.key) && (zombie || old.key != key));
        // A member that is cut off may hold a binding that this one has never heard of.
        if !zombie || replaced.is_empty() && self.key.shared {
            change.put(Binding { zombie, ..self.bind(asked, contact, key, change) });
        }
        Ok(())
    }

    fn check_order(&self, asked: &Asked<'_>, old: &Binding) -> Result<(), Reply> {
        let stale = asked.cseq <= old.cseq && old.details().call_id == self.request.call_id();
        if stale { Err(Reply::because(500, "CSeq Out Of Order")) } else { Ok(()) }
    }

    /// A zombie carries the Call-ID and CSeq that removed it, which a plain registrar checks.
    fn remove(
        &self,
        asked: &Asked<'_>,
        change: &mut Change<'_>,
        unwanted: impl Fn(&Binding) -> bool,
    ) {
        let removed: Vec<Binding> = change.live().filter(|old| unwanted(old)).cloned().collect();
        for old in removed {
            let details = Details { call_id: self.request.call_id(), ..old.details() }.pack();
            change.put(Binding { zombie: true, cseq: asked.cseq, details, ..old });
        }
    }

    fn bind(
        &self,
        asked: &Asked<'_>,
        contact: &Contact<'_>,
        key: BindingKey,
        change: &Change<'_>,
    ) -> Binding {
        let mut params = Vec::new();
        for param in contact.address.params.iter() {
            if !NOT_ECHOED.iter().any(|name| param.name.eq_ignore_ascii_case(name.as_bytes())) {
                params.extend_from_slice(&text::unfold(param.raw));
            }
        }
        let user_agent = text::unfold(self.request.get(Name::UserAgent).unwrap_or_default());
        let flow = self.source.to_bytes();
        let details = Details {
            contact: contact.address.uri.raw,
            params: &params,
            instance: contact.instance,
            call_id: self.request.call_id(),
            user_agent: text::trim(
                &user_agent[..user_agent.len().min(Details::LONGEST_USER_AGENT)],
            ),
            path: &asked.path,
            flow: &flow,
        };
        let expires = self.now + Duration::from_secs(contact.seconds.into());
        Binding {
            key,
            version: change.version(),
            zombie: false,
            expires,
            keep_until: expires,
            holder: self.settings.node.name,
            flow_only: contact.flow_only,
            cseq: asked.cseq,
            q: contact.q,
            reg_id: contact.reg_id,
            details: details.pack(),
        }
    }
}
