//! The bearer token, which the server makes at its first start and the commands read.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use subtle::ConstantTimeEq;

use crate::{key_file, text_file};

const FILE: &str = "admin.token";
const LEAST_LENGTH: usize = 16;

/// It has no `Debug`, so that it cannot reach a log.
pub struct Token(String);

impl Token {
    pub fn path(data_dir: &Path) -> PathBuf {
        key_file::path(data_dir, FILE)
    }

    pub fn read_or_make(data_dir: &Path) -> Result<Self> {
        key_file::ensure(data_dir, FILE, key_file::random_line)?;
        Self::read(data_dir)
    }

    pub fn read(data_dir: &Path) -> Result<Self> {
        let path = Self::path(data_dir);
        let text = text_file::read(&path)?.trim().to_owned();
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
