//! Strings and fields as numbers.

use super::LongDouble;
use crate::encoding::number::{parse_integer, parse_score};
use crate::store::{Db, Error, Expiry, Hash, HashMut};

fn integer(text: Option<&[u8]>) -> Result<Option<i64>, Error> {
    text.map(|text| parse_integer(text).ok_or(Error::NotAnInteger)).transpose()
}

/// Adds to a number in decimal text, and gives the text to store. No text counts as zero.
fn add_decimal(text: Option<&[u8]>, by: LongDouble) -> Result<String, Error> {
    let old = text.map_or(Some(LongDouble::ZERO), LongDouble::parse).ok_or(Error::NotAFloat)?;
    old.sum_as_text(by).ok_or(Error::Overflow)
}

/// The same for a Rust caller, who also needs the sum to fit in an `f64`.
fn add_float(text: Option<&[u8]>, by: f64) -> Result<(String, f64), Error> {
    // By way of its shortest text, so that 0.1 means what it means in a command.
    let by = LongDouble::parse(format!("{by:e}").as_bytes()).ok_or(Error::NotAFloat)?;
    let text = add_decimal(text, by)?;
    let sum = parse_score(text.as_bytes()).filter(|sum| sum.is_finite()).ok_or(Error::Overflow)?;
    Ok((text, sum))
}

impl Db {
    /// The integer at `key`, as [`increment`](Self::increment) stores it.
    ///
    /// # Errors
    /// [`Error::NotAnInteger`] unless the string is the plain decimal text of an `i64`.
    pub fn get_integer(&self, key: impl AsRef<[u8]>) -> Result<Option<i64>, Error> {
        integer(self.get(key)?)
    }

    /// Adds to the decimal number at `key`, or to zero, keeping the deadline. Returns the sum.
    ///
    /// It stores the text that a server would, with up to 17 decimals: 0.1 and 0.2 make `0.3`.
    ///
    /// # Errors
    /// [`Error::NotAFloat`], also if `by` is NaN, or [`Error::Overflow`] unless the sum is finite.
    #[doc(alias = "INCRBYFLOAT")]
    pub fn increment_float(&mut self, key: impl AsRef<[u8]>, by: f64) -> Result<f64, Error> {
        self.at_one_time(|db| {
            let (text, sum) = add_float(db.get(&key)?, by)?;
            db.insert_with(&key, text, Expiry::Keep);
            Ok(sum)
        })
    }

    /// The same with a server's full precision. Returns the text that it stores.
    pub(crate) fn increment_decimal(&mut self, key: &[u8], by: LongDouble) -> Result<String, Error> {
        self.at_one_time(|db| {
            let text = add_decimal(db.get(key)?, by)?;
            db.insert_with(key, &text, Expiry::Keep);
            Ok(text)
        })
    }
}

impl Hash<'_> {
    /// The integer in a field.
    ///
    /// # Errors
    /// [`Error::NotAnInteger`] unless the value is the plain decimal text of an `i64`.
    pub fn get_integer(self, name: impl AsRef<[u8]>) -> Result<Option<i64>, Error> {
        integer(self.get(name))
    }
}

impl HashMut<'_> {
    /// See [`Hash::get_integer`].
    pub fn get_integer(&self, name: impl AsRef<[u8]>) -> Result<Option<i64>, Error> {
        self.view().get_integer(name)
    }

    /// Adds to the decimal number in a field, as [`Db::increment_float`] does for a key.
    #[doc(alias = "HINCRBYFLOAT")]
    pub fn increment_float(&mut self, name: impl AsRef<[u8]>, by: f64) -> Result<f64, Error> {
        let (text, sum) = add_float(self.view().get(&name), by)?;
        self.insert_with(name, text, Expiry::Keep);
        Ok(sum)
    }

    /// The same with a server's full precision. Returns the text that it stores.
    pub(crate) fn increment_decimal(&mut self, name: &[u8], by: LongDouble) -> Result<String, Error> {
        let text = add_decimal(self.view().get(name), by)?;
        self.insert_with(name, &text, Expiry::Keep);
        Ok(text)
    }
}
