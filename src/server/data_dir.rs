//! The data folder: one server at a time, and the node's secret.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;

use anyhow::{Context, bail};

use crate::config::NodeSettings;
use crate::secret::Secret;
use crate::{key_file, text_file};

/// Holds the folder for as long as the result lives. Two servers would overwrite each other's rows.
pub fn lock(node: &NodeSettings) -> anyhow::Result<File> {
    let folder = &node.data_dir;
    let opened = DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)
        .and_then(|()| File::create(folder.join("lock")));
    let file = opened.with_context(|| {
        format!(
            "cannot write to {}; let this user write there, or set node.data_dir to another folder",
            folder.display()
        )
    })?;
    if let Err(TryLockError::WouldBlock) = file.try_lock() {
        bail!(
            "another tandem is running on {}; stop it, or set node.data_dir to another folder",
            folder.display()
        );
    }
    Ok(file)
}

/// Every key but the federation's certificate derives from it. Calls in progress depend on it.
pub fn secret(node: &NodeSettings) -> anyhow::Result<Secret> {
    let path = key_file::ensure(&node.data_dir, "node.secret", key_file::random_line)?;
    let mut bytes = [0; 32];
    if hex::decode_to_slice(text_file::read(&path)?.trim(), &mut bytes).is_err() {
        bail!(
            "{} must hold 64 hexadecimal digits; restore it, or delete it to have a new one made",
            path.display()
        );
    }
    Ok(Secret::new(bytes))
}
