//! Times as people and other programs read them: RFC 3339, in UTC, to the millisecond.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize, Serializer};

use crate::sip::text;
use crate::time::UnixTime;

const DAY: u64 = 86_400_000;
/// From 1 March of the year 0, so that a leap day ends its year, to 1970.
const DAYS_TO_1970: u64 = 719_468;
const DAYS_IN_400_YEARS: u64 = 146_097;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct Moment(pub UnixTime);

#[derive(Debug, thiserror::Error)]
#[error(
    "write a time like 2030-01-31 or 2030-01-31T14:30:00, in UTC or with an offset like +01:00"
)]
pub struct BadMoment;

impl Moment {
    pub fn millis(self) -> u64 {
        self.0.0
    }

    pub fn days_before(self, days: u32) -> Self {
        Self(UnixTime(self.millis().saturating_sub(u64::from(days) * DAY)))
    }

    /// `2030-01-31`.
    pub fn date(self) -> String {
        self.to_string()[..10].to_owned()
    }

    /// Without `format!`, which would be a third of the cost of writing a record.
    fn digits(self) -> [u8; 24] {
        let ((year, month, day), time) = (date_of(self.millis() / DAY), self.millis() % DAY);
        let mut text = *b"0000-00-00T00:00:00.000Z";
        let mut pair = |at: usize, number: u64| {
            (text[at], text[at + 1]) =
                (b'0' + (number / 10 % 10) as u8, b'0' + (number % 10) as u8);
        };
        pair(0, year / 100);
        pair(2, year);
        pair(5, month);
        pair(8, day);
        pair(11, time / 3_600_000);
        pair(14, time / 60_000 % 60);
        pair(17, time / 1000 % 60);
        pair(20, time / 10);
        pair(21, time);
        text
    }
}

fn date_of(days: u64) -> (u64, u64, u64) {
    let days = days + DAYS_TO_1970;
    let (era, day) = (days / DAYS_IN_400_YEARS, days % DAYS_IN_400_YEARS);
    let year = (day - day / 1460 + day / 36_524 - day / 146_096) / 365;
    let day = day - (365 * year + year / 4 - year / 100);
    let month = (5 * day + 2) / 153;
    (
        era * 400 + year + u64::from(month >= 10),
        (month + 2) % 12 + 1,
        day - (153 * month + 2) / 5 + 1,
    )
}

fn days_of(year: u64, month: u64, day: u64) -> Option<u64> {
    let from_march = year.checked_sub(u64::from(month <= 2))?;
    let leap_days = from_march / 4 - from_march / 100 + from_march / 400;
    let days = from_march * 365 + leap_days + (153 * ((month + 9) % 12) + 2) / 5 + day;
    days.checked_sub(DAYS_TO_1970 + 1).filter(|&days| date_of(days) == (year, month, day))
}

/// Numbers of the given widths with `separator` between them. Those left off the end are 0.
fn numbers(text: &str, separator: char, widths: [usize; 3]) -> Option<[u64; 3]> {
    let mut found = [0; 3];
    for (index, part) in text.split(separator).enumerate() {
        widths.get(index).filter(|&&width| width == part.len())?;
        found[index] = text::number(part.as_bytes())?;
    }
    Some(found)
}

fn millis_of_clock(text: &str) -> Option<u64> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
    let [hour, minute, second] = numbers(whole, ':', [2; 3])?;
    text::number(fraction.as_bytes())?;
    let millis = text::number(format!("{fraction:0<3.3}").as_bytes())?;
    (hour < 24 && minute < 60 && second <= 60)
        .then_some(((hour * 60 + minute) * 60 + second) * 1000 + millis)
}

fn parse(text: &str) -> Option<u64> {
    let (date, time) = text.split_once(['T', 't', ' ']).unwrap_or((text, "00"));
    let [year, month, day] = numbers(date, '-', [4, 2, 2])?;
    let time = time.strip_suffix(['Z', 'z']).unwrap_or(time);
    let (clock, offset) = time.split_once(['+', '-']).unwrap_or((time, "00"));
    let (local, offset) =
        (days_of(year, month, day)? * DAY + millis_of_clock(clock)?, millis_of_clock(offset)?);
    if time.contains('+') { local.checked_sub(offset) } else { Some(local + offset) }
}

impl FromStr for Moment {
    type Err = BadMoment;

    fn from_str(text: &str) -> Result<Self, BadMoment> {
        parse(text).map(|millis| Self(UnixTime(millis))).ok_or(BadMoment)
    }
}

impl TryFrom<String> for Moment {
    type Error = BadMoment;

    fn try_from(text: String) -> Result<Self, BadMoment> {
        text.parse()
    }
}

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(str::from_utf8(&self.digits()).unwrap_or_default())
    }
}

impl Serialize for Moment {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(str::from_utf8(&self.digits()).unwrap_or_default())
    }
}
