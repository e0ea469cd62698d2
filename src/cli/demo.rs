//! `tandem serve --demo`: a throwaway installation that shares no data with a real one.

use std::fs::{self, DirBuilder};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};

use super::{block_on, password};
use crate::admin::{Token, names};
use crate::config::{Domain, Domains, Listener, Settings};
use crate::store::Store;

const USERS: [&str; 2] = ["alice", "bob"];

/// Its folder goes when it does.
pub struct Demo {
    folder: PathBuf,
}

impl Demo {
    pub fn new() -> Result<Self> {
        let name = format!("tandem-demo-{:08x}", rand::random::<u32>());
        let folder = std::env::temp_dir().join(name);
        DirBuilder::new().mode(0o700).create(&folder).with_context(|| {
            format!("cannot make {}; set TMPDIR to a folder that can be written", folder.display())
        })?;
        Ok(Self { folder })
    }

    /// Takes only what cannot reach real data or another machine. A new section is left out.
    pub fn confine(&self, configured: Settings) -> Result<Settings> {
        let Settings { sip, tls, http, log, registrar, limits, routing, domains, .. } = configured;
        let mut settings =
            Settings { sip, tls, http, log, registrar, limits, routing, ..Settings::default() };
        settings.node.data_dir.clone_from(&self.folder);
        settings.http.listen = on_loopback(settings.http.listen);
        settings.sip.advertise = None;
        for Listener { transport, address, .. } in std::mem::take(&mut settings.sip.listen) {
            let address = on_loopback(address);
            let listener = Listener { transport, address, advertise: None, anycast: false };
            if !settings.sip.listen.contains(&listener) {
                settings.sip.listen.push(listener);
            }
        }
        let alone = |domain: &Domain| Domain { primary: vec![], backups: vec![], ..domain.clone() };
        let mut domains: Vec<Domain> = domains.iter().map(|domain| alone(domain)).collect();
        if domains.is_empty() {
            domains.push(toml::from_str("name = '127.0.0.1'")?);
        }
        settings.domains = Domains::try_from(domains).map_err(|fault| anyhow!(fault))?;
        Ok(settings)
    }

    /// Makes the accounts, and returns what to tell the user once the server is ready.
    pub fn prepare(&self, settings: &Settings) -> Result<String> {
        let domain = &settings.domains.iter().next().context("the demo has no domain")?.name;
        let accounts = USERS.map(|user| (user, password::generate()));
        block_on(async {
            let store = Store::open(settings).await?;
            for (user, password) in &accounts {
                let user = names::new_address(user, domain)?;
                store.add_user(&user, &names::hashes(&user, password)?).await?;
            }
            Ok(())
        })?;
        let config = self.folder.join("tandem.toml");
        let mut text = format!("node.data_dir = '.'\nhttp.listen = '{}'\n", settings.http.listen);
        text.extend(
            settings.domains.iter().map(|one| format!("[[domain]]\nname = '{}'\n", one.name)),
        );
        fs::write(&config, text).with_context(|| format!("cannot write {}", config.display()))?;

        let listeners: Vec<String> = settings.sip.listen.iter().map(Listener::to_string).collect();
        let mut text =
            String::from("\nTandem is running. Type these into two softphones on this machine:\n");
        for (user, password) in &accounts {
            text += &format!(
                "\n  Address   sip:{user}@{domain}\n  User      {user}\n  Password  {password}\n  \
                 Domain    {domain}\n  Proxy     {}\n",
                listeners.join(" or ")
            );
        }
        Ok(format!(
            "{text}\nGive each phone a local port of its own, such as 5070 and 5080, \
             and call sip:bob@{domain} from alice.\n\
             To see who is registered: tandem contact list --config {}\n\
             Status page: http://{}/ (its token is in {})\n\
             Ctrl-C ends the demo and forgets the accounts.\n",
            config.display(),
            settings.http.listen,
            Token::path(&self.folder).display()
        ))
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        _ = fs::remove_dir_all(&self.folder);
    }
}

fn on_loopback(address: SocketAddr) -> SocketAddr {
    match address {
        _ if address.ip().is_loopback() => address,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, address.port()).into(),
    }
}
