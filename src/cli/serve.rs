//! `tandem serve` and `tandem check`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;

use super::demo::Demo;
use super::logging::Log;
use super::output;
use crate::config::{LogFormat, Settings};
use crate::server;

/// A failure that is in the log already.
#[derive(Debug, thiserror::Error)]
#[error("the server failed")]
pub struct Logged;

pub fn serve(file: Option<PathBuf>, demo: bool) -> Result<()> {
    let demo = demo.then(Demo::new).transpose()?.map(Arc::new);
    // Not a strong reference: the demo's folder must go even if the server never drops `load`.
    let confinement = demo.as_ref().map(Arc::downgrade);
    let load = move || {
        let settings = Settings::load(file.as_deref())?;
        match confinement.as_ref().and_then(|demo| demo.upgrade()) {
            Some(demo) => demo.confine(settings),
            None => Ok(settings),
        }
    };
    let settings = load()?;
    let log = Log::start(&settings.log)?;
    let welcome = demo.as_ref().map(|demo| demo.prepare(&settings)).transpose()?;
    let (format, warnings) = (settings.log.format, settings.warnings());

    let (reloading, starting) = (log.clone(), log.clone());
    let on_accepted = move |settings: &Settings| {
        reloading.set_level(settings.log.level);
        log_all(&settings.warnings());
    };
    let reload = server::Reload { load: Box::new(load), on_accepted: Box::new(on_accepted) };
    let on_ready = move || {
        log_all(&warnings);
        if let Some(welcome) = welcome {
            starting.flush();
            _ = output::line(welcome);
        }
    };
    let outcome = match server::serve(settings, reload, Box::new(on_ready)) {
        Err(error) if format == LogFormat::Json => {
            tracing::error!("{error:#}");
            Err(Logged.into())
        }
        outcome => outcome,
    };
    log.flush();
    outcome
}

fn log_all(warnings: &[String]) {
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
}

pub fn check(file: Option<&Path>) -> Result<()> {
    let settings = Settings::load(file)?;
    server::check(&settings)?;
    output::warnings(&settings.warnings());
    output::line(match Settings::file(file) {
        Some(file) => format!("{} is valid.", file.display()),
        None => "There is no tandem.toml here; the defaults are valid.".to_owned(),
    })
}
