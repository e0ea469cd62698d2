//! `[store]`.

use std::fmt;

use serde::Deserialize;

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StoreSettings {
    /// SQLite in the data folder unless set.
    pub url: Option<StoreUrl>,
    pub location: LocationMode,
}

/// May hold a password, so it does not print.
#[derive(Clone, PartialEq, Eq, Deserialize)]
pub struct StoreUrl(pub String);

impl fmt::Debug for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("StoreUrl(..)")
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LocationMode {
    #[default]
    WriteBack,
    WriteThrough,
    Memory,
}
