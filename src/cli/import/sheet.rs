//! Finds the table in a text file: its separator, its heading row and its rows.

use anyhow::{Result, bail, ensure};
use csv::{ReaderBuilder, StringRecord};

const SEPARATORS: [u8; 4] = *b",;\t|";

/// The heading row is looked for among this many lines that are not blank.
const MOST_TITLE_LINES: usize = 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    Username,
    Domain,
    Password,
    Ha1,
    Ha1b,
    Ha1Sha256,
    Aliases,
    Disabled,
    Enabled,
}

impl Column {
    fn named(heading: &str) -> Option<Self> {
        let letters = heading.chars().filter(|letter| letter.is_alphanumeric());
        Some(match letters.collect::<String>().to_lowercase().as_str() {
            "username" | "user" => Self::Username,
            "domain" => Self::Domain,
            "password" | "passwd" | "secret" => Self::Password,
            "ha1" => Self::Ha1,
            "ha1b" => Self::Ha1b,
            "ha1sha256" => Self::Ha1Sha256,
            "aliases" | "alias" => Self::Aliases,
            "disabled" => Self::Disabled,
            "enabled" => Self::Enabled,
            _ => return None,
        })
    }
}

pub struct Sheet<'a> {
    /// From the first row on.
    body: &'a str,
    first_line: usize,
    separator: u8,
    columns: Vec<Option<Column>>,
    /// The headings that mean nothing to us.
    pub ignored: Vec<String>,
}

pub struct Row<'a> {
    pub line: usize,
    raw: &'a str,
    cells: StringRecord,
    sheet: &'a Sheet<'a>,
}

/// Spreadsheets and web pages leave spaces that cannot be seen.
fn trim(text: &str) -> &str {
    text.trim_matches(|letter: char| letter.is_whitespace() || "\u{200B}\u{FEFF}".contains(letter))
}

fn reader(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true).from_reader(text.as_bytes())
}

fn cells(line: &str, separator: u8) -> StringRecord {
    reader(line, separator).records().next().and_then(Result::ok).unwrap_or_default()
}

fn is_heading<'a>(cells: impl IntoIterator<Item = &'a str>) -> bool {
    use Column::*;
    let columns: Vec<Column> = cells.into_iter().filter_map(Column::named).collect();
    let has_secret = columns.iter().any(|one| matches!(one, Password | Ha1 | Ha1b | Ha1Sha256));
    has_secret && columns.contains(&Username)
}

impl<'a> Sheet<'a> {
    /// `names` stand in for the file's heading row, which it then need not have.
    pub fn find(text: &'a str, names: &[String]) -> Result<Self> {
        let mut end = 0;
        let lines = text.split_inclusive('\n').enumerate().map(|(index, line)| {
            end += line.len();
            (index + 1, line, end)
        });
        let lines: Vec<_> =
            lines.filter(|(_, line, _)| !trim(line).is_empty()).take(MOST_TITLE_LINES).collect();
        let Some(&(_, first, _)) = lines.first() else { bail!("it is empty") };
        let heading = lines.iter().find_map(|&(number, line, end)| {
            let separator = SEPARATORS.into_iter().find(|&one| is_heading(&cells(line, one)))?;
            Some((cells(line, separator), separator, number + 1, &text[end..]))
        });
        let (headings, separator, first_line, body) = match heading {
            Some(found) if names.is_empty() => found,
            None if names.is_empty() => bail!(
                "no row names the columns; start it with the line username,domain,password \
                 (or ha1 in place of password), or name them with --columns"
            ),
            Some((_, separator, first_line, body)) => (names.into(), separator, first_line, body),
            None => {
                let fits = |one: &u8| cells(first, *one).len() >= names.len();
                (names.into(), SEPARATORS.into_iter().find(fits).unwrap_or(b','), 1, text)
            }
        };
        ensure!(is_heading(&headings), "--columns must name username, and password or ha1");
        let columns: Vec<_> = headings.iter().map(Column::named).collect();
        let mut ignored = Vec::new();
        for (index, heading) in headings.iter().map(trim).enumerate() {
            match columns[index] {
                None => ignored.extend((!heading.is_empty()).then(|| heading.to_owned())),
                column => ensure!(
                    !columns[..index].contains(&column),
                    "the column {heading:?} repeats an earlier one; remove one of them"
                ),
            }
        }
        Ok(Self { body, first_line, separator, columns, ignored })
    }

    fn has(&self, column: Column) -> bool {
        self.columns.contains(&Some(column))
    }

    /// Leaves out blank rows, comments, rules and repeated headings.
    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        let mut reader = reader(self.body, self.separator);
        let (mut line, mut start) = (self.first_line, 0);
        let breaks = |text: &str| text.bytes().filter(|&byte| byte == b'\n').count();
        let rows = std::iter::from_fn(move || {
            let mut cells = StringRecord::new();
            // Valid UTF-8 in memory, with rows of any length, gives the reader no way to fail.
            reader.read_record(&mut cells).ok().filter(|&more| more)?;
            let end = reader.position().byte() as usize;
            let taken = self.body.get(std::mem::replace(&mut start, end)..end)?;
            let raw = taken.trim_start_matches('\n');
            let row = Row { line: line + taken.len() - raw.len(), raw, cells, sheet: self };
            line += breaks(taken);
            Some(row)
        });
        rows.filter(|row| !row.is_filler())
    }
}

impl Row<'_> {
    fn is_filler(&self) -> bool {
        let text = trim(self.raw);
        let mut filled = self.cells.iter().map(trim).filter(|cell| !cell.is_empty());
        let Some(first) = filled.next() else { return true };
        // psql and mysql draw rules, and psql counts its rows.
        let is_rule = text.len() > 2 && text.bytes().all(|byte| b"+-".contains(&byte));
        let is_count = text.starts_with('(') && (text.ends_with(" rows)") || text == "(1 row)");
        let is_comment = first.starts_with("# ") || first.starts_with('#') && filled.count() == 0;
        let mut named = self.cells.iter().zip(&self.sheet.columns).filter(|(_, one)| one.is_some());
        let repeats_heading = named.all(|(cell, column)| Column::named(cell) == *column);
        is_rule || is_count || is_comment || repeats_heading && is_heading(&self.cells)
    }

    /// Refuses a row whose cells may have slipped into the wrong columns.
    pub fn check_shape(&self) -> Result<()> {
        let spans_lines = self.cells.iter().any(|cell| cell.contains('\n'));
        ensure!(
            !spans_lines || self.raw.matches('"').count().is_multiple_of(2),
            "a quote is opened and never closed; close it, and write a quote within quotes twice"
        );
        let width = self.sheet.columns.len();
        ensure!(
            self.cells.iter().skip(width).all(|cell| trim(cell).is_empty()),
            "it has more cells than the {width} columns; put a value that holds {:?} in quotes",
            char::from(self.sheet.separator)
        );
        Ok(())
    }

    /// A cell's text, empty if there is none. Spaces around a password count if it is in quotes.
    pub fn get(&self, column: Column) -> &str {
        let index = self.sheet.columns.iter().position(|one| *one == Some(column));
        let cell = index.and_then(|index| self.cells.get(index)).unwrap_or_default();
        let text = trim(cell);
        let was_quoted = || self.raw.contains(&format!("\"{}\"", cell.replace('"', "\"\"")));
        if column == Column::Password && text != cell && !text.is_empty() && was_quoted() {
            return cell;
        }
        // `="007"` keeps a spreadsheet from making a number of it. In `a, "b"` the space hid the quotes.
        let opening = if cell.starts_with(' ') { "\"" } else { "=\"" };
        let text =
            text.strip_prefix(opening).and_then(|rest| rest.strip_suffix('"')).unwrap_or(text);
        let may_be_null = match column {
            Column::Username => false,
            Column::Password => self.sheet.has(Column::Ha1),
            _ => true,
        };
        if text == "\\N" || may_be_null && text == "NULL" { "" } else { text }
    }
}
