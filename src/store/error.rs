//! Why the store did not do what was asked.

use std::time::Duration;

use sqlx::sqlite::SqliteError;

use crate::location::Aor;

pub(super) type Result<T, E = StoreError> = std::result::Result<T, E>;

/// Each is one line, and none holds a hash or the URL's password.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0} already exists")]
    Exists(Aor),
    #[error("there is no user {0}")]
    NoSuchUser(Aor),
    #[error("there is no alias {0}")]
    NoSuchAlias(Aor),
    #[error("{alias} is already an alias of {owner}")]
    AliasTaken { alias: Aor, owner: Aor },
    #[error("the alias {alias} must be in the domain of {user}")]
    ForeignAlias { alias: Aor, user: Aor },
    #[error("{0} cannot be stored: a name is 1 to 255 bytes of UTF-8, without NUL")]
    BadName(Aor),
    #[error("the database did not answer within {} s", .0.as_secs())]
    Timeout(Duration),
    #[error("{}", describe(.0))]
    Database(sqlx::Error),
}

/// By hand, because a `source` would print the same words twice in a chain of errors.
impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        Self::Database(error)
    }
}

fn describe(error: &sqlx::Error) -> String {
    let text = match error {
        sqlx::Error::Database(error) => format!("the database says: {}", error.message()),
        sqlx::Error::Io(error) => format!("no connection to the database: {error}"),
        other => other.to_string(),
    };
    text.replace(char::is_control, " ")
}

const SQLITE_BUSY: u8 = 5;
const SQLITE_TOOBIG: u8 = 18;
const SQLITE_CONSTRAINT: u8 = 19;

impl StoreError {
    /// Whether the database works, but will not take one of the rows that it was given.
    pub(super) fn blames_a_row(&self) -> bool {
        if let Some(code) = self.sqlite_code() {
            return matches!(code, SQLITE_TOOBIG | SQLITE_CONSTRAINT);
        }
        let Self::Database(sqlx::Error::Database(error)) = self else { return false };
        // SQLSTATE classes: bad data, a constraint, a limit of size, and a trigger's exception.
        error.code().is_some_and(|code| matches!(code.get(..2), Some("22" | "23" | "54" | "P0")))
    }

    pub(super) fn is_busy(&self) -> bool {
        self.sqlite_code() == Some(SQLITE_BUSY)
    }

    /// The primary result code, which is the low byte of the extended one.
    fn sqlite_code(&self) -> Option<u8> {
        let Self::Database(sqlx::Error::Database(error)) = self else { return None };
        error.try_downcast_ref::<SqliteError>()?;
        error.code()?.parse::<u32>().ok().map(|code| code as u8)
    }
}
