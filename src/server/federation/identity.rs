//! This node's key and self-signed certificate, made on first need.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use sha2::{Digest, Sha256};

use crate::config::{Fingerprint, NodeSettings};
use crate::key_file;
use crate::node::NodeName;
use crate::transport::provider;

pub struct Identity {
    pub key: Arc<CertifiedKey>,
    pub fingerprint: Fingerprint,
}

pub fn fingerprint(certificate: &CertificateDer<'_>) -> Fingerprint {
    Fingerprint(Sha256::digest(certificate).into())
}

impl Identity {
    pub fn load_or_make(node: &NodeSettings) -> anyhow::Result<Self> {
        let path = key_file::ensure(&node.data_dir, "federation.pem", || make(node.name))?;
        Self::load(&path).with_context(|| {
            let cure = "restore it, or delete it and give each peer the new card";
            format!("cannot use {}; {cure}", path.display())
        })
    }

    fn load(path: &Path) -> anyhow::Result<Self> {
        let pem = fs::read(path)?;
        let certificate = CertificateDer::from_pem_slice(&pem)?;
        let (fingerprint, key) = (fingerprint(&certificate), PrivateKeyDer::from_pem_slice(&pem)?);

        let key = CertifiedKey::from_der(vec![certificate], key, &provider())?;
        Ok(Self { key: Arc::new(key), fingerprint })
    }
}

fn make(node: NodeName) -> anyhow::Result<String> {
    let key = rcgen::KeyPair::generate()?;
    let mut params = rcgen::CertificateParams::default();
    params.distinguished_name = rcgen::DistinguishedName::new();
    params.distinguished_name.push(rcgen::DnType::CommonName, node.as_str());
    Ok(params.self_signed(&key)?.pem() + &key.serialize_pem())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn racing_makers_end_with_one_private_identity() {
        let folder = tempfile::tempdir().unwrap();
        let node = NodeSettings { data_dir: folder.path().join("data"), ..Default::default() };
        let make = || Identity::load_or_make(&node).unwrap().fingerprint;
        let found = std::thread::scope(|scope| {
            [(); 8].map(|()| scope.spawn(make)).map(|thread| thread.join().unwrap())
        });
        assert_eq!(found, [make(); 8]);
        let files = fs::read_dir(node.data_dir.join("keys")).unwrap();
        let modes =
            files.map(|file| file.unwrap().metadata().unwrap().permissions().mode() & 0o777);
        assert_eq!(modes.collect::<Vec<_>>(), [0o600]);
    }
}
