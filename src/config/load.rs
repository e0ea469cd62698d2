//! Reads the configuration from its file and the environment.

use super::Settings;

impl Settings {
    /// Settings from TOML text alone, without the checks that span keys.
    #[cfg(test)]
    pub fn of(text: &str) -> Self {
        toml::from_str(text).unwrap_or_else(|error| panic!("{error}"))
    }
}
