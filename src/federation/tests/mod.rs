//! Whole federations in virtual time.

mod bad_input;
mod chaos;
mod joining;
mod mesh;
mod plain;
mod replication;
mod site;
