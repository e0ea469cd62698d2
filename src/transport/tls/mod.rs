//! Certificates, and the TLS sessions made with them.

mod verify;

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{anyhow, bail};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ClientHello, ResolvesServerCert, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ClientConnection, Connection, RootCertStore, ServerConfig};

use crate::config::{CertificateFiles, ClientCertificates, TlsSettings};
use crate::net::Dial;
use verify::DomainVerifier;
pub use verify::identities;

pub struct Tls {
    server: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
}

impl Tls {
    /// Reads every file that the settings name. Gives `None` if no listener `needs` TLS.
    pub fn load(settings: &TlsSettings, needs: bool) -> anyhow::Result<Option<Self>> {
        let provider = provider();
        let keys = settings.certificates.iter().map(|files| certified_key(files, &provider));
        let keys = keys.collect::<anyhow::Result<Vec<_>>>()?;
        let own_roots = settings.ca.as_deref().map(authorities).transpose()?;
        if !needs {
            return Ok(None);
        }
        let Some(first) = keys.first().cloned() else {
            bail!(
                "a tls:// or wss:// listener needs a certificate; \
                 add [[tls.certificates]] with certificate = \"FILE\" and key = \"FILE\""
            );
        };
        let roots = Arc::new(own_roots.unwrap_or_else(system_authorities));

        let mut clients =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        if settings.ca.is_none() {
            // Naming every public authority would add tens of kilobytes to each handshake.
            clients = clients.clear_root_hint_subjects();
        }
        let clients = match settings.client_certificates {
            ClientCertificates::Off => Ok(WebPkiClientVerifier::no_client_auth()),
            ClientCertificates::Optional => clients.allow_unauthenticated().build(),
            ClientCertificates::Required => clients.build(),
        };
        let clients = clients.map_err(|_| {
            anyhow!("tls.client_certificates needs an authority to trust; set tls.ca")
        })?;
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(clients)
            .with_cert_resolver(Arc::new(ByName::new(keys)));

        let servers = DomainVerifier {
            roots,
            algorithms: provider.signature_verification_algorithms,
            wildcards: settings.wildcards,
        };
        let client = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(servers))
            .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(first)));
        Ok(Some(Self { server: Arc::new(server), client: Arc::new(client) }))
    }

    pub fn accept(&self) -> Result<Connection, rustls::Error> {
        rustls::ServerConnection::new(self.server.clone()).map(Connection::from)
    }

    pub fn connect(&self, dial: &Dial) -> io::Result<Connection> {
        let name = match &dial.name {
            Some(name) => ServerName::try_from(name.to_string()).map_err(io::Error::other)?,
            None => dial.address.ip().into(),
        };
        let session = ClientConnection::new(self.client.clone(), name);
        session.map(Connection::from).map_err(io::Error::other)
    }
}

#[expect(deprecated, reason = "it lacks post-quantum key exchange, but is the provider built in")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Picks the certificate for the name in SNI: an exact match, then a wildcard, then the first.
#[derive(Debug)]
struct ByName(Vec<(Vec<Arc<str>>, Arc<CertifiedKey>)>);

impl ByName {
    fn new(keys: Vec<Arc<CertifiedKey>>) -> Self {
        let names =
            |key: &CertifiedKey| key.cert.first().map(verify::all_names).unwrap_or_default();
        Self(keys.into_iter().map(|key| (names(&key), key)).collect())
    }
}

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let wanted = hello.server_name().unwrap_or_default().trim_end_matches('.');
        let having = |matches: fn(&str, &str) -> bool| {
            self.0.iter().find(|(names, _)| names.iter().any(|name| matches(name, wanted)))
        };
        let found = having(str::eq_ignore_ascii_case).or_else(|| having(verify::wildcard_covers));
        found.or(self.0.first()).map(|(_, key)| key.clone())
    }
}

fn certified_key(
    files: &CertificateFiles,
    provider: &CryptoProvider,
) -> anyhow::Result<Arc<CertifiedKey>> {
    let chain = certificates(&files.certificate)?;
    let key = PrivateKeyDer::from_pem_file(&files.key)
        .map_err(|error| unreadable(&files.key, "an unencrypted private key", &error))?;
    let (certificate, key_file) = (files.certificate.display(), files.key.display());
    CertifiedKey::from_der(chain, key, provider).map(Arc::new).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => anyhow!(
            "{key_file} is not the key of {certificate}; \
             give the matching key, and put the server's own certificate first in its file"
        ),
        error => anyhow!(
            "cannot use {certificate} with {key_file}: {error}; give an X.509 v3 certificate \
             with an RSA (2048 bits or more), P-256, P-384 or Ed25519 key"
        ),
    })
}

fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .and_then(|all| if all.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(all) })
        .map_err(|error| unreadable(path, "a certificate", &error))
}

/// Other errors can quote the file, which may hold a key.
fn unreadable(path: &Path, what: &str, error: &pem::Error) -> anyhow::Error {
    let path = path.display();
    match error {
        pem::Error::Io(error) => anyhow!("cannot read {path}: {error}; check the path in [tls]"),
        _ => anyhow!("{path} does not hold {what}; give one in PEM form"),
    }
}

fn authorities(path: &Path) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots.add(certificate).map_err(|error| {
            anyhow!("{} holds an unusable certificate: {error}; check tls.ca", path.display())
        })?;
    }
    Ok(roots)
}

fn system_authorities() -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        tracing::warn!("this system trusts no authority, so outgoing TLS will fail; set tls.ca");
    }
    roots
}
