//! Finds the database, connects to it, and brings its schema up to date.

use std::fmt;
use std::fs::{DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use sqlx::migrate::Migrator;
use sqlx::postgres::PgConnectOptions;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection as _};
use tokio::sync::Semaphore;

use super::connection::{Connection, Link, within};
use super::error::Result;
use crate::config::{Settings, StoreUrl};

const FILE: &str = "tandem.db";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// For an operator's commands, which may have to wait for an import.
pub(super) const PATIENCE: Duration = Duration::from_secs(30);
/// For a running node, which tries again on a new connection.
const TASK_PATIENCE: Duration = Duration::from_secs(8);
const MIGRATION_PATIENCE: Duration = Duration::from_secs(600);
/// Commands that run at once. Others wait their turn.
const MOST_COMMANDS: usize = 4;

#[derive(Clone)]
pub struct Store(Arc<Inner>);

struct Inner {
    target: Target,
    commands: Semaphore,
}

enum Target {
    Sqlite(SqliteConnectOptions),
    Postgres(PgConnectOptions),
}

/// Says where the database is, without the password.
impl fmt::Display for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0.target {
            Target::Sqlite(options) => options.get_filename().display().fmt(f),
            Target::Postgres(options) => {
                let name = options.get_database().unwrap_or(options.get_username());
                write!(f, "Postgres database {name:?} at ")?;
                match options.get_socket() {
                    Some(folder) => folder.display().fmt(f),
                    None => write!(f, "{}:{}", options.get_host(), options.get_port()),
                }
            }
        }
    }
}

impl Store {
    /// Opens `store.url`, or else SQLite in the data folder, and migrates it.
    pub async fn open(settings: &Settings) -> anyhow::Result<Self> {
        match &settings.store.url {
            Some(url) => Self::open_url(url).await,
            None => Self::open_file(&settings.node.data_dir.join(FILE)).await,
        }
    }

    /// The SQLite file that [`Store::open`] would use.
    pub fn file(settings: &Settings) -> Option<PathBuf> {
        match &settings.store.url {
            Some(StoreUrl(url)) => url.strip_prefix("sqlite://").map(PathBuf::from),
            None => Some(settings.node.data_dir.join(FILE)),
        }
    }

    pub async fn open_url(StoreUrl(url): &StoreUrl) -> anyhow::Result<Self> {
        let options = match url.split_once("://") {
            Some(("sqlite", path)) if !path.is_empty() => {
                return Self::open_file(Path::new(path)).await;
            }
            // The parser's own message may quote the URL.
            Some(("postgres" | "postgresql", _)) => url.parse::<PgConnectOptions>().ok(),
            _ => None,
        };
        // A bare '/' in a password would turn the rest of it into the database's name.
        let options = options.filter(|found| !found.get_database().unwrap_or("").contains('@'));
        let Some(mut options) = options else {
            bail!(
                "the store's URL is not valid; write postgres://USER:PASSWORD@HOST/DATABASE, \
                 with %XX for any of /?#@% in the password, or sqlite://PATH"
            );
        };
        if options.get_application_name().is_none() {
            options = options.application_name("tandem");
        }
        let cure = "check that Postgres runs, that the URL is right and that its user may \
                    create tables in that database";
        Self::prepare(Target::Postgres(options.disable_statement_logging()), cure).await
    }

    pub(super) async fn open_file(path: &Path) -> anyhow::Result<Self> {
        let cure = "check that it is Tandem's database, that this user may write to it and to its \
                    folder, and that the disk has room";
        if let Err(error) = create_private(path)
            && !path.is_file()
        {
            bail!(
                "cannot create {}: {error}; choose a folder that this user may write to",
                path.display()
            );
        }
        let options = SqliteConnectOptions::new()
            .filename(path)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .pragma("temp_store", "MEMORY")
            .pragma("journal_size_limit", "67108864")
            .pragma("wal_autocheckpoint", "8000")
            .row_buffer_size(1024)
            .disable_statement_logging();
        Self::prepare(Target::Sqlite(options), cure).await
    }

    async fn prepare(target: Target, cure: &str) -> anyhow::Result<Self> {
        let store = Self(Arc::new(Inner { target, commands: Semaphore::new(MOST_COMMANDS) }));
        let mut migrator = match store.0.target {
            Target::Sqlite(_) => sqlx::migrate!("migrations/sqlite"),
            Target::Postgres(_) => sqlx::migrate!("migrations/postgres"),
        };
        migrator.dangerous_set_table_name("tandem_migrations");
        let known = migrator.iter().map(|migration| migration.version).max().unwrap_or(0);
        let found = store.migrate(&migrator, known).await;
        let found = found.map_err(|error| anyhow!("cannot open {store}: {error}; {cure}"))?;
        ensure!(
            found <= known,
            "{store} has schema version {found}, newer than the {known} that this Tandem knows; \
             upgrade Tandem, or restore a backup from before the upgrade"
        );
        Ok(store)
    }

    /// Returns the version that the schema had.
    async fn migrate(&self, migrator: &Migrator, known: i64) -> Result<i64> {
        let mut connection = self.connect(CONNECT_TIMEOUT).await?;
        // Looking first spares most starts the write lock. A new database has no such table.
        let found = connection.one("SELECT max(version) FROM tandem_migrations", []).await;
        let found = found.and_then(|row| row.get::<Option<i64>>(0)).ok().flatten().unwrap_or(0);
        if found < known {
            connection.close().await;
            connection = self.connect(MIGRATION_PATIENCE).await?;
            let run = async {
                match &mut connection.link {
                    Link::Postgres(link) => Ok(migrator.run_direct(None, link, false).await?),
                    // sqlx takes a lock for Postgres only.
                    Link::Sqlite(link) => {
                        let mut locked = link.begin_with("BEGIN IMMEDIATE").await?;
                        migrator.run_direct(None, &mut *locked, false).await?;
                        locked.commit().await
                    }
                }
            };
            within(MIGRATION_PATIENCE, run).await?;
        }
        connection.close().await;
        Ok(found)
    }

    pub(super) async fn connect(&self, patience: Duration) -> Result<Connection> {
        let link = match &self.0.target {
            Target::Postgres(options) => {
                Link::Postgres(within(CONNECT_TIMEOUT.min(patience), options.connect()).await?)
            }
            Target::Sqlite(options) => {
                // SQLite gives up first, since its message says more than a timeout would.
                let options = options.clone().busy_timeout(patience.mul_f32(0.9));
                let deadline = tokio::time::Instant::now() + CONNECT_TIMEOUT;
                loop {
                    match within(patience, options.connect()).await {
                        // Turning a new file to WAL does not wait for the lock.
                        Err(error) if error.is_busy() && tokio::time::Instant::now() < deadline => {
                            tokio::time::sleep(Duration::from_millis(10)).await;
                        }
                        connected => break Link::Sqlite(connected?),
                    }
                }
            }
        };
        Ok(Connection { link, patience })
    }

    /// A connection for one of an operator's commands.
    pub(super) async fn command(&self) -> Result<Command<'_>> {
        let turn = within(PATIENCE, async { Ok(self.0.commands.acquire().await.ok()) }).await?;
        Ok(Command { connection: self.connect(PATIENCE).await?, _turn: turn })
    }
}

/// The connection of a task. It is kept only if the task puts it back, so never after a failure.
pub(super) struct Line {
    store: Store,
    idle: Option<Connection>,
}

impl Line {
    pub fn new(store: Store) -> Self {
        Self { store, idle: None }
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self.store.0.target, Target::Postgres(_))
    }

    pub fn is_connected(&self) -> bool {
        self.idle.is_some()
    }

    pub async fn take(&mut self) -> Result<Connection> {
        match self.idle.take() {
            Some(connection) => Ok(connection),
            None => self.store.connect(TASK_PATIENCE).await,
        }
    }

    pub fn put_back(&mut self, connection: Connection) {
        self.idle = Some(connection);
    }

    pub async fn close(&mut self) {
        if let Some(connection) = self.idle.take() {
            connection.close().await;
        }
    }
}

pub(super) struct Command<'a> {
    pub connection: Connection,
    _turn: Option<tokio::sync::SemaphorePermit<'a>>,
}

impl Command<'_> {
    /// Commits the transaction and hangs up.
    pub async fn finish(mut self) -> Result<()> {
        self.connection.commit().await?;
        self.connection.close().await;
        Ok(())
    }
}

/// Creates an empty file that only its owner can read: it will hold hashes. SQLite gives its
/// side files the same mode.
pub(super) fn create_private(path: &Path) -> io::Result<()> {
    if let Some(folder) = path.parent() {
        DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(|error| {
            if error.kind() == ErrorKind::AlreadyExists {
                ErrorKind::NotADirectory.into()
            } else {
                error
            }
        })?;
    }
    File::options().write(true).create_new(true).mode(0o600).open(path).map(drop)
}
