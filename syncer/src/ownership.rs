//! Whether a model belongs to the database that a syncer is connected to. No IO.
//!
//! Every database has a random identity in its ledger. Redis keeps, per model and node, the identity
//! of the database that first served it, the address of the last flush, and a few *witnesses*:
//! deltas that were settled lately. A copy of a database has the same identity, but lacks the
//! witnesses once the original has been flushed to.

use crate::ledger::{DeltaId, Ledger};

/// What one node knows of a model's database.
#[derive(Debug, Clone)]
pub struct Binding {
    pub database: u64,
    pub address: String,
    /// This and the next are Unix milliseconds.
    pub flushed_at: i64,
    pub lost_at: Option<i64>,
    pub witnesses: Vec<DeltaId>,
    pub columns: Vec<String>,
}

/// The database that a syncer is connected to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Location {
    /// `None` until a syncer has given it one.
    pub identity: Option<u64>,
    /// See [`address`].
    pub address: String,
}

/// Such as `db:3306/site (on db-2:3306)`: the URL's address, then what the server calls itself.
pub fn address(dialled: &str, server: &str) -> String {
    format!("{dialled} (on {server})")
}

fn dialled(address: &str) -> &str {
    address.rsplit_once(" (on ").map_or(address, |(dialled, _)| dialled)
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Verdict {
    /// No node knows a database for it.
    Free,
    Ours,
    /// It is ours, but the database has gone back in time, and lacks flushes.
    Rewound,
    /// It belongs to another database, at this address.
    Foreign(String),
    /// Ours is a copy that has fallen behind the database at this address.
    Behind(String),
}

/// The identity of a database that has none, if it is the very one that a model was bound to. It
/// was then made anew, or restored from a backup that is older than its identity.
pub fn former_identity<'a>(
    address: &str,
    bindings: impl IntoIterator<Item = &'a Binding>,
) -> Option<u64> {
    bindings.into_iter().find(|binding| binding.address == address).map(|binding| binding.database)
}

/// `bindings` are those of all nodes. `ledger` must cover their witnesses, and have been read later.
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
