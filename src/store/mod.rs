//! SQLite and Postgres through sqlx.
