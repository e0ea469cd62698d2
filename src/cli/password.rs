//! Where a new password comes from.

use std::io::{self, IsTerminal, Read};

use anyhow::{Context, Result, bail, ensure};

use crate::text_file;

/// Without the letters that look alike, as it is typed into a phone. Sixteen make 80 bits.
const ALPHABET: &[u8; 32] = b"abcdefghijkmnpqrstuvwxyz23456789";

#[derive(clap::Args)]
#[group(multiple = false)]
pub struct Source {
    /// Read the password from standard input
    #[arg(long)]
    password_stdin: bool,
    /// Make a random password and show it once
    #[arg(long)]
    generate: bool,
    /// The password itself, which others on this machine can see in `ps`
    #[arg(long, allow_hyphen_values = true)]
    password: Option<String>,
    /// Caught so that the complaint does not repeat it.
    #[arg(hide = true, value_name = "PASSWORD")]
    misplaced: Option<String>,
}

pub struct Password {
    pub text: String,
    pub generated: bool,
}

pub fn generate() -> String {
    rand::random::<[u8; 16]>()
        .map(|byte| char::from(ALPHABET[usize::from(byte % 32)]))
        .iter()
        .collect()
}

impl Source {
    pub fn obtain(self) -> Result<Password> {
        let given = match self {
            Self { password: Some(text), .. } => Some(text),
            Self { password_stdin: true, .. } => Some(from_stdin()?),
            Self { generate: true, .. } => None,
            Self { misplaced: None, .. } if io::stdin().is_terminal() => from_prompt()?,
            // Unasked, standard input is left alone: in a shell loop it holds the next names.
            _ => bail!("give the password with --password-stdin or --password, or use --generate"),
        };
        Ok(Password { generated: given.is_none(), text: given.unwrap_or_else(generate) })
    }
}

fn from_stdin() -> Result<String> {
    let mut bytes = Vec::new();
    io::stdin().take(1 << 16).read_to_end(&mut bytes).context("cannot read standard input")?;
    let text = text_file::decode(&bytes, None).context("cannot read standard input")?.text;
    Ok(text.trim_end_matches('\n').to_owned())
}

fn from_prompt() -> Result<Option<String>> {
    let ask = |prompt| rpassword::prompt_password(prompt).context("cannot read the terminal");
    let text = ask("Password (or Enter for a random one): ")?;
    if text.is_empty() {
        return Ok(None);
    }
    ensure!(ask("Again: ")? == text, "the two passwords differ; nothing was changed");
    Ok(Some(text))
}
