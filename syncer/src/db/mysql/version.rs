//! This module classifies a MySQL or MariaDB server by its version, and refuses one that is too
//! old.

use std::ops::Range;

use super::dialect::Flavor;
use crate::error::{Error, Result};

/// The versions of MariaDB that show a table's triggers to any user who may write to it.
const SHOWS_TRIGGERS: [Range<[u32; 3]>; 2] = [[10, 11, 7]..[11, 0, 0], [11, 3, 0]..[u32::MAX; 3]];

/// The kinds of server that the syncer must treat differently.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Version {
    Mysql,
    /// A MariaDB that, like MySQL, hides a table's triggers from a user who may not create them.
    OlderMariadb,
    Mariadb,
}

impl Version {
    /// Parses the result of the SQL function `VERSION()`. Fails if the server is too old to support
    /// `SKIP LOCKED`, which a flush needs.
    pub fn parse(text: &str) -> Result<&'static Self> {
        let mut parts = text.split(['.', '-']).map_while(|number| number.parse().ok()).fuse();
        let numbers: [u32; 3] = std::array::from_fn(|_| parts.next().unwrap_or(0));
        let is_mariadb = text.contains("MariaDB");
        if numbers < if is_mariadb { [10, 6, 0] } else { [8, 0, 0] } {
            return Err(Error::Config(format!(
                "the database server has version {}, but the syncer needs MySQL 8.0 or MariaDB \
                 10.6, or later",
                text.escape_debug()
            )));
        }
        Ok(match (is_mariadb, SHOWS_TRIGGERS.iter().any(|range| range.contains(&numbers))) {
            (false, _) => &Self::Mysql,
            (true, false) => &Self::OlderMariadb,
            (true, true) => &Self::Mariadb,
        })
    }

    pub fn flavor(self) -> &'static Flavor {
        match self {
            Self::Mysql => &Flavor::Mysql,
            Self::OlderMariadb | Self::Mariadb => &Flavor::Mariadb,
        }
    }
}
