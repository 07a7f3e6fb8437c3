//! This module decides whether a model belongs to the database that a syncer is connected to. It
//! does no IO.

use counter_protocol::Binding;

use crate::ledger::Ledger;

/// The database that a syncer is connected to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Location {
    /// The random number that distinguishes this database from others. It is `None` until a syncer
    /// has stored one in the ledger.
    pub identity: Option<u64>,
    /// Where the database is, in the form that the function `address` writes.
    pub address: String,
}

/// Returns a database's address, such as `db:3306/site (on db-2:3306)`: first the address from the
/// URL, then what the server calls itself.
pub fn address(dialled: &str, server: &str) -> String {
    format!("{dialled} (on {server})")
}

fn dialled(address: &str) -> &str {
    address.rsplit_once(" (on ").map_or(address, |(dialled, _)| dialled)
}

/// The answer to whether a model belongs to this syncer's database.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Verdict {
    /// No Redis node has recorded a database for the model, so any syncer may claim it.
    Free,
    Ours,
    /// The model belongs to this syncer's database, but that database has lost flushes, as after a
    /// restore from a backup.
    Rewound,
    /// The model belongs to another database. The field is that database's address.
    Foreign(String),
    /// This syncer's database is a copy of the model's database, and lacks its later flushes. The
    /// field is the original's address.
    Behind(String),
}

impl Verdict {
    /// Returns the address of the model's database, if that is not this syncer's.
    pub fn other_database(&self) -> Option<&str> {
        if let Self::Foreign(address) | Self::Behind(address) = self { Some(address) } else { None }
    }
}

/// Returns the identity (a database's random number) that Redis has recorded in `bindings` for the
/// database at `address`. This is used when that database has no identity now, because it was
/// recreated or restored from a backup older than its identity. It then gets the old one back.
pub fn former_identity<'a>(
    address: &str,
    bindings: impl IntoIterator<Item = &'a Binding>,
) -> Option<u64> {
    bindings.into_iter().find(|binding| binding.address == address).map(|binding| binding.database)
}

/// Decides whether a model belongs to `here`, this syncer's database. `bindings` has each Redis
/// node's record of the model's database. Those records name recently flushed deltas (witnesses).
/// The caller must look those deltas up in the ledger after it has read the records, and pass the
/// result as `ledger`.
pub fn judge(here: &Location, ledger: &Ledger, bindings: &[Binding]) -> Verdict {
    let identity = here.identity.or_else(|| former_identity(&here.address, bindings));
    if let Some(other) = bindings.iter().find(|binding| Some(binding.database) != identity) {
        return Verdict::Foreign(other.address.clone());
    }
    let witnessed = || bindings.iter().filter(|binding| !binding.witnesses.is_empty());
    let has_all = witnessed().flat_map(|binding| &binding.witnesses).all(|id| ledger.contains(*id));
    match witnessed().max_by_key(|binding| binding.flushed_at) {
        _ if bindings.is_empty() => Verdict::Free,
        Some(last) if !has_all && dialled(&last.address) == dialled(&here.address) => {
            Verdict::Rewound
        }
        Some(last) if !has_all => Verdict::Behind(last.address.clone()),
        _ => Verdict::Ours,
    }
}
