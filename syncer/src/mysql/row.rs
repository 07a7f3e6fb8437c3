//! A row of a result. What cannot be decoded is an error, and never a default.

use std::str::FromStr;

use sqlx::Row as _;
use sqlx::mysql::MySqlRow;

use crate::error::{Error, Result};

pub struct Row(pub(super) MySqlRow);

impl Row {
    /// `None` is NULL. By position and as bytes: column types and labels differ between the servers.
    pub fn bytes(&self, at: usize) -> Result<Option<&[u8]>> {
        self.0.try_get_unchecked(at).map_err(|_| Error::Undecodable("a column is missing"))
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
