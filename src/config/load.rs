//! Reads the configuration from its file and the environment.

mod checks;
mod environment;
mod fault;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use config::{Config, File, FileFormat};
use toml::de::DeTable;
use toml::{Table, Value};

use self::environment::Override;
use self::fault::Fault;
use super::Settings;
use crate::text_file;

const USUAL_FILE: &str = "tandem.toml";

impl Settings {
    /// Reads `path`, or `tandem.toml` if there is one, with the `TANDEM_*` variables over it.
    pub fn load(path: Option<&Path>) -> Result<Self> {
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        let variables = std::env::vars_os().map(|(name, value)| (text(name), text(value)));
        Sources::read(Self::file(path), variables)?.settings()
    }

    /// The file that [`Settings::load`] reads.
    pub fn file(path: Option<&Path>) -> Option<&Path> {
        // A dangling link is an error to report, not a reason to run on the defaults.
        path.or_else(|| Some(Path::new(USUAL_FILE)).filter(|path| path.symlink_metadata().is_ok()))
    }

    /// Settings from TOML text alone, without the checks that span keys.
    #[cfg(test)]
    pub fn of(text: &str) -> Self {
        toml::from_str(text).unwrap_or_else(|error| panic!("{error}"))
    }

    /// Every key that names a file or a folder.
    fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let certificates = self.tls.certificates.iter_mut();
        std::iter::once(&mut self.node.data_dir)
            .chain(&mut self.routing.script)
            .chain(&mut self.calls.folder)
            .chain(&mut self.tls.ca)
            .chain(certificates.flat_map(|files| [&mut files.certificate, &mut files.key]))
    }
}

/// What the settings are made from, kept to say where a fault lies.
struct Sources {
    file: PathBuf,
    text: String,
    overrides: Vec<Override>,
}

impl Sources {
    fn read(
        file: Option<&Path>,
        variables: impl Iterator<Item = (String, String)>,
    ) -> Result<Self> {
        Ok(Self {
            text: file.map(text_file::read).transpose()?.unwrap_or_default(),
            file: file.unwrap_or(Path::new(USUAL_FILE)).to_owned(),
            overrides: environment::overrides(variables)?,
        })
    }

    fn settings(&self) -> Result<Settings> {
        let table = self.merged()?;
        let default_is_set = table.get("registrar").and_then(|keys| keys.get("default_expires"));
        let default_is_set = default_is_set.is_some();
        let mut settings = typed(table).map_err(|fault| self.locate(&fault))?;
        if !default_is_set {
            let times = &mut settings.registrar;
            times.default_expires =
                times.default_expires.max(times.min_expires).min(times.max_expires);
        }
        checks::check(&settings).map_err(|fault| self.locate(&fault))?;
        let mut folder = std::path::absolute(&self.file).context("cannot find this folder")?;
        folder.pop();
        settings.paths().for_each(|path| *path = folder.join(&path));
        Ok(settings)
    }

    fn merged(&self) -> Result<Table> {
        if let Err(error) = self.text.parse::<Table>() {
            let line = text_file::line_at(&self.text, error.span().map_or(0, |span| span.start));
            let source = self.text.lines().nth(line - 1).unwrap_or_default();
            let problem = fault::of_syntax(error.message(), source);
            return Err(anyhow!("{}:{line}: {problem}", self.file.display()));
        }
        let overrides = self.overrides.iter().map(|variable| variable.table.to_string());
        let layers = std::iter::once(self.text.clone()).chain(overrides);
        let layers: Vec<_> = layers.map(|text| File::from_str(&text, FileFormat::Toml)).collect();
        Ok(Config::builder().add_source(layers).build()?.try_deserialize()?)
    }

    fn locate(&self, fault: &Fault) -> anyhow::Error {
        let within = |variable: &&Override| format!("{}.", fault.key).starts_with(&variable.prefix);
        match (self.overrides.iter().find(within), self.line_of(&fault.key)) {
            (Some(variable), _) => anyhow!("{}: {fault}", variable.name),
            (None, Some(line)) => anyhow!("{}:{line}: {fault}", self.file.display()),
            (None, None) => anyhow!("{}: {fault}", self.file.display()),
        }
    }

    /// The line of `key`, or of the nearest table around it that the file has.
    fn line_of(&self, key: &str) -> Option<usize> {
        let root = DeTable::parse(&self.text).ok()?.into_inner();
        let mut steps = key.split('.');
        let mut value = root.get(steps.next()?)?;
        for step in steps {
            let inner = match step.parse::<usize>() {
                Ok(index) => value.get_ref().get(index),
                Err(_) => value.get_ref().get(step),
            };
            let Some(inner) = inner else { break };
            value = inner;
        }
        Some(text_file::line_at(&self.text, value.span().start))
    }
}

/// `config` would convert between types, and so read `prefix = +49` as "49". TOML's rules do not.
fn typed(table: Table) -> Result<Settings, Fault> {
    for (section, value) in &table {
        match (value, shape_of(section)) {
            (Value::Array(_), Some(Shape::Table)) => {
                return Err(Fault::new(section, format!("there is only one; write [{section}]")));
            }
            (Value::Table(_), Some(Shape::List)) => {
                return Err(Fault::new(section, format!("it is a list; write [[{section}]]")));
            }
            _ => {}
        }
    }
    serde_path_to_error::deserialize(Value::Table(table)).map_err(|error| Fault::of_serde(&error))
}

/// Whether a section is written `[name]` or `[[name]]`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    Table,
    List,
}

/// Asks the types, so that a new section needs no change here.
fn shape_of(section: &str) -> Option<Shape> {
    let takes = |empty| Table::from_iter([(section.into(), empty)]).try_into::<Settings>().is_ok();
    if takes(Value::Table(Table::new())) {
        return Some(Shape::Table);
    }
    takes(Value::Array(Vec::new())).then_some(Shape::List)
}
