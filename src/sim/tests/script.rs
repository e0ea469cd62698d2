//! The script API and its sandbox.
