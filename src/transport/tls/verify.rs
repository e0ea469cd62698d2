//! Whose certificate it is (RFC 5922 section 7).

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, DnsName, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

use crate::sip::{Scheme, Uri};

#[derive(Default)]
struct Names {
    /// From `sip:` URIs with no user part.
    domains: Vec<Arc<str>>,
    /// From DNS names, or from the common name if there is no subjectAltName at all.
    hosts: Vec<Arc<str>>,
}

fn names(certificate: &CertificateDer<'_>) -> Option<Names> {
    let certificate = Certificate::from_der(certificate).ok()?;
    let certificate = certificate.tbs_certificate();
    let lower = |name: &str| Arc::from(name.to_ascii_lowercase());
    let mut names = Names::default();
    let Some((_, alternatives)) = certificate.get_extension::<SubjectAltName>().ok()? else {
        let common = String::from(certificate.subject().common_name().ok()??);
        DnsName::try_from(common.as_str()).ok()?;
        names.hosts.push(lower(&common));
        return Some(names);
    };
    for alternative in &alternatives.0 {
        match alternative {
            GeneralName::DnsName(name) => names.hosts.push(lower(name.as_str())),
            GeneralName::UniformResourceIdentifier(text) => {
                let uri = Uri::parse(text.as_bytes()).filter(|_| !text.as_str().contains('@'));
                let uri = uri.filter(|uri| uri.scheme == Scheme::Sip);
                names.domains.extend(uri.map(|uri| lower(&uri.host.to_string())));
            }
            _ => {}
        }
    }
    Some(names)
}

/// The SIP domains that a certificate stands for, in lower case (section 7.1).
pub fn identities(certificate: &CertificateDer<'_>) -> Vec<Arc<str>> {
    let names = names(certificate).unwrap_or_default();
    if names.domains.is_empty() { names.hosts } else { names.domains }
}

/// Every name that a client might ask for this certificate by.
pub fn all_names(certificate: &CertificateDer<'_>) -> Vec<Arc<str>> {
    let names = names(certificate).unwrap_or_default();
    [names.domains, names.hosts].concat()
}

/// Whether `pattern` is `*.` and then all of `name` but its first label.
pub fn wildcard_covers(pattern: &str, name: &str) -> bool {
    let parents = pattern.strip_prefix("*.").zip(name.split_once('.'));
    parents.is_some_and(|(pattern, (_, parent))| pattern.eq_ignore_ascii_case(parent))
}

/// Checks a server's chain as a browser would, but its name as SIP does.
#[derive(Debug)]
pub struct DomainVerifier {
    pub roots: Arc<RootCertStore>,
    pub algorithms: WebPkiSupportedAlgorithms,
    /// Section 7.2 forbids them, but some carriers have nothing else.
    pub wildcards: bool,
}

impl ServerCertVerifier for DomainVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        server: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(certificate)?;
        let (roots, algorithms) = (&self.roots, self.algorithms.all);
        verify_server_cert_signed_by_trust_anchor(&parsed, roots, intermediates, now, algorithms)?;
        let ServerName::DnsName(wanted) = server else {
            return verify_server_name(&parsed, server).map(|()| ServerCertVerified::assertion());
        };
        let wanted = wanted.as_ref().trim_end_matches('.');
        let presented = identities(certificate);
        let matches = |name: &Arc<str>| {
            name.eq_ignore_ascii_case(wanted) || self.wildcards && wildcard_covers(name, wanted)
        };
        if presented.iter().any(matches) {
            return Ok(ServerCertVerified::assertion());
        }
        let presented = presented.iter().map(ToString::to_string).collect();
        let expected = server.to_owned();
        Err(CertificateError::NotValidForNameContext { expected, presented }.into())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
