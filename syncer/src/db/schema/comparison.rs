//! This module describes how SQL must compare a column so that the server uses the column's index.

use serde::Deserialize;

/// The cast, collation and operators that a query must spell out when it compares a column, so that
/// the server uses the column's index. Each field is a piece of SQL. A field is `None` if the
/// server makes the right choice by itself, as MySQL always does.
///
/// PostgreSQL uses an index only if the query has the operators and the collation that the index
/// was made with. But a plain `=` means whichever operator PostgreSQL finds in the search path.
/// With the wrong operator or collation, it scans the table and may match different rows.
#[derive(Clone, Default, PartialEq, Eq, Deserialize)]
pub struct Comparison {
    /// The type to cast the column to.
    pub cast: Option<String>,
    pub collation: Option<String>,
    pub less: Option<String>,
    pub at_most: Option<String>,
    pub equal: Option<String>,
    pub greater: Option<String>,
}

impl Comparison {
    /// Fills the unset fields of `self` from `other`. If `self` casts the column to another type,
    /// it is returned unchanged, because the operators of `other` are not meant for that type.
    pub fn or(self, other: Self) -> Self {
        if self.cast.is_some() {
            return self;
        }
        Self {
            cast: other.cast,
            collation: self.collation.or(other.collation),
            less: self.less.or(other.less),
            at_most: self.at_most.or(other.at_most),
            equal: self.equal.or(other.equal),
            greater: self.greater.or(other.greater),
        }
    }

    /// Returns the quoted `column` with its cast and collation, for use before an operator or in a
    /// GROUP BY.
    pub fn operand(&self, column: &str) -> String {
        let cast = self.cast.as_ref().map(|name| format!("::{name}"));
        let collation = self.collation.as_ref().map(|name| format!(" COLLATE {name}"));
        format!("{column}{}{}", cast.unwrap_or_default(), collation.unwrap_or_default())
    }

    /// Returns the SQL condition that the quoted `column` equals `value`.
    pub fn equals(&self, column: &str, value: &str) -> String {
        format!("{} {} {value}", self.operand(column), self.equal.as_deref().unwrap_or("="))
    }

    /// Returns the ORDER BY term for the quoted `column`.
    pub fn sort_key(&self, column: &str) -> String {
        let using = self.less.as_ref().map(|operator| format!(" USING {operator}"));
        self.operand(column) + &using.unwrap_or_default()
    }
}
