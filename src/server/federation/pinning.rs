//! Accepts a certificate by its fingerprint alone, and says why when it does not.

use std::sync::{Arc, OnceLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, PeerIncompatible,
    SignatureScheme,
};
use x509_cert::der::Decode;

use super::identity::fingerprint;
use crate::config::{Fingerprint, Settings};
use crate::node::NodeName;

#[derive(Clone, Debug)]
pub enum Verdict {
    /// The handshake has yet to show that the other end holds the key.
    Pinned(NodeName, Fingerprint),
    /// It should be, or says that it is, this peer.
    Mismatch(NodeName, Fingerprint),
    /// With the name in its certificate, escaped.
    Stranger(String, Fingerprint),
}

/// Serves one handshake.
#[derive(Debug)]
pub struct Pins {
    settings: Arc<Settings>,
    /// Whom we dialled.
    expected: Option<NodeName>,
    algorithms: WebPkiSupportedAlgorithms,
    pub verdict: OnceLock<Verdict>,
}

impl Pins {
    pub fn new(
        settings: Arc<Settings>,
        expected: Option<NodeName>,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Arc<Self> {
        Arc::new(Self { settings, expected, algorithms, verdict: OnceLock::new() })
    }

    fn judge(&self, certificate: &CertificateDer<'_>) -> Verdict {
        let found = fingerprint(certificate);
        let owner = self.settings.other_peers().find(|peer| peer.fingerprint == Some(found));
        match (owner.map(|peer| peer.name), self.expected) {
            (owner, Some(expected)) if owner != Some(expected) => {
                Verdict::Mismatch(expected, found)
            }
            (Some(owner), _) => Verdict::Pinned(owner, found),
            (None, _) => {
                let claim = claimed_name(certificate).unwrap_or_default();
                match self.settings.other_peers().find(|peer| peer.name.as_str() == claim) {
                    Some(peer) => Verdict::Mismatch(peer.name, found),
                    None => Verdict::Stranger(claim, found),
                }
            }
        }
    }

    /// Each error becomes a different alert, from which the other end can tell what to mend.
    fn verify(&self, certificate: &CertificateDer<'_>) -> Result<(), Error> {
        let verdict = self.judge(certificate);
        _ = self.verdict.set(verdict.clone());
        match verdict {
            Verdict::Pinned(..) => Ok(()),
            Verdict::Mismatch(..) => Err(CertificateError::UnknownIssuer.into()),
            Verdict::Stranger(..) => Err(CertificateError::ApplicationVerificationFailure.into()),
        }
    }
}

/// Only ever used in messages.
fn claimed_name(certificate: &CertificateDer<'_>) -> Option<String> {
    let certificate = x509_cert::Certificate::from_der(certificate).ok()?;
    let name = certificate.tbs_certificate().subject().common_name().ok()??;
    Some(name.value().escape_default().take(80).collect())
}

/// The two verifier traits spell these alike.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(PeerIncompatible::Tls12NotOfferedOrEnabled.into())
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
    };
}

impl ServerCertVerifier for Pins {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.verify(certificate).map(|()| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for Pins {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.verify(certificate).map(|()| ClientCertVerified::assertion())
    }

    signature_checks!();
}
