//! The reading of a spreadsheet, for the fuzz target `small`.

use super::entry::Reading;
use super::sheet::Sheet;
use crate::config::Settings;
use crate::text_file;

pub fn sheet(data: &[u8], settings: &Settings) {
    if let Ok(decoded) = text_file::decode(data, None)
        && let Ok(sheet) = Sheet::find(&decoded.text, &[])
    {
        std::hint::black_box(Reading::of(&sheet, settings, None, |_| {}));
    }
}
