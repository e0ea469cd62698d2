//! What the rows of a sheet say about users, or why they cannot be believed.

use std::collections::HashMap;
use std::collections::hash_map::Entry as Slot;

use anyhow::{Result, anyhow, bail, ensure};

use super::sheet::{Column, Row, Sheet};
use crate::admin::names;
use crate::auth::{Hashes, Subscriber};
use crate::config::{Algorithm, Domain, Settings};
use crate::location::Aor;

type Entry = (Aor, Subscriber);

#[derive(Default)]
pub struct Reading {
    pub users: Vec<Entry>,
    /// The line of each user and alias, and the position of its entry.
    pub places: HashMap<Aor, (usize, usize)>,
    pub faults: Vec<(usize, String)>,
}

impl Reading {
    /// `domain` is for rows that name none.
    pub fn of(
        sheet: &Sheet<'_>,
        settings: &Settings,
        domain: Option<&str>,
        mut progress: impl FnMut(usize),
    ) -> Self {
        let mut reading = Self::default();
        for row in sheet.rows() {
            let entry = entry(&row, settings, domain);
            if let Err(fault) = entry.and_then(|entry| reading.add(row.line, entry)) {
                reading.faults.push((row.line, fault.to_string()));
            }
            progress(row.line);
        }
        reading
    }

    fn add(&mut self, line: usize, entry: Entry) -> Result<()> {
        let earlier = self.places.get(&entry.0).and_then(|&(_, at)| self.users.get(at));
        if earlier == Some(&entry) {
            return Ok(());
        }
        let at = self.users.len();
        self.users.push(entry);
        let (user, subscriber) = &self.users[at];
        for name in std::iter::once(user).chain(&subscriber.aliases) {
            match self.places.entry(name.clone()) {
                Slot::Vacant(slot) => _ = slot.insert((line, at)),
                Slot::Occupied(slot) => bail!("{name} is also on line {}; keep one", slot.get().0),
            }
        }
        Ok(())
    }
}

fn entry(row: &Row<'_>, settings: &Settings, usual_domain: Option<&str>) -> Result<Entry> {
    row.check_shape()?;
    let (user, suffix) = names::split(row.get(Column::Username));
    let column = Some(row.get(Column::Domain)).filter(|name| !name.is_empty());
    let written = column.or(suffix).or(usual_domain);
    let domain = names::domain(settings, written)?;
    ensure!(
        suffix.is_none() || names::domain(settings, suffix)?.name == domain.name,
        "the username and the domain column name different domains; correct one"
    );
    names::require_primary(settings, domain)?;
    let user = names::new_address(as_typed(user)?, &domain.name)?;
    let alias = |text| {
        let alias = as_typed(text).and_then(|text| names::alias(settings, &user, text));
        alias.map_err(|fault| anyhow!("the alias {text:?}: {fault}"))
    };
    let aliases = row.get(Column::Aliases).split([',', ';', '|', '\n']).map(str::trim);
    let subscriber = Subscriber {
        hashes: hashes(row, user.user(), domain, written)?,
        disabled: flag(row.get(Column::Disabled))? == Some(true)
            || flag(row.get(Column::Enabled))? == Some(false),
        aliases: aliases.flat_map(words).map(alias).collect::<Result<_>>()?,
    };
    Ok((user, subscriber))
}

/// Spaces separate aliases, but `+49 30 1234` is one number, to be refused and not cut up.
fn words(text: &str) -> Vec<&str> {
    let digits =
        |text: &str| text.bytes().all(|byte| byte.is_ascii_digit() || b" -()".contains(&byte));
    if !text.is_empty() && digits(text.strip_prefix('+').unwrap_or(text)) {
        return vec![text];
    }
    text.split_whitespace().collect()
}

/// A name as it was before a spreadsheet took it for a number, if that can be known.
fn as_typed(text: &str) -> Result<&str> {
    let is_number =
        |text: &&str| text.starts_with(|first: char| first.is_ascii_digit() || first == '+');
    // An apostrophe is how a number is typed into a spreadsheet as text.
    let text = text.strip_prefix('\'').filter(is_number).unwrap_or(text);
    ensure!(
        !is_rounded(text) && !is_formatted(text),
        "{text:?} is a number that a spreadsheet has rewritten; \
         make the column text and enter it again"
    );
    let is_absent = is_failed_formula(text) || ["NaN", "NULL", "N/A", "n/a"].contains(&text);
    ensure!(!is_absent, "{text:?} stands for a missing value; fill it in");
    check_typeable(text, "name")?;
    Ok(text)
}

/// Like `1001.0`, `1,001` or `1.001`.
fn is_formatted(text: &str) -> bool {
    let mut groups = text.split(['.', ',']);
    let is_digits = |group: &str| !group.is_empty() && group.bytes().all(|b| b.is_ascii_digit());
    let is_added = |group: &str| is_digits(group) && (group.len() == 3 || "00".starts_with(group));
    text.contains(['.', ',']) && groups.next().is_some_and(is_digits) && groups.all(is_added)
}

fn is_failed_formula(text: &str) -> bool {
    ["#N/A", "#REF!", "#NAME?", "#VALUE!", "#DIV/0!", "#ERROR!"].contains(&text)
}

/// These look like what a person types into a phone, and hash differently.
fn check_typeable(text: &str, what: &str) -> Result<()> {
    for letter in text.chars() {
        match letter {
            '\u{300}'..='\u{36F}' => {
                bail!("the {what} has an accent stored apart from its letter; type it again")
            }
            '\u{FF01}'..='\u{FF5E}' => {
                bail!("the {what} has full-width characters; use plain ones")
            }
            _ => {}
        }
    }
    Ok(())
}

/// Like `4.91512E+11`, in which digits are lost.
fn is_rounded(text: &str) -> bool {
    let is_number = |text: &str| {
        !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit() || b".,".contains(&byte))
    };
    let parts = text.split_once("E+").or(text.split_once("e+"));
    parts.is_some_and(|(digits, power)| is_number(digits) && is_number(power))
}

fn flag(text: &str) -> Result<Option<bool>> {
    Ok(match text.to_ascii_lowercase().as_str() {
        "" => None,
        "yes" | "y" | "true" | "t" | "1" | "on" => Some(true),
        "no" | "n" | "false" | "f" | "0" | "off" => Some(false),
        _ => bail!("write yes or no in the column disabled or enabled"),
    })
}

fn hashes(row: &Row<'_>, user: &str, domain: &Domain, written: Option<&str>) -> Result<Hashes> {
    let given = Hashes {
        md5: hash(row.get(Column::Ha1), "ha1")?,
        md5_at_domain: hash(row.get(Column::Ha1b), "ha1b")?,
        sha256: hash(row.get(Column::Ha1Sha256), "ha1_sha256")?,
        sha256_at_domain: None,
    };
    let (password, realm) = (row.get(Column::Password), written.unwrap_or(&domain.name));
    // Some provisioning systems keep the hash in the password column too.
    if password.is_empty() || password.eq_ignore_ascii_case(row.get(Column::Ha1)) {
        ensure!(given != Hashes::default(), "it has no password; add one");
        ensure!(
            realm == domain.name,
            "its hash is for the realm {realm:?}, and this server's is {:?}; give the password",
            domain.name
        );
        let usable = match domain.digest {
            Algorithm::Md5 => given.md5.or(given.md5_at_domain).is_some(),
            Algorithm::Sha256 => given.sha256.is_some(),
        };
        ensure!(usable, "its hash is not of the domain's digest algorithm; give the password");
        return Ok(given);
    }
    names::check_password(password)?;
    check_typeable(password, "password")?;
    ensure!(
        !is_rounded(password) && !is_failed_formula(password),
        "a spreadsheet has rewritten the password; make the column text and enter it again"
    );
    ensure!(
        given.md5.is_none() || given.md5 == Hashes::of(user, realm, password).md5,
        "ha1 is not the hash of this user, domain and password; empty the one that is out of date"
    );
    Ok(Hashes::of(user, &domain.name, password))
}

fn hash<const N: usize>(text: &str, column: &str) -> Result<Option<[u8; N]>> {
    let mut bytes = [0; N];
    let whole = text.is_empty() || hex::decode_to_slice(text, &mut bytes).is_ok();
    ensure!(whole, "{column} must be {} hexadecimal digits; export it again", N * 2);
    Ok((!text.is_empty()).then_some(bytes))
}
