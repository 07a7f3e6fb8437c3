//! This module looks for a *clash*: a unique index in which the rows that the syncer writes would
//! all have the same value. Such an index would accept the first of those rows, and refuse the
//! rest.

use std::fmt;

use itertools::Itertools;

use super::Table;
use crate::cells::OnMissingRow;
use crate::db::{Column, IdType, Index, Origin, Preset, Session};
use crate::error::Result;

/// Why a column has the same value in every row that the syncer writes, which is a problem if the
/// column is in a unique index. The order of the variants matters: if the columns of one index have
/// different reasons, the latest of those variants is reported for the index.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sameness {
    /// The column gets a constant: either from the model's `fixed` setting, which gives a column
    /// one value in all of the model's rows, or from the column's own default.
    Given,
    /// The column gets a constant from the model's `insert` setting, which lists values for the
    /// rows that the syncer inserts.
    Configured,
    /// The column gets the current time, to the second or the day.
    Time,
    /// The column gets the current time to the microsecond. Rows that are written by separate
    /// statements then get different values, so a unique index accepts them.
    FineTime,
}

/// A unique index in which all rows that the syncer writes would have the same value. The index
/// would accept the first of those rows, and refuse the rest.
pub struct Clash {
    index: String,
    columns: Vec<String>,
    pub sameness: Sameness,
    /// Whether a trigger might prevent the duplicates by giving each new row its own value. This is
    /// true if the syncer inserts rows, and its database user cannot see the table's triggers.
    pub may_be_mended: bool,
}

impl Clash {
    pub const FIX: &str = "take that column out of `insert`, `touch` and `touch_on_insert`; if it \
        then needs a value, give it a default that differs from row to row, or add it to `id`";
}

impl fmt::Display for Clash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = match self.sameness {
            Sameness::Given | Sameness::Configured => "every new row",
            Sameness::Time | Sameness::FineTime => "all rows of a flush",
        };
        write!(
            f,
            "{rows} would get the same `{}`, which the unique index `{}` allows only once",
            self.columns.iter().format("`, `"),
            self.index
        )
    }
}

impl Table {
    /// Returns why the column has the same value in all rows that the syncer writes, or `None` if
    /// its value may differ.
    fn sameness(&self, column: &Column, index: &Index) -> Option<Sameness> {
        let (model, quoted) = (&self.model, self.sql.name(&column.name));
        let is_this = |name: &String| self.sql.fold(name) == self.sql.fold(&column.name);
        if model.touch.iter().chain(&model.touch_on_insert).any(is_this) {
            let is_fine = matches!(column.id_type, Some(IdType::DateTime { digits: 6, .. }));
            return Some(if is_fine { Sameness::FineTime } else { Sameness::Time });
        }
        if model.fixed.keys().any(is_this) {
            return Some(Sameness::Given);
        }
        if model.insert.keys().any(is_this) {
            return Some(Sameness::Configured);
        }
        let is_constant = match column.preset {
            Preset::Constant => true,
            Preset::Nothing => index.has_equal_nulls && !column.needs_value,
            Preset::Number | Preset::Computed => false,
        };
        let gets_its_default = model.on_missing_row == OnMissingRow::Insert
            && column.origin == Origin::Application
            && !model.columns.iter().chain(model.generate.keys()).any(is_this)
            && !self.keyed.columns.iter().any(|id| id.name == quoted);
        (gets_its_default && is_constant).then_some(Sameness::Given)
    }

    /// Looks for a unique index in which all rows that the syncer writes would have the same value.
    /// If there are several, it returns the one that is most certain to refuse rows. It returns
    /// `None` if the model inserts rows and a trigger is known to run before each INSERT, because
    /// that trigger may give each row its own value.
    pub async fn find_clash(&self, session: &mut Session) -> Result<Option<Clash>> {
        let inserts = self.model.on_missing_row == OnMissingRow::Insert;
        let indexes = self.described.indexes.iter().chain(&self.described.unusable_indexes);
        let clashes = indexes.filter(|index| index.is_unique).filter_map(|index| {
            let of_column = |name: &String| self.sameness(self.described.column(name)?, index);
            let all: Option<Vec<Sameness>> = index.columns.iter().map(of_column).collect();
            Some((index, all?.into_iter().max()?))
        });
        let clashes = clashes.filter(|(_, sameness)| inserts || *sameness >= Sameness::Time);
        let worst =
            clashes.min_by_key(|(_, sameness)| (*sameness != Sameness::Configured, *sameness));
        let Some((index, sameness)) = worst else { return Ok(None) };
        let may_be_mended =
            match session.catalog.has_insert_trigger(session, &self.described.name).await? {
                Some(true) if inserts => return Ok(None),
                known => inserts && known.is_none(),
            };
        let (columns, index) = (index.columns.clone(), index.name.clone());
        Ok(Some(Clash { index, columns, sameness, may_be_mended }))
    }
}
