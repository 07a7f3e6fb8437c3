//! Judging whether a model is bound to the database that a syncer is connected to. No IO.

use counter_protocol::Binding;

use crate::ledger::Ledger;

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

/// Whose a model is, seen from this syncer's database.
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

impl Verdict {
    /// Returns the address of the model's database, if that is not this syncer's.
    pub fn other_database(&self) -> Option<&str> {
        if let Self::Foreign(address) | Self::Behind(address) = self { Some(address) } else { None }
    }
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
