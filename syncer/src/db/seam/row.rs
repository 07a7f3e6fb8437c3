//! A row of a result. What cannot be decoded is an error, and never a default.

use std::str::FromStr;

use crate::error::{Error, Result};

/// A driver's row. A number is its digits, a flag is 0 or 1, and a binary string is its bytes.
pub trait Fields: Send + Sync {
    /// The inner `None` is NULL.
    fn field(&self, at: usize) -> Option<Option<&[u8]>>;
}

pub struct Row(Box<dyn Fields>);

impl Row {
    pub fn new(fields: impl Fields + 'static) -> Self {
        Self(Box::new(fields))
    }

    /// The row of a query that has exactly one.
    pub fn only(mut rows: Vec<Self>) -> Result<Self> {
        rows.pop().ok_or(Error::Undecodable("a row is missing"))
    }

    /// `None` is NULL. By position and as bytes: column types and labels differ between the servers.
    pub fn bytes(&self, at: usize) -> Result<Option<&[u8]>> {
        self.0.field(at).ok_or(Error::Undecodable("a column is missing"))
    }

    pub fn flag(&self, at: usize) -> Result<bool> {
        Ok(self.number::<u8>(at)? == 1)
    }

    /// Empty for NULL.
    pub fn text(&self, at: usize) -> Result<String> {
        let text = str::from_utf8(self.bytes(at)?.unwrap_or_default());
        text.map(String::from).map_err(|_| Error::Undecodable("a text is not UTF-8"))
    }

    /// `None` is NULL.
    pub fn optional_number<T: FromStr>(&self, at: usize) -> Result<Option<T>> {
        let parse = |bytes: &[u8]| str::from_utf8(bytes).ok()?.parse().ok();
        let number = |bytes| parse(bytes).ok_or(Error::Undecodable("a value is not an integer"));
        self.bytes(at)?.map(number).transpose()
    }

    pub fn number<T: FromStr>(&self, at: usize) -> Result<T> {
        self.optional_number(at)?.ok_or(Error::Undecodable("a number is NULL"))
    }
}
