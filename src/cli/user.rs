//! `tandem user`. It writes to the store, which a running server follows.

use anyhow::Result;

use super::client::Client;
use super::password::{Password, Source};
use super::{block_on, import, output};
use crate::admin::{User, names};
use crate::config::Settings;
use crate::location::Aor;
use crate::store::{Store, StoreError};

const PAGE: u32 = 20_000;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a user
    Add {
        #[command(flatten)]
        name: Name,
        #[command(flatten)]
        password: Source,
    },
    /// Change a user's password
    Passwd {
        #[command(flatten)]
        name: Name,
        #[command(flatten)]
        password: Source,
    },
    /// Remove a user, with its aliases and contacts
    Remove(Name),
    /// Keep a user, but let it neither log in nor be called
    Disable(Name),
    /// Undo `disable`
    Enable(Name),
    /// Give a user other names, such as phone numbers, or take them away
    Alias {
        #[command(flatten)]
        name: Name,
        /// Names in the user's domain
        #[arg(required = true)]
        aliases: Vec<String>,
        /// Take them away
        #[arg(long)]
        remove: bool,
    },
    /// List the users
    List {
        /// Only those of this domain
        #[arg(long)]
        domain: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Add or update users from a CSV file: all of them, or none
    Import(import::Options),
}

#[derive(clap::Args)]
pub struct Name {
    /// user@domain, or just user if there is one domain
    user: String,
}

pub fn run(command: Command, settings: &Settings) -> Result<()> {
    let address = |name: Name| names::address(settings, &name.user);
    let report = block_on(async {
        let store = || Store::open(settings);
        Ok(Some(match command {
            Command::Add { name, password } => {
                let user = names::new_user(settings, &name.user)?;
                let password = password.obtain()?;
                store().await?.add_user(&user, &names::hashes(&user, &password.text)?).await?;
                format!("Added {user}.{}", shown(&password))
            }
            Command::Passwd { name, password } => {
                let (user, store) = (address(name)?, store().await?);
                // Before anything is typed.
                store.user(&user).await?.ok_or_else(|| StoreError::NoSuchUser(user.clone()))?;
                let password = password.obtain()?;
                store.set_hashes(&user, &names::hashes(&user, &password.text)?).await?;
                format!("Changed the password of {user}.{}", shown(&password))
            }
            Command::Remove(name) => {
                // The users of a domain that has left the configuration can still be removed.
                let stray = Aor::parse(&name.user);
                let user = address(name).or_else(|error| stray.ok_or(error))?;
                store().await?.remove_user(&user).await?;
                format!("Removed {user}.")
            }
            Command::Disable(name) => {
                let user = address(name)?;
                store().await?.set_disabled(&user, true).await?;
                format!("Disabled {user}.")
            }
            Command::Enable(name) => {
                let user = address(name)?;
                store().await?.set_disabled(&user, false).await?;
                format!("Enabled {user}.")
            }
            Command::Alias { name, aliases, remove } => {
                alias(settings, &address(name)?, &aliases, remove).await?
            }
            Command::Import(options) => import::run(&options, settings).await?,
            Command::List { domain, json } => {
                return list(settings, domain.as_deref(), json).await.map(|()| None);
            }
        }))
    })?;
    report.map_or(Ok(()), |report| {
        Client::hurry(settings);
        output::line(report)
    })
}

fn shown(password: &Password) -> String {
    if password.generated { format!("\nPassword: {}", password.text) } else { String::new() }
}

async fn alias(settings: &Settings, user: &Aor, texts: &[String], remove: bool) -> Result<String> {
    let parse = |text: &String| match remove {
        true => Ok(names::old_alias(user, text)),
        false => names::alias(settings, user, text),
    };
    let aliases = texts.iter().map(parse).collect::<Result<Vec<_>>>()?;
    let store = Store::open(settings).await?;
    for alias in &aliases {
        match remove {
            true => store.remove_alias(user, alias).await?,
            false => store.add_alias(user, alias).await?,
        }
    }
    let now = store.user(user).await?.unwrap_or_default().aliases;
    Ok(match now.iter().map(Aor::user).collect::<Vec<_>>().join(", ") {
        all if all.is_empty() => format!("{user} has no aliases."),
        all => format!("{user} is also {all}."),
    })
}

async fn list(settings: &Settings, domain: Option<&str>, json: bool) -> Result<()> {
    let domain = names::filter(settings, domain)?;
    let store = Store::open(settings).await?;
    let (mut users, mut after) = (Vec::new(), None);
    loop {
        let page = store.users(domain.as_deref(), after.as_ref(), PAGE).await?;
        users.extend(page.iter().map(User::of));
        match page.into_iter().nth(PAGE as usize - 1) {
            Some((last, _)) => after = Some(last),
            None => break,
        }
    }
    if json {
        return output::json(&users);
    }
    let row = |user: User| {
        let aliases: Vec<&str> = user.aliases.iter().map(|alias| names::split(alias).0).collect();
        let state = if user.disabled { "disabled" } else { "enabled" };
        [user.user, state.to_owned(), user.digests.join(","), aliases.join(",")]
    };
    output::table(["USER", "STATE", "DIGESTS", "ALIASES"], users.into_iter().map(row))
}
