//! How a column must be compared for the server to use its index.

use serde::Deserialize;

/// What a comparison must spell out, as SQL. Where a field is `None`, the server makes the right
/// choice by itself, as MySQL always does.
///
/// PostgreSQL looks an operator up in the search path, and uses an index only for the operators and
/// the collation that the index was made with. Otherwise it scans, and may find other rows.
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
    /// This one, with its gaps filled from the other. After a cast the other's operators do not fit.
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

    /// The quoted column, as it goes before an operator or into a GROUP BY.
    pub fn operand(&self, column: &str) -> String {
        let cast = self.cast.as_ref().map(|name| format!("::{name}"));
        let collation = self.collation.as_ref().map(|name| format!(" COLLATE {name}"));
        format!("{column}{}{}", cast.unwrap_or_default(), collation.unwrap_or_default())
    }

    /// The condition that the quoted column has the value.
    pub fn equals(&self, column: &str, value: &str) -> String {
        format!("{} {} {value}", self.operand(column), self.equal.as_deref().unwrap_or("="))
    }

    /// The quoted column, as it goes into an ORDER BY.
    pub fn sort_key(&self, column: &str) -> String {
        let using = self.less.as_ref().map(|operator| format!(" USING {operator}"));
        self.operand(column) + &using.unwrap_or_default()
    }
}
