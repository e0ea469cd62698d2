//! The bearer token, which the server makes at its first start and the commands read.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use subtle::ConstantTimeEq;

const LEAST_LENGTH: usize = 16;

/// It has no `Debug`, so that it cannot reach a log.
pub struct Token(String);

impl Token {
    pub fn read_or_make(data_dir: &Path) -> Result<Self> {
        let path = path(data_dir);
        if !path.exists() {
            make(&path).with_context(|| {
                format!("cannot write {}; let this user write to node.data_dir", path.display())
            })?;
        }
        Self::read(data_dir)
    }

    pub fn read(data_dir: &Path) -> Result<Self> {
        let path = path(data_dir);
        let text = crate::text_file::read(&path)?.trim().to_owned();
        ensure!(
            text.len() >= LEAST_LENGTH && text.bytes().all(|byte| byte.is_ascii_graphic()),
            "{} must hold one word of {LEAST_LENGTH} or more characters; \
             delete it, and the server makes another at its next start",
            path.display()
        );
        Ok(Self(text))
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    pub fn matches(&self, offered: &str) -> bool {
        self.0.as_bytes().ct_eq(offered.as_bytes()).into()
    }
}

fn path(data_dir: &Path) -> PathBuf {
    data_dir.join("keys/admin.token")
}

/// By way of another name, so that a crash leaves no half-written token.
fn make(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(path))?;
    let draft = path.with_extension("new");
    _ = fs::remove_file(&draft);
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
    writeln!(file, "{}", hex::encode(rand::random::<[u8; 32]>()))?;
    file.sync_all()?;
    fs::rename(draft, path)
}
