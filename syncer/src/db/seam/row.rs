//! This module reads the rows of a query result. A value that cannot be decoded gives an error,
//! never a default.

use std::str::FromStr;

use crate::error::{Error, Result};

/// Access to the fields of one result row from a database driver. Every field is given as bytes: a
/// number as its digits, a boolean as 0 or 1, and a binary string unchanged.
pub trait Fields: Send + Sync {
    /// Returns the field at position `at`: `None` if there is no such field, and `Some(None)` for
    /// NULL.
    fn field(&self, at: usize) -> Option<Option<&[u8]>>;
}

/// One row of a query result, from any driver.
pub struct Row(Box<dyn Fields>);

impl Row {
    pub fn new(fields: impl Fields + 'static) -> Self {
        Self(Box::new(fields))
    }

    /// Returns the single row of a query's result. Fails if the result is empty.
    pub fn only(mut rows: Vec<Self>) -> Result<Self> {
        rows.pop().ok_or(Error::Undecodable("a row is missing"))
    }

    /// Returns the field at position `at`, or `None` for NULL. Fields are read by position and as
    /// bytes, because column labels and types differ between the servers.
    pub fn bytes(&self, at: usize) -> Result<Option<&[u8]>> {
        self.0.field(at).ok_or(Error::Undecodable("a column is missing"))
    }

    pub fn flag(&self, at: usize) -> Result<bool> {
        Ok(self.number::<u8>(at)? == 1)
    }

    /// Returns the field at position `at` as text. NULL gives an empty string.
    pub fn text(&self, at: usize) -> Result<String> {
        let text = str::from_utf8(self.bytes(at)?.unwrap_or_default());
        text.map(String::from).map_err(|_| Error::Undecodable("a text is not UTF-8"))
    }

    /// Returns the field at position `at` as a number, or `None` for NULL.
    pub fn optional_number<T: FromStr>(&self, at: usize) -> Result<Option<T>> {
        let parse = |bytes: &[u8]| str::from_utf8(bytes).ok()?.parse().ok();
        let number = |bytes| parse(bytes).ok_or(Error::Undecodable("a value is not an integer"));
        self.bytes(at)?.map(number).transpose()
    }

    pub fn number<T: FromStr>(&self, at: usize) -> Result<T> {
        self.optional_number(at)?.ok_or(Error::Undecodable("a number is NULL"))
    }
}
