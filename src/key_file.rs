//! The files in `data_dir/keys`: made on first need, and readable by their owner alone.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::Context;

pub fn path(data_dir: &Path, name: &str) -> PathBuf {
    data_dir.join("keys").join(name)
}

/// Returns the file's path, after writing `content` there if it is missing.
pub fn ensure(
    data_dir: &Path,
    name: &str,
    content: impl FnOnce() -> anyhow::Result<String>,
) -> anyhow::Result<PathBuf> {
    let path = path(data_dir, name);
    if !path.exists() {
        write_new(&path, content()?.as_bytes()).with_context(|| {
            format!("cannot write {}; let this user write to node.data_dir", path.display())
        })?;
    }
    Ok(path)
}

/// 256 random bits as a line of text.
pub fn random_line() -> anyhow::Result<String> {
    Ok(hex::encode(rand::random::<[u8; 32]>()) + "\n")
}

/// The file appears whole or not at all, and of two processes that race, one's stands.
fn write_new(path: &Path, content: &[u8]) -> std::io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let draft = folder.join(format!(".draft-{:x}", rand::random::<u64>()));
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
    let linked = file
        .write_all(content)
        .and_then(|()| file.sync_all())
        .and_then(|()| fs::hard_link(&draft, path));
    fs::remove_file(&draft)?;
    match linked {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => File::open(folder)?.sync_all(),
    }
}
