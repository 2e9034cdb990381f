//! A keyed mark in the lowest bits of the numbers that a user reads, and its detection. No I/O.
//!
//! The key and a row's time decide whether the row is marked. In a marked row, each number's lowest
//! bits are derived from the key, the time and the number's other bits. Names and order play no
//! part, so that any part of an export can be tested by itself.
//!
//! Exports outlive releases: what is hashed here is a stored format.

mod columns;
mod detect;
mod rows;
mod sample;
#[cfg(test)]
mod tests;

use ring::hmac;
use serde::Deserialize;

pub use self::columns::is_reading;
pub use self::detect::detect;
pub use self::rows::MarkedColumns;
pub use self::sample::Sample;
use crate::authority::MasterKey;
use crate::error::{Error, Result};

/// The `[watermark]` table of the configuration.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(default, deny_unknown_fields)]
pub struct WatermarkSettings {
    /// The share of rows that carry the mark.
    pub percent: u32,
    /// How many of a number's lowest bits are replaced.
    pub bits: u32,
}

/// One user's mark.
pub struct Mark {
    key: hmac::Key,
    settings: WatermarkSettings,
}

/// A number that can carry the mark, as bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Carrier {
    kind: NumberKind,
    bits: u64,
}

/// INT32 and INT64 are one kind, since text does not tell them apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum NumberKind {
    Integer = 1,
    Float = 2,
    Double = 3,
}

impl Default for WatermarkSettings {
    fn default() -> Self {
        Self {
            percent: 50,
            bits: 2,
        }
    }
}

impl WatermarkSettings {
    pub fn check(self) -> Result<()> {
        for (name, value, most) in [("percent", self.percent, 100), ("bits", self.bits, 16)] {
            if !(1..=most).contains(&value) {
                return Err(Error::invalid(format!(
                    "watermark.{name} is {value}, but must be from 1 to {most}"
                )));
            }
        }
        Ok(())
    }

    fn mask(self) -> u64 {
        (1 << self.bits) - 1
    }
}

impl Mark {
    /// The mark of `user`. Its key is derived from the name, so it can be rebuilt after the user is
    /// dropped.
    pub fn of(user: &str, master_key: &MasterKey, settings: WatermarkSettings) -> Self {
        Self {
            key: hmac::Key::new(hmac::HMAC_SHA256, &master_key.derive("watermark", user)),
            settings,
        }
    }

    /// Whether the row at this time is marked. Times are in microseconds, the finest unit that
    /// PostgreSQL's clients keep.
    fn chooses(&self, micros: i64) -> bool {
        self.hash(&[0], micros, 0) % 100 < self.settings.percent.into()
    }

    /// The bits that `number` has in a chosen row.
    fn applied(&self, micros: i64, number: Carrier) -> u64 {
        let mask = self.settings.mask();
        let kept = number.bits & !mask;
        kept | self.hash(&[number.kind as u8], micros, kept) & mask
    }

    fn hash(&self, purpose: &[u8], micros: i64, bits: u64) -> u64 {
        let mut context = hmac::Context::with_key(&self.key);
        for part in [purpose, &micros.to_be_bytes(), &bits.to_be_bytes()] {
            context.update(part);
        }
        context
            .sign()
            .as_ref()
            .first_chunk()
            .map_or(0, |first| u64::from_be_bytes(*first))
    }
}

/// Whether a number is a carrier never depends on its lowest bits, so marking does not change that.
impl Carrier {
    /// `None` for an integer that fits in the replaced bits, such as a flag. It is left unmarked.
    fn integer(value: i64, settings: WatermarkSettings) -> Option<Self> {
        (!matches!(value >> settings.bits, 0 | -1)).then_some(Self {
            kind: NumberKind::Integer,
            bits: value as u64,
        })
    }

    /// `None` for zero, subnormals, NaN and infinity, which marking would turn into something else.
    fn float(value: f32) -> Option<Self> {
        value.is_normal().then_some(Self {
            kind: NumberKind::Float,
            bits: value.to_bits().into(),
        })
    }

    fn double(value: f64) -> Option<Self> {
        value.is_normal().then_some(Self {
            kind: NumberKind::Double,
            bits: value.to_bits(),
        })
    }
}

/// Converts to microseconds. Extreme times wrap, in the same way for marking and for detection.
fn micros(nanos: i128) -> i64 {
    nanos.div_euclid(1000) as i64
}
