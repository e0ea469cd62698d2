//! `tandem contact`.

use anyhow::{Result, ensure};

use super::client::{Client, escape};
use super::output;
use crate::admin::{Contact, Removed};
use crate::config::Settings;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the registered contacts
    List {
        /// Only those of this user or alias
        user: Option<String>,
        /// Only those of this domain
        #[arg(long, conflicts_with = "user")]
        domain: Option<String>,
        /// Print JSON, with every field
        #[arg(long)]
        json: bool,
    },
    /// Remove a user's contacts, here and at the domain's other members
    Remove {
        /// The user or alias
        user: String,
        /// Only the contact with this ID or URI, as `contact list` shows it
        contact: Option<String>,
    },
}

pub fn run(command: Command, settings: &Settings) -> Result<()> {
    let client = Client::new(settings)?;
    let path_of = |user: &str| format!("/users/{}/contacts", escape(user));
    match command {
        Command::List { user, domain, json } => {
            let path = user.as_deref().map_or("/contacts".into(), path_of);
            let query = domain.as_deref().map(|domain| ("domain", domain));
            let mut contacts: Vec<Contact> = client.list(&path, query.as_slice())?;
            contacts.sort_by(|one, other| (&one.user, &one.uri).cmp(&(&other.user, &other.uri)));
            if json { output::json(&contacts) } else { table(contacts) }
        }
        Command::Remove { user, contact } => {
            let paths = match contact {
                None => vec![path_of(&user)],
                Some(wanted) => {
                    let mut contacts: Vec<Contact> = client.list(&path_of(&user), &[])?;
                    contacts.retain(|contact| contact.id == wanted || contact.uri == wanted);
                    ensure!(
                        !contacts.is_empty(),
                        "{user} has no contact {wanted:?}; see `tandem contact list {user}`"
                    );
                    contacts
                        .iter()
                        .map(|found| format!("{}/{}", path_of(&user), found.id))
                        .collect()
                }
            };
            let remove = |path: &String| Ok(client.ask::<Removed>("DELETE", path)?.removed);
            let removed = paths.iter().map(remove).sum::<Result<usize>>()?;
            output::line(format!("Removed {} of {user}.", output::count(removed, "contact")))
        }
    }
}

fn table(contacts: Vec<Contact>) -> Result<()> {
    let row = |contact: Contact| {
        let source = contact.transport.zip(contact.source);
        [
            contact.user,
            contact.id,
            contact.uri,
            source.map(|(transport, source)| format!("{transport}:{source}")).unwrap_or_default(),
            format!("{}s", contact.expires_in),
            contact.node,
            contact.user_agent.unwrap_or_default(),
        ]
    };
    let heads = ["USER", "ID", "CONTACT", "SOURCE", "EXPIRES", "NODE", "AGENT"];
    output::table(heads, contacts.into_iter().map(row))
}
