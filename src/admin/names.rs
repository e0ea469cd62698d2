//! Users, domains and passwords as an operator writes them.

use anyhow::{Result, bail, ensure};

use crate::auth::Hashes;
use crate::config::{Domain, Settings};
use crate::location::Aor;
use crate::sip::text::unescape;

const MOST_USER_BYTES: usize = 128;

/// The configured domain with this name or alias; with none given, the only one.
pub fn domain<'a>(settings: &'a Settings, name: Option<&str>) -> Result<&'a Domain> {
    let mut all = settings.domains.iter();
    let only = || all.next().filter(|_| all.next().is_none());
    if let Some(domain) = name.map_or_else(only, |name| settings.domains.get(name)) {
        return Ok(domain);
    }
    let known: Vec<&str> = settings.domains.iter().map(|domain| domain.name.as_str()).collect();
    match (name, known.join(", ")) {
        _ if known.is_empty() => bail!(
            "no domain is configured; add [[domain]] with name = {:?} to tandem.toml, \
             or name the file with --config",
            name.unwrap_or("example.org")
        ),
        (Some(name), known) => {
            bail!("{name:?} is not a configured domain; use {known}, or add a [[domain]] for it")
        }
        (None, known) => bail!("there are several domains; name one of {known}, as in user@domain"),
    }
}

/// The own name of the domain that a list is limited to.
pub fn filter(settings: &Settings, name: Option<&str>) -> Result<Option<String>> {
    name.map(|name| Ok(domain(settings, Some(name))?.name.clone())).transpose()
}

/// Splits `user`, `user@domain` or `sip:user@domain`.
pub fn split(text: &str) -> (&str, Option<&str>) {
    let text = text.strip_prefix("sip:").or(text.strip_prefix("sips:")).unwrap_or(text);
    text.rsplit_once('@').map_or((text, None), |(user, domain)| (user, Some(domain)))
}

/// An address that may exist already, in the form that lists show it.
pub fn address(settings: &Settings, text: &str) -> Result<Aor> {
    let (user, name) = split(text);
    ensure!(!user.is_empty(), "the user's name is empty");
    Ok(Aor::new(&unescape(user.as_bytes()), &domain(settings, name)?.name))
}

/// A name for a new user or alias. It must be possible to type as a phone's login.
pub fn new_address(user: &str, domain: &str) -> Result<Aor> {
    ensure!(!user.is_empty(), "the user's name is empty");
    ensure!(user.len() <= MOST_USER_BYTES, "a name has at most {MOST_USER_BYTES} bytes");
    let unfit = |letter: &char| {
        let invisible = matches!(letter, '\u{AD}' | '\u{200B}'..='\u{206F}' | '\u{FEFF}');
        invisible || letter.is_control() || letter.is_whitespace() || "@:\"<>\\%".contains(*letter)
    };
    if let Some(letter) = user.chars().find(unfit) {
        bail!("a name cannot hold {letter:?}; take it out");
    }
    Ok(Aor::new(user.as_bytes(), domain))
}

pub fn new_user(settings: &Settings, text: &str) -> Result<Aor> {
    let (user, name) = split(text);
    let domain = domain(settings, name)?;
    require_primary(settings, domain)?;
    new_address(user, &domain.name)
}

/// A new alias for `user`.
pub fn alias(settings: &Settings, user: &Aor, text: &str) -> Result<Aor> {
    let (alias, name) = split(text);
    let domain = domain(settings, name.or(Some(user.domain())))?;
    ensure!(domain.name == user.domain(), "an alias must be in its user's domain");
    new_address(alias, &domain.name)
}

/// An alias that `user` may have already.
pub fn old_alias(user: &Aor, text: &str) -> Aor {
    Aor::new(&unescape(split(text).0.as_bytes()), user.domain())
}

/// Only a primary holds passwords.
pub fn require_primary(settings: &Settings, domain: &Domain) -> Result<()> {
    ensure!(
        domain.is_primary(settings.node.name),
        "this node is a backup of {}; manage its users at the primary",
        domain.name
    );
    Ok(())
}

pub fn hashes(user: &Aor, password: &str) -> Result<Hashes> {
    check_password(password)?;
    let name = unescape(user.user().as_bytes());
    Ok(Hashes::of(&String::from_utf8_lossy(&name), user.domain(), password))
}

pub fn check_password(password: &str) -> Result<()> {
    ensure!(!password.is_empty(), "the password is empty");
    ensure!(
        !password.chars().any(char::is_control),
        "the password holds a line break or another control character; take it out"
    );
    Ok(())
}
