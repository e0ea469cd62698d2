//! `TANDEM_SECTION_KEY` variables.

use anyhow::{Result, anyhow, bail};
use toml::{Table, Value};

use super::fault::Fault;
use super::{Shape, shape_of, typed};

/// One variable, as the part of a file that would say the same.
pub struct Override {
    pub name: String,
    /// The key that it sets, and a dot.
    pub prefix: String,
    pub table: Table,
}

pub fn overrides(variables: impl Iterator<Item = (String, String)>) -> Result<Vec<Override>> {
    variables.filter_map(|(name, text)| read(name, &text).transpose()).collect()
}

fn read(name: String, text: &str) -> Result<Option<Override>> {
    let Some(rest) = name.strip_prefix("TANDEM_").map(str::to_ascii_lowercase) else {
        return Ok(None);
    };
    let (section, key) = rest.split_once('_').unwrap_or((&rest, ""));
    let key = key.trim_start_matches('_');
    // Compose and systemd pass an empty value for a variable that was left unset.
    if text.is_empty() || is_service_link(key, text) {
        return Ok(None);
    }
    let prefix = match (shape_of(section), key) {
        (None, _) | (Some(Shape::Table), "") => return Ok(None),
        (Some(Shape::Table), _) => format!("{section}.{key}."),
        (Some(Shape::List), "") if text.trim_start().starts_with('[') => format!("{section}."),
        (Some(Shape::List), _) => bail!(
            "{name}: [[{section}]] is a list of blocks; set them all, as in \
             TANDEM_{}='[{{ key = \"value\" }}]'",
            section.to_ascii_uppercase()
        ),
    };
    let mut faults = Vec::new();
    for value in readings(text) {
        let value = if key.is_empty() { value } else { Value::Table(single(key, value)) };
        let table = single(section, value);
        match typed(table.clone()) {
            Ok(_) => return Ok(Some(Override { name, prefix, table })),
            Err(fault) => faults.push(fault),
        }
    }
    faults.sort_by_key(Fault::is_of_type);
    Err(anyhow!("{name}: {}", faults[0]))
}

/// A variable has no type, so the first of these that the key accepts is the one meant.
fn readings(text: &str) -> impl Iterator<Item = Value> {
    let literal = text.trim().parse::<Value>().ok();
    let items = text.split([',', ' ', '\n']).filter(|item| !item.is_empty());
    let list = literal.is_none().then(|| Value::Array(items.map(Value::from).collect()));
    let plain = Some(Value::from(text));
    match literal {
        Some(Value::Array(_) | Value::String(_)) => [literal, None, None],
        _ => [literal, plain, list],
    }
    .into_iter()
    .flatten()
}

fn single(key: &str, value: Value) -> Table {
    Table::from_iter([(key.to_owned(), value)])
}

/// Kubernetes sets `TANDEM_SIP_PORT` and the like for a service named `tandem-sip`.
fn is_service_link(key: &str, text: &str) -> bool {
    let words: Vec<&str> = key.split('_').collect();
    let is_url = ["tcp://", "udp://", "sctp://"].iter().any(|scheme| text.starts_with(scheme));
    words.last() == Some(&"port") && is_url
        || words.windows(2).any(|pair| match pair {
            ["service", "host" | "port"] => true,
            ["port", number] => number.parse::<u16>().is_ok(),
            _ => false,
        })
}
